"""Every kind of outcome in one model, against the values that the study was simulated from."""

import numpy as np
import numpyro.distributions as dist
import outcomes
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit
from truths import fit, model_file

import megpode_ppl as mp
from megpode_ppl import diagnostics

pytestmark = pytest.mark.slow
TABLE = outcomes.kinds_table()


@pytest.fixture(scope="module")
def fitted():
    return fit(outcomes.read_kinds(TABLE), outcomes.kinds)


def assert_recovers(fitted, truth):
    table = fitted.parameters().loc[list(truth)]
    errors = (table["estimate"] - list(truth.values())) / (table["upper"] - table["lower"]) * 3.92
    assert fitted.converged and errors.abs().max() < 3, table


def test_the_truth_is_recovered(fitted):
    assert_recovers(fitted, outcomes.KINDS_TRUTH)
    assert not [each for each in fitted.warnings if "Laplace" in each or "noise allows" in each]


def test_predictions_are_probabilities_survival_and_whole_numbers(fitted):
    times = np.array([0.0, 1.0, 3.0])
    found, x = fitted.predict_population(times), 3 * np.exp(-0.4 * times)
    mean = found["mean"].to_pandas()
    np.testing.assert_allclose(mean["yes"], expit(1.5 * x - 2), atol=0.07)
    np.testing.assert_allclose(mean["event"], np.exp(-0.15 * (3 - x) / 0.4), atol=0.12)
    shares = found["probability"].sel(output="grade")
    np.testing.assert_allclose(shares.sel(level=0), expit(0.5 - x), atol=0.03)
    np.testing.assert_allclose(shares @ shares["level"], mean["grade"], atol=1e-6)
    ends = found.sel(output="count")[["lower", "upper"]].to_array()
    np.testing.assert_allclose(ends, stats.poisson.ppf([[0.025], [0.975]], 4 * x), atol=1)
    happened = fitted.simulate(times, 500)["measured"].sel(output="event")
    assert (happened.diff("time") >= 0).all()
    np.testing.assert_allclose(1 - happened.mean("subject"), mean["event"], atol=0.07)


def test_the_checks_pass_a_right_model(fitted):
    table = diagnostics.residuals(fitted, draws=256)
    spread = table.groupby("output")[["iwres", "npde"]].std()
    assert spread.stack().between(0.7, 1.3).all(), spread
    check = diagnostics.vpc(fitted, draws=256)
    assert {"survival", "of 1", "of 2 or more", "of 0", "50%"} <= set(check["statistic"])
    assert check["outside"].mean() < 0.15


def test_the_checks_fail_events_that_come_too_soon(fitted):
    early = TABLE.assign(time=TABLE["time"].mask(TABLE["event"] == 1, TABLE["time"] / 8))
    new = fitted.adapt(early.sort_values(["id", "time"]))
    check = diagnostics.vpc(new, draws=64).query("statistic == 'survival'")
    assert check["outside"].mean() > 0.15


def test_it_saves_adapts_and_reports(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    again = mp.load(tmp_path / "fit.nc", outcomes.kinds)
    xr.testing.assert_allclose(again.predict([1.0]), fitted.predict([1.0]))
    adapted = again.adapt(TABLE).predict([1.0])
    np.testing.assert_allclose(adapted["mean"], fitted.predict([1.0])["mean"], rtol=0.02)
    diagnostics.write_report(again, tmp_path / "report.html")
    assert "Kaplan-Meier" in (tmp_path / "report.html").read_text()


def test_few_trials_with_a_large_variance_are_integrated_by_quadrature():
    def model(data):
        states = [
            mp.State(
                "odds", initial=mp.random_effect("odds", data, dist.Normal(0, 3), kind="normal")
            )
        ]
        path = outcomes.path_of(data, states, lambda x, p: [0 * x[0]], {})
        mp.observe("y", path, data, output=lambda x, p: x[0], error=mp.Binomial(2))

    rng = np.random.default_rng(0)
    passed = rng.binomial(2, expit(rng.normal(0, 5, 60)).repeat(2))
    table = pd.DataFrame({"id": np.arange(120) // 2, "time": np.arange(120) % 2, "y": passed})
    found, z = fit(table, model), np.linspace(-7, 7, 1401)
    centre, sd = found.parameters()["estimate"][["odds", "odds.sd"]]
    each = stats.binom.pmf(passed.reshape(-1, 2, 1), 2, expit(centre + sd * z)).prod(1)
    exact = np.log(each @ stats.norm.pdf(z) * 0.01).sum()
    assert "quadrature" in found.summary()
    assert found.log_likelihood == pytest.approx(exact, abs=1)


def test_it_agrees_with_nuts():
    small = fit(outcomes.read_kinds(outcomes.kinds_table(12, seed=1)), outcomes.kinds)
    result = mp.validate(small, progress_bar=False)
    assert result.agrees, result


def test_weibulls_law_is_that_of_maximum_likelihood(studies):
    found = fit(studies / "outcomes" / "lung_survival.csv", model_file("lung_survival")["model"])
    estimates = found.parameters()["estimate"][["scale", "shape"]]
    np.testing.assert_allclose(estimates, [421.7, 1.321], rtol=0.015)
