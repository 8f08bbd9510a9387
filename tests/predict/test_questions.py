"""Covariates, contrasts, exposures and subjects' parameters, against one compartment's formulas."""

from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize
from truths import fit

import megpode_ppl as mp
from megpode_ppl.cli import main
from megpode_ppl.predict.exposure import measures

STATES = [mp.State(name, initial=0, positive=True) for name in ("depot", "central")]
HOURS = np.array([0.5, 1, 2, 4, 8, 12, 24])
LAG, LENGTH = 0.3, 1.7


def level(p, time, doses):
    """Each dose is (time, amount, kind), where a number for the kind is an infusion's length."""
    k, total = p["CL"] / p["V"], 0.0
    for given_at, amount, kind in doses:
        since = np.asarray(time) - given_at - p.get("lag", 0.0) * (kind in ("oral", "late"))
        t = np.maximum(since, 0)
        if kind == "oral":
            share = p["ka"] / (p["ka"] - k) * (np.exp(-k * t) - np.exp(-p["ka"] * t))
        elif kind in ("bolus", "late"):
            share = (since >= 0) * np.exp(-k * t)
        else:
            share = -np.expm1(-k * np.minimum(t, kind)) * np.exp(-k * (t - kind).clip(0)) / k / kind
        total = total + amount / p["V"] * share
    return total


def table(subjects=16):
    rng, rows = np.random.default_rng(0), []
    for i in range(subjects):
        weight, sex = rng.uniform(45, 100), ("=f", "m")[i // 2 % 2]
        eta = rng.lognormal(0, 0.15, 3)
        p = {"ka": 1.5 * eta[0], "V": 30 * eta[1] * weight / 70, "lag": LAG}
        p["CL"] = 4 * eta[2] * (weight / 70) ** 0.75 * (1.5 if sex == "m" else 1)
        route, kind = (("1", "oral"), ("2", "bolus"), ("1", "oral"), ("3", "late"))[i % 4]
        own = {"id": f"s{i}", "WT": weight, "SEX": sex, "AGE": 30 + i}
        rows.append(own | {"time": 0, "amt": 300, "cmt": route})
        values = level(p, HOURS, [(0, 300, kind)]) * rng.lognormal(0, 0.05, len(HOURS))
        rows += [own | {"time": t, "conc": y} for t, y in zip(HOURS, values, strict=True)]
    return pd.DataFrame(rows)


def model(data, moving=False):
    priors = {"ka": dist.LogNormal(0.4, 0.5), "CL": dist.LogNormal(1, 1), "V": dist.LogNormal(3, 1)}
    params = mp.random_effects("pk", data, priors, covariates={"CL": ["SEX"]}, correlated=False)
    size = mp.covariate("WT", data) / 70
    params["CL"] *= size**0.75
    params["V"] *= size

    def rates(x, p):
        return [-p.ka * x[0], p.ka * x[0] - p.CL / p.V * x[1]]

    lag = LAG * numpyro.sample("late", dist.LogNormal(0, 0.1)) if moving else None
    routes = {"1": mp.Route("depot", lag=lag), "3": mp.Route("central", lag=lag)}
    routes["2"] = mp.Route("central", duration=LENGTH)
    field = mp.hierarchical_field(
        "f", data, states=STATES, mean=rates, params=params, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=STATES, doses=routes), field)
    mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=params, error="lognormal")


@pytest.fixture(scope="module")
def lagged():
    return fit(table(), partial(model, moving=True))


@pytest.fixture(scope="module")
def plain():
    return fit(table(), model)


def own_values(simulated, row):
    values = simulated["parameters"][row].to_series().to_dict()
    return values | {"lag": values.get("lag into depot", 0.0)}


def exact(p, start, end, doses, threshold):
    at = partial(level, p, doses=doses)
    shifts = [0, p["lag"], *(kind for *_, kind in doses if not isinstance(kind, str))]
    corners = np.unique([t + shift for t, *_ in doses for shift in shifts])
    corners = corners[(corners > start) & (corners < end)]
    grid = np.unique([*np.linspace(start, end - 1e-9, 40_001), *(corners + 1e-12)])
    best = grid[at(grid).argmax()]
    near = np.clip([best - 0.01, best + 0.01], start, end - 1e-9)
    refined = optimize.minimize_scalar(lambda t: -at(t), bounds=near, method="bounded").x
    best = max(best, refined, key=at)
    above = np.diff(grid) @ (at(grid[:-1]) > threshold)
    area = integrate.quad(at, start, end, points=corners, limit=200)[0]
    return [area, at(best), best, at(end - 1e-9), above]


def every(gap, kind, first, last):
    return [(t, 300, kind) for t in np.arange(first, last + 1, gap)]


