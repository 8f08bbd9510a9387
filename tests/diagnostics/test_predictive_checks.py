from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from diagnostics import straight_lines as truth
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm

import megpode_ppl as mp
from megpode_ppl import diagnostics
from megpode_ppl.data.population import inputs_at
from megpode_ppl.diagnostics import checks, measurements, predictive
from megpode_ppl.numerics.likelihood import Scatter
from megpode_ppl.predict.plans import Targets

LIMIT = 3.4


@pytest.fixture(scope="module")
def many():
    return truth.fit(truth.study(200, seed=1))


@pytest.fixture(scope="module")
def censored():
    return truth.fit(truth.study(200, seed=1, lloq=LIMIT))


def test_predictions_are_those_of_the_linear_mixed_model(lines):
    table, exact = diagnostics.predictions(lines), truth.exact(lines.data)
    individual = (exact.subjects @ truth.design(truth.TIMES).T).ravel()
    assert_allclose(table["individual"], individual, rtol=1e-5)
    assert_allclose(table["population"], truth.design(table["time"]) @ exact.mean, rtol=1e-5)
    assert_allclose(table["iwres"], (table["observed"] - individual) / truth.NOISE, atol=1e-4)


def test_weighted_residuals_and_npde_whiten_by_the_marginal_covariance(lines):
    table, exact = diagnostics.residuals(lines), truth.exact(lines.data)
    x = truth.design(truth.TIMES)
    root = np.linalg.cholesky(truth.marginal_covariance(truth.TIMES) + x @ exact.shared @ x.T)
    errors = table["observed"].to_numpy().reshape(24, -1) - x @ exact.mean
    white = np.linalg.solve(root, errors.T).T.ravel()
    for name in ("wres", "npde"):
        assert np.sqrt(np.mean((table[name] - white) ** 2)) < 0.12


def test_cwres_whitens_by_the_marginal_covariance_at_the_estimates(lines):
    table, exact = diagnostics.predictions(lines), truth.exact(lines.data)
    errors = table["observed"].to_numpy().reshape(24, -1) - truth.design(truth.TIMES) @ exact.mean
    root = sqrtm(truth.marginal_covariance(truth.TIMES))
    assert_allclose(table["cwres"], np.linalg.solve(root, errors.T).T.ravel(), atol=1e-4)
    fitted = (exact.subjects @ truth.design(truth.TIMES).T).ravel()
    shrinkage = 1 - np.std(table["observed"] - fitted, ddof=1) / truth.NOISE
    assert diagnostics.epsilon_shrinkage(lines).item() == pytest.approx(shrinkage, abs=1e-4)


def test_the_checks_as_defined_hold_the_population(lines):
    sd = np.sqrt(truth.marginal_covariance(truth.TIMES)[0, 0] / 24)
    for uncertain, factor in ((False, 1.0), (True, 2**0.5)):
        starts = measurements.replicate(lines, 1024, population_uncertainty=uncertain).values[::6]
        assert starts.mean(0).std() == pytest.approx(factor * sd, rel=0.08)
    loose, strict = (diagnostics.vpc(lines, population_uncertainty=u) for u in (True, False))
    assert (strict["upper"] - strict["lower"]).sum() < 0.9 * (loose["upper"] - loose["lower"]).sum()


def test_prediction_correction_leaves_censored_values_alone():
    rng, typical = np.random.default_rng(0), np.tile([0.1, 0.1, 2.0, 4.0], 100)
    values = typical * rng.lognormal(0, 0.3, 400)
    table = pd.DataFrame({"id": np.arange(400), "time": np.arange(400) % 2, "y": values})
    data = mp.read_data(table, lloq=1.0)

    def check(sd):
        simulated = typical[:, None] * rng.lognormal(0, sd, (400, 200))
        return predictive.compare(data, simulated, typical, bins=1).set_index("statistic")

    right, narrow = check(0.3), check(0.05)
    scaled = np.where(values > 1, values * np.median(typical) / typical, 0)
    assert right.loc["95%", "observed"] == pytest.approx(np.percentile(scaled, 95))
    assert right.loc["5%", ["observed", "simulated", "lower", "upper"]].isna().all()
    assert not right["outside"].any() and narrow.loc["95%", "outside"]


