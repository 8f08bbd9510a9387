"""From wrong or partial equations to right ones, on studies whose equations are known."""

import runpy

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from truths import fit, rmse

import megpode_ppl as mp
from megpode_ppl import diagnostics
from megpode_ppl.cli import main
from megpode_ppl.primitives.learned.corrections import Corrected

pytestmark = pytest.mark.slow
HOURS, DOSES = np.array([0.25, 0.5, 1, 2, 4, 6, 9, 12]), np.resize([30.0, 100, 300], 15)
# A name that would run, or end a string, if a model file took it for code.
NAME = "c'\"); raise SystemExit #{x}"
STATES = [mp.State("central", initial=0, positive=True)]
TRUTHS = {
    "linear": lambda c, other, cl: [-cl * c, 0],
    "saturable": lambda c, other, cl: [-cl * c * 8 / (4 + c), 0],
    "two pools": lambda c, other, cl: [-cl * c - 4 * (c - other / 20), 4 * (c - other / 20)],
}


def study(kind):
    """The data and the true concentrations, with V = 10 and CL = 2."""
    rng, levels = np.random.default_rng(0), []
    for dose, (volume, cl) in zip(
        DOSES, rng.lognormal(np.log([10, 2]), 0.15, (15, 2)), strict=True
    ):
        rates = lambda t, x, v=volume, cl=cl: TRUTHS[kind](x[0] / v, x[1], cl)  # noqa: E731
        levels.append(solve_ivp(rates, (0, 12), [dose, 0], t_eval=HOURS, rtol=1e-8).y[0] / volume)
    measured = np.ravel(levels) * rng.normal(1, 0.07, np.size(levels))
    samples = pd.DataFrame(
        {"id": np.repeat(range(15), 8), "time": np.tile(HOURS, 15), NAME: measured}
    )
    doses = pd.DataFrame({"id": range(15), "time": 0.0, "amt": DOSES})
    table = pd.concat([doses, samples]).sort_values(["id", "time"])
    return mp.read_data(table), np.array(levels)[..., None]


def observe(data, rate, params, gp):
    equations = {"mean": rate, "params": params, "shared": gp, "local": gp}
    field = mp.hierarchical_field("f", data, states=STATES, **equations)
    path = mp.collocation(
        "ode", mp.iwp_trajectory("x", data, states=STATES, doses="central"), field
    )
    measured = {"output": lambda x, p: x / p.V, "params": {"V": params["V"]}}
    mp.observe("y", path, data, **measured, error="proportional")


def one_pool(data):
    params = {name: mp.random_effect(name, data, dist.LogNormal(1.5, 1.5)) for name in ("CL", "V")}
    observe(data, lambda x, p: -p.CL / p.V * x, params, "auto")


def unknown_clearance(data):
    clearance = mp.learned_function("CL", data, NAME, size=2, positive=True, monotone="decreasing")
    volume = mp.random_effect("V", data, dist.LogNormal(1.5, 1.5))
    observe(data, lambda x, p: -clearance(x / p.V) * x / p.V, {"V": volume}, None)


def test_right_equations_are_left_alone():
    fitted = fit(study("linear")[0], one_pool)
    assert fitted.model == Corrected(one_pool) and len(fitted.candidates) == 4
    assert (fitted.corrections()[["added_rms"]] == 0).all(axis=None)
    assert "No correction clearly improves" in fitted.summary()


def test_a_missing_pool_is_found_saved_and_written_out(tmp_path):
    data, truth = study("two pools")
    fitted = fit(data, one_pool)
    row = fitted.corrections().loc["hidden"]
    assert row["correction"] == "hidden pool" and row["log_bayes_factor"] > 20
    rates = fitted.parameters()["estimate"][["hidden.k_in", "hidden.k_out"]]
    np.testing.assert_allclose(rates, [0.4, 0.2], rtol=0.25)
    # At the declared states alone, the pool is empty, and takes k_in of the amount.
    assert fitted.field([100.0])["gp_mean"][0, 0] == pytest.approx(-40, rel=0.25)
    fitted.save(tmp_path / "fit.nc")
    for model in (one_pool, fitted.model):
        loaded = mp.load(tmp_path / "fit.nc", model)
        xr.testing.assert_identical(loaded.predict(HOURS), fitted.predict(HOURS))
    (tmp_path / "found.py").write_text(fitted.equations().source())
    written = fit(data, runpy.run_path(str(tmp_path / "found.py"))["model"])
    assert rmse(written.predict(HOURS), truth) < 1.15 * rmse(fitted.predict(HOURS), truth)


def test_a_missing_saturation_is_found_named_and_written_out(tmp_path, capsys):
    data, truth = study("saturable")
    fitted = fit(data, one_pool)
    assert fitted.corrections()["finding"].iloc[0].startswith("Elimination from central slows")
    law = fitted.equations().laws.set_index("constant").loc["K"]
    assert law["law"] == "Michaelis-Menten" and law["estimate"] == pytest.approx(4, rel=0.3)
    fitted.save(saved := tmp_path / "fit.nc")
    (ours := tmp_path / "ours.py").write_text(f"from {__name__} import one_pool as model")
    command = ["equations", saved, "--model", ours, "--out", tmp_path / "found.py"]
    assert main(list(map(str, command))) == 0 and "d central/dt" in capsys.readouterr().out
    written = fit(data, runpy.run_path(str(tmp_path / "found.py"))["model"])
    assert rmse(written.predict(HOURS), truth) < 1.15 * rmse(fitted.predict(HOURS), truth)


def test_a_learned_clearance_is_the_true_one_and_agrees_with_nuts():
    data, truth = study("saturable")
    fitted, levels = fit(data, unknown_clearance), np.array([1.0, 4, 20])
    shared, own = (diagnostics.learned_function(fitted, at=levels, subject=s) for s in (None, 2))
    np.testing.assert_allclose(shared["mean"], 16 / (4 + levels), rtol=0.2)
    assert shared["visited_high"] == pytest.approx(truth.max(), rel=0.1)
    assert not shared["local_variance"].max() > 1e-12 and own["local_variance"].min() > 0
    np.testing.assert_allclose(shared["between_sd"] / shared["mean"], 0.15, atol=0.08)
    [panel] = diagnostics.plots.learned_function(fitted, subject=2)
    assert "beyond the data" in [text.get_text() for text in panel.get_legend().get_texts()]
    chains = fitted.mcmc(warmup=100, draws=100, progress_bar=False)
    sampled = diagnostics.learned_function(chains, at=levels)
    assert (abs(sampled["mean"] - shared["mean"]) < (sampled["upper"] - sampled["lower"]) / 3).all()


def test_a_table_alone_gives_the_terms_of_lotka_volterra():
    found = fit(mp.read_data(mp.simulate_study("lv").table)).equations()
    terms = found.terms.set_index(["state", "term"])
    true = {("prey", "prey"): 1, ("prey", "prey * predator"): -1.1}
    true |= {("predator", "predator"): -1, ("predator", "prey * predator"): 1}
    assert terms["estimate"].to_dict() == pytest.approx(true, rel=0.08)
    assert terms["varies"].to_dict() == {key: "*" in key[1] for key in true}
    assert found.unexplained.max() < 0.05 and "d prey/dt = " in str(found)
