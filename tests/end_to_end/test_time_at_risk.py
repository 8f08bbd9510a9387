"""Who is at risk of an event, and when, against likelihoods that are written out."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize
from superposition import dose
from truths import fit

import megpode_ppl as mp
from megpode_ppl.diagnostics.survival import kaplan_meier, survival_curves


def weibull(data, diffusion=None, **options):
    scale, shape = (
        numpyro.sample(k, dist.LogNormal(m, 3)) for k, m in (("scale", 4), ("shape", 0))
    )
    states = [mp.State("clock", initial=0, scale=1.0)]
    field = mp.hierarchical_field(
        "f", data, states=states, mean=lambda x, p: 1 / scale, shared=None, local=None
    )
    path = mp.iwp_trajectory("x", data, states=states, start_time=0)
    path = mp.collocation("ode", path, field, noise=diffusion)
    mp.observe("y", path, data, output=lambda x, p: x**shape, error=mp.Event(**options))


def rows(text):
    cells = [row.split(",") for row in text.split()]
    return mp.read_data(pd.DataFrame(cells, columns=["id", "time", "event"]), outputs="event")


def start(text, **options):
    mp.CoordinateAscent(partial(weibull, **options)).init(0, rows(text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,0,0 a,3,1 a,4,1 b,5,0", {}, r"Row 2.*after its event.*repeated=True"),
        ("a,3,1 a,4,0 b,5,0", {"entry": "start"}, "Row 1.*after its event"),
        ("a,0,0 a,3,1 b,2,0 b,5,0", {}, r"Row 2.*entry=\"first_row\""),
        ("a,1,0 a,3,1 b,5,1", {"entry": "first_row"}, "Row 2.*a row of 0 at its entry"),
    ],
)
def test_rows_that_leave_the_risk_unclear_are_refused(text, options, message):
    with pytest.raises(mp.DataError, match=message):
        start(text, **options)
    with pytest.raises(mp.DataError, match=message):
        numpyro.handlers.seed(weibull, 0)(rows(text), **options)


def test_kaplan_meier_counts_only_those_who_have_entered():
    time, entry = np.array([2.0, 4, 5, 6]), np.array([0.0, 1, 3, 4.5])
    found = kaplan_meier(time, np.array([True, True, True, False]), np.array([2, 4, 5.5]), entry)
    np.testing.assert_allclose(found, [1 / 2, 1 / 4, 1 / 8])


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [None, 1e-4])
def test_delayed_entry_gives_the_estimates_and_errors_of_its_likelihood(diffusion):
    rng = np.random.default_rng(0)
    entry = rng.uniform(30, 90, 200)
    death = 60 * ((entry / 60) ** 2 + rng.standard_exponential(200)) ** 0.5
    end, died = np.minimum(death, entry + 15), death < entry + 15

    def loss(logs):
        scale, shape = np.exp(logs)
        hazard = shape / scale * (end / scale) ** (shape - 1)
        return ((end / scale) ** shape - (entry / scale) ** shape - died * np.log(hazard)).sum()

    best = optimize.minimize(loss, [4.0, 0.5]).x
    slope = partial(optimize.approx_fprime, f=loss, epsilon=1e-6)
    table = pd.DataFrame(
        {"id": np.tile(range(200), 2), "time": np.r_[entry, end], "event": np.r_[0 * died, died]}
    )
    fitted = fit(table, partial(weibull, diffusion=diffusion, entry="first_row"))
    found = np.log(fitted.parameters().loc[["scale", "shape"], ["estimate", "lower", "upper"]])
    curvature = optimize.approx_fprime(found["estimate"].to_numpy(), slope, 1e-3)
    errors = np.diag(np.linalg.inv(curvature)) ** 0.5
    assert fitted.converged and fitted.log_likelihood == pytest.approx(-loss(best), abs=0.15)
    np.testing.assert_allclose((found["estimate"] - best) / errors, 0, atol=0.5)
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 3.92, errors, rtol=0.2)
    assert mp.diagnostics.vpc(fitted)["outside"].mean() < 0.2
    terms = fitted.to_arviz(100).log_likelihood["y"]
    assert (terms.quantile(0.1, "draw") > terms.min("draw")).all()
    assert float(terms.sum("observation").mean()) == pytest.approx(-loss(best) - 1, abs=1)


@pytest.mark.slow
def test_repeated_events_all_count():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 100, rng.poisson(4))) for _ in range(40)]
    cells = [f"{i},{t},1" for i, own in enumerate(times) for t in own]
    text = " ".join([*cells, *(f"{i},100,0" for i in range(40))])
    fitted = fit(rows(text), partial(weibull, entry="start", repeated=True))
    scale, shape = fitted.parameters()["estimate"][["scale", "shape"]]
    assert (100 / scale) ** shape == pytest.approx(len(cells) / 40, rel=0.02)


K, LAG = 0.2, 0.7
COURSES = {
    "boluses": dose(0, SS=1, II=6) + dose(9, SS=1, II=4, AMT=50.0) + dose(14),
    "cut short": dose(0, RATE=5) + dose(8, SS=1, II=6, RATE=10) + dose(21, SS=1, II=6),
    "late": dose(7.6, CMT=2) + dose(8, SS=1, II=6, CMT=2) + dose(8, SS=2, II=12),
}


def drug_by_hand(name, t):
    """The amount, and the hazard is a thousandth of it."""

    def bolus(at, amount=100, every=np.inf):
        return (t > at) * amount * np.exp(-K * (t - at)) / -np.expm1(-K * every)

    def infused(at, rate, length):
        since = np.maximum(t - at, 0)
        return rate / K * (np.exp(-K * np.maximum(since - length, 0)) - np.exp(-K * since))

    if name == "boluses":
        return np.where(t < 9, bolus(0, every=6), bolus(9, 50, 4) + bolus(14))
    if name == "late":
        return (t > 8) * (bolus(2 + LAG, every=6) + bolus(8 + LAG) + bolus(8, every=12))
    steady = sum(infused(8 - 6 * n, 10, 10) for n in range(40))
    return np.select([t < 8, t < 21], [infused(0, 5, 20), steady], bolus(21, every=6))


def exposed(data):
    rate = numpyro.sample("rate", dist.LogNormal(jnp.log(1e-3), 1e-4))
    states = [mp.State("drug", initial=0, positive=True), mp.State("event", initial=0, scale=1.0)]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        mean=lambda x, p: [-K * x[0], rate * x[0]],
        shared=None,
        local=None,
    )
    path = mp.iwp_trajectory(
        "x", data, states=states, doses={1: "drug", 2: mp.Route("drug", lag=LAG)}
    )
    mp.observe("y", mp.collocation("ode", path, field), data, error=mp.Event(entry="start"))


@pytest.mark.slow
def test_the_risk_runs_on_through_steady_states(tmp_path):
    table = pd.DataFrame([row | {"ID": name} for name, own in COURSES.items() for row in own])
    ends = pd.DataFrame({"ID": list(COURSES), "TIME": 25.0, "EVID": 0, "event": [1, 0, 1]})
    table = pd.concat([table.drop(columns=["DV", "trough"], errors="ignore"), ends])
    fitted = fit(mp.read_data(table, outputs="event"), exposed)
    fitted.save(tmp_path / "fit.nc")
    grid = (np.arange(250_000) + 0.5) * 1e-4
    hazards = 1e-3 * np.array([drug_by_hand(name, grid) for name in COURSES])
    totals = 1e-4 * hazards.cumsum(1)[:, [69_999, 119_999, -1]]
    expected = np.log(hazards[[0, 2], -1]).sum() - totals[:, -1].sum()
    assert fitted.log_likelihood == pytest.approx(expected, abs=5e-3)
    for each in (fitted, mp.load(tmp_path / "fit.nc", exposed)):
        survival = each.predict([7, 12, 25])["mean"].to_numpy()[..., 0]
        np.testing.assert_allclose(-np.log(survival), totals, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"entry": "first_row", "repeated": True}])
def test_events_that_are_found_at_visits(options):
    rng, found = np.random.default_rng(0), []
    for subject in range(120):
        times = np.cumsum([rng.uniform(0, 30) * bool(options), *rng.uniform(15, 35, 4)])
        events = rng.random(4) > np.exp(-np.diff((times / 70) ** 1.6))
        last = 4 if options or not events.any() else events.argmax() + 1
        found += [
            (subject, t, int(y)) for t, y in zip(times[: last + 1], [0, *events], strict=False)
        ]
    table = pd.DataFrame(found, columns=["id", "time", "event"])
    later = table.assign(since=table.groupby("id")["time"].shift()).dropna()

    def loss(x):
        total = (later["time"] / x[0]) ** x[1] - (later["since"] / x[0]) ** x[1]
        return -np.where(later["event"], np.log(-np.expm1(-total)), -total).sum()

    truth = optimize.minimize(loss, [70, 1.6], method="Nelder-Mead")
    fitted = fit(mp.read_data(table, outputs="event"), partial(weibull, interval=True, **options))
    np.testing.assert_allclose(
        fitted.parameters()["estimate"][["scale", "shape"]], truth.x, rtol=0.02
    )
    assert fitted.log_likelihood == pytest.approx(-truth.fun, abs=0.05)
    curves = survival_curves(fitted, 0, population_uncertainty=False)[2]
    assert np.abs(curves[:, 0] - curves[:, 1:].mean(1)).mean() < 0.04
    simulated = fitted.simulate([60, 70], 2000)["measured"].values[:, 1, 0]
    total = (70 / truth.x[0]) ** truth.x[1] - bool(options) * (60 / truth.x[0]) ** truth.x[1]
    assert simulated.mean() == pytest.approx(1 - np.exp(-total), abs=0.04)