def test_npde_is_standard_normal_under_the_right_model(many):
    table = diagnostics.npde(many)
    assert stats.kstest(table["npde"], "norm").pvalue > 0.05
    assert diagnostics.npde_tests(table)["p_value"].item() > 0.05
    within = np.corrcoef(table["npde"].to_numpy().reshape(200, -1).T)
    assert abs(within - np.eye(6)).max() < 0.2
    covered = diagnostics.calibration(table)
    sd = np.sqrt(np.diag(truth.marginal_covariance(truth.TIMES)))
    centre = truth.design(truth.TIMES) @ truth.exact(many.data).mean
    distance = abs(table["observed"].to_numpy().reshape(200, -1) - centre) / sd
    inside = [(distance < stats.norm.isf((1 - level) / 2)).mean() for level in covered["level"]]
    assert_allclose(covered["coverage"], inside, atol=0.015)


def test_npde_is_clearly_not_under_a_wrong_one(bent):
    test = diagnostics.npde_tests(bent).iloc[0]
    assert test["sd"] > 1.5
    assert test["p_value"] < 1e-6


def test_a_series_longer_than_the_replicates_is_still_whitened():
    walks = np.random.default_rng(0).normal(size=(300, 257)).cumsum(0)
    white = checks.decorrelated(walks, np.zeros(300, int))
    assert_allclose(white.std(1), 1, rtol=1e-6)
    assert white[:, 0].std() == pytest.approx(1, abs=0.15)


def test_the_vpc_simulates_new_subjects_and_not_the_fitted_ones(many):
    table = diagnostics.vpc(many)
    exact, level = truth.exact(many.data), table["statistic"].str.rstrip("%").astype(float) / 100
    sd = np.sqrt(np.diag(truth.marginal_covariance(table["time"])))
    expected = stats.norm.ppf(level, truth.design(table["time"]) @ exact.mean, sd)
    assert_allclose(table["simulated"], expected, atol=0.04)
    values = many.data.observations.value.reshape(200, -1)
    assert_allclose(table["observed"], np.percentile(values, [5, 50, 95], axis=0).T.ravel())
    assert table["outside"].sum() <= 2


def test_the_vpc_rejects_a_wrong_model(bent):
    assert diagnostics.vpc(bent)["outside"].mean() > 0.4


def test_prediction_correction_removes_the_trend_within_a_bin(lines):
    plain, corrected = (diagnostics.vpc(lines, bins=[0, 5], corrected=c) for c in (False, True))
    typical = truth.design(lines.data.observations.time) @ truth.exact(lines.data).mean
    scaled = lines.data.observations.value * np.median(typical) / typical
    assert_allclose(corrected["observed"], np.percentile(scaled, [5, 50, 95]), rtol=1e-5)
    assert np.ptp(corrected["simulated"]) < 0.75 * np.ptp(plain["simulated"])


@pytest.mark.slow
def test_censored_values_keep_npde_standard_normal(censored):
    table = diagnostics.residuals(censored)
    assert 0.2 < table["censored"].mean() < 0.4
    assert table.loc[table["censored"], ["wres", "iwres"]].isna().all(axis=None)
    assert stats.kstest(table["npde"], "norm").pvalue > 0.05
    assert table["npde"].std() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_the_vpc_gives_the_share_below_the_limit(censored, many):
    table = diagnostics.vpc(censored)
    shares = table[table["statistic"] == "below limit"]
    sd = np.sqrt(np.diag(truth.marginal_covariance(truth.TIMES)))
    expected = stats.norm.cdf(LIMIT, truth.design(truth.TIMES) @ truth.exact(many.data).mean, sd)
    assert_allclose(shares["simulated"], expected, atol=0.04)
    assert table["outside"].sum() <= 3
    assert len(diagnostics.plots.vpc(censored, table=table)) == 2


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        ((False, np.inf), stats.norm(2.0, 0.1)),
        ((False, 4.0), stats.t(4, 2.0, 0.1)),
        ((True, np.inf), stats.lognorm(0.1, scale=2.0)),
    ],
)
def test_log_likelihood_of_plain_and_censored_values_far_into_the_tails(lines, law, frozen):
    value = np.array([2.1, 1.0, 4.0, 1.9])
    lower, upper = np.array([2.1, -np.inf, 4.0, 1.7]), np.array([2.1, 1.0, np.inf, 1.9])
    seen = mp.PopulationData.select(lines.data, ["s3"]).observations
    seen = seen._make([*(column[:4] for column in seen[:5]), value, lower, upper])
    noise = (tuple(np.full((4, 1), part) for part in (0.1, 0.0, 0.0)),)
    law = Scatter(*law)
    expected = measurements.Expected(seen, np.full((4, 1), 2.0), noise, np.zeros((4, 1)), (law,))
    between = np.log(frozen.cdf(1.9) - frozen.cdf(1.7))
    known = [frozen.logpdf(2.1), frozen.logcdf(1.0), frozen.logsf(4.0), between]
    assert_allclose(expected.log_likelihood()[:, 0], known, rtol=1e-8)