REGIMENS = {
    "bolus": ({"cmt": 2}, (0, 24), [(0, 300, "bolus")]),
    "for ever": ({"cmt": 1}, (0, 60), [(0, 300, "oral")]),
    "infusion": ({"cmt": 2, "dur": 2.5}, (0, 12), [(0, 300, 2.5)]),
    "modelled infusion": ({"cmt": 2, "rate": -2}, (1, 12), [(0, 300, LENGTH)]),
    "oral, repeated": ({"cmt": 1, "ii": 8, "addl": 3}, (3, 24), every(8, "oral", 0, 24)),
    "late, repeated": ({"cmt": 3, "ii": 8, "addl": 3}, (0, 24), every(8, "late", 0, 24)),
    "steady": ({"cmt": 1, "ii": 12, "ss": 1}, (0, 12), every(12, "oral", -360, 0)),
    "overlapping": ({"cmt": 2, "ii": 6, "dur": 8, "ss": 1}, (0, 6), every(6, 8.0, -360, 0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("which", ["plain", "lagged"])
@pytest.mark.parametrize("name", REGIMENS)
def test_exposures_are_those_of_the_formulas(which, name, request):
    (columns, window, doses), fitted = REGIMENS[name], request.getfixturevalue(which)
    schedule = {"time": 0, "amt": 300} | columns
    found = fitted.exposure(*window, threshold=4, doses=schedule, subjects=4)
    for row in range(4):
        ours = found.isel(subject=row, draw=0, output=0)
        ours = [ours[key] for key in ("auc", "cmax", "tmax", "trough", "time_above")]
        theirs = exact(own_values(found, row), *window, doses, 4)
        np.testing.assert_allclose(ours, theirs, rtol=0.005, atol=1e-4)


@given(st.floats(0.1, 3), st.floats(0.3, 9.7), st.floats(0.05, 0.95))
def test_a_decay_and_a_parabola_are_measured_exactly(rate, top, share):
    time = np.array([0, 0.1, 0.5, 1, 3, 4, 7, 9.9, 10])[:, None, None]
    values = np.concatenate([np.exp(-rate * time), 200 - (time - top) ** 2], -1)
    decay, bump = measures(time, values, time % 10 == 0, np.exp([-10 * share * rate, np.nan]))[0]
    left = np.exp(-10 * rate)
    np.testing.assert_allclose(decay, [(1 - left) / rate, 1, 0, left, 10 * share])
    np.testing.assert_allclose(bump[1:], [200, top, 200 - (10 - top) ** 2, np.nan])


@pytest.mark.slow
def test_a_fitted_subjects_whole_auc_is_its_dose_over_its_clearance(lagged):
    own = lagged.subject_parameters().pivot(index="subject", columns="parameter")
    found = lagged.exposure(0, 400)
    assert found["auc"].dims == ("draw", "subject", "output") and found["time_above"].isnull().all()
    area = found["auc"].quantile([0.975, 0.5, 0.025], "draw").sel(subject=own.index)[..., 0]
    for part, ours in zip(("lower", "estimate", "upper"), area, strict=True):
        np.testing.assert_allclose(300 / ours, own[part]["CL"], rtol=0.025)


@pytest.mark.slow
def test_subject_parameters_count_what_the_model_did_to_them(lagged):
    own = lagged.subject_parameters()
    assert list(own["parameter"].unique()) == ["ka", "CL", "V", "lag into depot"]
    site = lagged.to_arviz().posterior["V.subject"].median(("chain", "draw"))
    scaled = site * lagged.data.attributes["WT"] / 70
    np.testing.assert_allclose(own.query("parameter == 'V'")["estimate"], scaled, rtol=0.01)


@pytest.mark.slow
def test_a_table_of_subjects_is_dosed_by_id_or_by_weight(lagged):
    people = pd.DataFrame({"ID": ["a", "b", "007"] + [f"n{k}" for k in range(197)], "SEX": "m"})
    people["wt"] = np.resize([50.0, 100.0], len(people))
    dose = {"time": 0, "cmt": 2}
    by_weight = lagged.simulate([2.0], covariates=people, doses=dose | {"amt": 3, "per": "WT"})
    by_id = dose | {"id": people["ID"], "amt": 3 * people["wt"]}
    np.testing.assert_allclose(
        lagged.simulate([2.0], covariates=people, doses=by_id)["path"], by_weight["path"]
    )
    assert list(by_weight["subject"][:3]) == ["a", "b", "007"]
    p = by_weight["parameters"].to_pandas()
    expected = level(p, 2.0, [(0, 3 * people["wt"].to_numpy(), "bolus")])
    np.testing.assert_allclose(by_weight["path"].squeeze(), expected, rtol=1e-3)
    light, heavy = p["V"].groupby(by_weight["WT"].values).median()
    assert heavy / light == pytest.approx(2, rel=0.08)
    with pytest.raises(mp.DataError, match="no row for subject 'b'"):
        lagged.simulate([2.0], covariates=people, doses=dose | {"id": "a", "amt": 1})


@pytest.mark.slow
def test_a_contrast_is_the_difference_of_paired_draws(lagged):
    times, dose = [2.0, 8.0], {"time": 0, "amt": 300, "cmt": 2}
    a, b = ({"doses": dose, "covariates": {"SEX": sex, "WT": 70}} for sex in ("m", "=f"))
    found = lagged.contrast(times, a, b).isel(output=0)
    men, women = (level({"CL": c, "V": 30}, times, [(0, 300, "bolus")]) for c in (6, 4))
    assert (found["lower"] < men - women).all() and (men - women < found["upper"]).all()
    assert (found["probability"] < 0.01).all()

    doubled = lagged.contrast(times, b | {"doses": dose | {"amt": 600}}, b)
    single = lagged.predict_population(times, **b, draws=1024)
    np.testing.assert_allclose(
        doubled[["mean", "sd"]].to_array(), single[["mean", "sd"]].to_array(), 1e-3
    )
    same = lagged.contrast(times, a, a)
    assert (same["sd"] == 0).all() and (same["probability"] == 0.5).all()


@pytest.mark.slow
def test_the_field_and_the_summary_follow_the_covariates(lagged):
    point = {"depot": 0, "central": 100}
    light, heavy = (lagged.field(point, covariates={"WT": w})["mean"][0, 1] for w in (50, 100))
    assert heavy / light == pytest.approx(2**-0.25)
    lines = lagged.summary().split("\n")
    assert any("SEX m less =f, conc at" in line and line.endswith("lower") for line in lines)
    assert any("CL.SEX.m" in line and "step from SEX =f" in line for line in lines)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"AGE": 40}, "does not use 'AGE'"),
        ({"weigth": 40}, "It uses: .*WT"),
        ({"SEX": "male"}, "none of the fitted levels '=f', 'm'"),
        ({"WT": "heavy"}, "is not a number"),
        ({"WT": [50, 60]}, "holds 2 subjects"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_refused(lagged, covariates, message):
    with pytest.raises(mp.DataError, match=message):
        lagged.predict_population([1.0], covariates=covariates)


@pytest.mark.slow
def test_other_mistakes_are_named(lagged):
    with pytest.warns(mp.FitWarning, match="WT = 3.5 is far"):
        lagged.predict_population([24.0], covariates={"WT": 3.5})
    with pytest.raises(mp.DataError, match="a must be a dict with any of doses"):
        lagged.contrast([1.0], {"SEX": "m"}, {})
    with pytest.raises(mp.DataError, match="an end after its start"):
        lagged.exposure(5, 5)
    with pytest.raises(mp.DataError, match="must be a positive number"):
        lagged.exposure(0, 5, doses={"time": 0, "amt": 1, "cmt": 1, "per": "SEX"})
    with pytest.raises(mp.DataError, match="different data: their subjects"):
        mp.compare(
            {"all": lagged, "most": lagged.refit(lagged.data.select(lagged.data.subjects[1:]))}
        )


@pytest.mark.slow
def test_compare_prefers_the_true_lag(lagged, plain):
    found = mp.compare({"none": plain, "lag": lagged})
    assert list(found["parameters"]) == [8, 9]
    assert set(found[["ofv", "aic", "bic"]].idxmin()) == {"lag"}
    assert set(found[["log_marginal", "elpd_loo"]].idxmax()) == {"lag"}
    # Leaving a subject out costs about as much as Akaike's penalty says.
    assert 3 < lagged.log_likelihood - found.loc["lag", "elpd_loo"] < 18


@pytest.mark.slow
def test_figures_by_group(lagged, tmp_path):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    check = mp.diagnostics.vpc(lagged, by="sex", draws=64)
    assert check.query("statistic == '50%'").groupby("group")["count"].sum().tolist() == [56, 56]
    (axes,) = mp.diagnostics.plots.population(lagged, by="WT")
    assert len(axes.get_legend().get_texts()) == 3
    (axes,) = mp.diagnostics.plots.contrast(lagged, by="SEX", times=[4.0, 8.0])
    sides = ({"covariates": {"SEX": sex}} for sex in ("m", "=f"))
    np.testing.assert_allclose(
        axes.lines[0].get_ydata(), lagged.contrast([4, 8], *sides)["mean"][:, 0]
    )
    pyplot.close("all")


@pytest.mark.slow
def test_the_command_line_asks_the_same(lagged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mp.api, "load", lambda path, model: lagged)
    pd.DataFrame({"id": ["=1+1", "b"], "WT": [50, 90]}).to_csv("people.csv", index=False)

    def run(line):
        assert main([*line.split(), "--out", "out.csv"]) == 0
        return pd.read_csv("out.csv")

    found = run("contrast fit.nc --times 8 --a SEX=m --b SEX==f")
    sides = ({"covariates": {"SEX": sex}} for sex in ("m", "=f"))
    assert found["mean"].item() == pytest.approx(lagged.contrast([8], *sides)["mean"].item())
    found = run("exposure fit.nc --start 0 --end 24 --cohort people.csv").query("measure == 'auc'")
    assert list(found["subject"]) == ["'=1+1", "b"]
    ours = lagged.exposure(0, 24, covariates="people.csv")["auc"].squeeze()
    np.testing.assert_allclose(found["estimate"], ours)
    found = run("exposure fit.nc --start 0 --end 24 --threshold conc=4")
    assert len(found) == 16 * 5 and (found["lower"] <= found["upper"]).all()
    assert list(run("compare @a.nc b.nc")["model"]) == ["'@a.nc", "b.nc"]