def test_doses_and_inputs_are_looked_up_within_each_subject():
    table = pd.DataFrame(
        {
            "id": list("aaaaabbb"),
            "time": [0, 1, 3, 4, 6, 1, 2, 7],
            "amt": [0, 5, 0, 5, 0, 0, 5, 0],
            "y": [1, None, 2, None, 3, 4, None, 5],
            "heat": [10, 10, 20, 20, 30, 40, 50, 50],
        }
    )
    data = mp.read_data(table, outputs=["y"], inputs=["heat"])
    since = predictive.compare(data, np.ones((5, 40)), bins=4, percentiles=[50], since_dose=True)
    assert since[["time", "count"]].to_numpy().tolist() == [[2, 2], [5, 1]]
    targets = Targets(np.array([0, 0, 1, 1]), np.zeros(4, int), np.array([2.0, 5, 0, 3]), None)
    assert inputs_at(data, targets)[:, 0].tolist() == [10, 20, 40, 50]


def test_a_path_that_leaves_its_field_is_flagged(lines):
    assert diagnostics.ode_defect(lines)["defect"].max() < 1e-3
    at, nodes = lines.posterior.linearisation, lines.posterior.problem.grid
    path = np.where(nodes["subject"][:, None] == 4, 3 * at.path, at.path)
    moved = replace(lines.posterior, linearisation=at._replace(path=path))
    table = diagnostics.ode_defect(replace(lines, posterior=moved))
    assert table.loc[table["flagged"], "subject"].tolist() == ["s4"]
    assert table["defect"][4] == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.slow
def test_a_fit_that_follows_the_data_by_diffusion_is_flagged(bent):
    wandering = truth.fit(bent.data, partial(truth.model, diffusion=0.8))
    assert diagnostics.predictions(wandering)["iwres"].std() < 1
    assert diagnostics.ode_defect(wandering)["flagged"].mean() > 0.9


def test_cross_validation_by_time_forecasts_from_the_earlier_values_alone(lines):
    table = diagnostics.cross_validate(lines, "time", folds=1)
    seen = lines.data.observations
    early = seen._make(column[seen.time < 3] for column in seen)
    exact, later = truth.exact(replace(lines.data, observations=early)), truth.TIMES[3:]
    mean = (exact.subjects @ truth.design(later).T).ravel()
    variance = truth.variance_at(later, exact.local + exact.inherited) + truth.NOISE**2
    law = stats.norm(mean, np.tile(np.sqrt(variance), 24))
    assert_allclose(table["mean"], mean, rtol=1e-4)
    assert abs(table["pit"] - law.cdf(table["observed"])).mean() < 0.02
    assert abs(table["log_density"] - law.logpdf(table["observed"])).mean() < 0.1


@pytest.mark.slow
def test_cross_validation_by_subject_predicts_from_the_other_subjects_alone(lines):
    table = diagnostics.cross_validate(lines, folds=2)
    assert sorted(table["observed"]) == sorted(lines.data.observations.value)
    for _, fold in table.groupby("fold"):
        rest = [label for label in lines.data.subjects if label not in set(fold["subject"])]
        expected = truth.design(fold["time"]) @ truth.exact(lines.data.select(rest)).mean
        assert len(rest) == 12
        assert_allclose(fold["mean"], expected, rtol=1e-4)
    informed = diagnostics.cross_validate(lines, folds=2, known=0.5)
    assert set(informed["time"]) == {3, 4, 5}
    assert informed["log_density"].mean() > table.loc[table["time"] > 2, "log_density"].mean()


@pytest.mark.parametrize(
    ("check", "options", "message"),
    [
        (diagnostics.npde, {"draws": 3}, "draws must be"),
        (diagnostics.vpc, {"bins": [3, 1]}, "rising edges"),
        (diagnostics.vpc, {"bins": [30, 40]}, "within the bins"),
        (diagnostics.vpc, {"since_dose": True}, "needs doses"),
        (diagnostics.calibration, {"levels": (95,)}, "between 0 and 1"),
        (diagnostics.cross_validate, {"by": "output"}, '"subject" or "time"'),
        (diagnostics.cross_validate, {"folds": 1}, "folds must be"),
        (diagnostics.cross_validate, {"by": "time", "known": 0}, "above 0"),
    ],
)
def test_bad_options_say_what_is_allowed(lines, check, options, message):
    with pytest.raises(ValueError, match=message):
        check(lines, **options)
