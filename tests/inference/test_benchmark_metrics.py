"""Scores and ranks against quadrature, SciPy and cases worked by hand."""

import numpy as np
import pytest
from scipy import integrate, stats

from inference.benchmark import metrics, tables
from inference.benchmark.store import Result
from inference.benchmark.tasks import Case, Forecast


@pytest.mark.parametrize(("mean", "sd", "measured"), [(0, 1, 0), (2, 0.1, 2.3), (-1, 3, -9)])
def test_crps_is_the_integral_that_defines_it(mean, sd, measured):
    law = stats.norm(mean, sd)
    below = integrate.quad(lambda x: law.cdf(x) ** 2, mean - 12 * sd, measured)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, measured, mean + 12 * sd)[0]
    found = metrics.crps(Forecast(np.array(mean), np.array(sd)), np.array(measured))
    assert found == pytest.approx(below + above)


def test_nlpd_is_the_mean_negative_log_density():
    mean, sd, measured = np.random.default_rng(0).lognormal(size=(3, 4, 5, 2))
    expected = -stats.norm.logpdf(measured, mean, sd).mean()
    assert metrics.nlpd(Forecast(mean, sd), measured) == pytest.approx(expected)


def test_coverage_counts_the_central_95_percent():
    measured = stats.norm(3, 2).ppf((np.arange(1000) + 0.5) / 1000)
    assert metrics.coverage(Forecast(np.array(3), np.array(2)), measured) == 0.95


def test_rmse():
    assert metrics.rmse(np.array([1.0, 7.0]), np.zeros(2)) == 5


def frame_of(errors):
    """From {(method, system, seed): one value for every metric, or None for a failure}."""
    return tables.comparison(
        {
            Case(method, system, "gap", seed): Result(
                {} if error is None else {"gap": dict.fromkeys(tables.METRICS, error)}, [], ["-"]
            )
            for (method, system, seed), error in errors.items()
        }
    )


def test_seeds_are_averaged_before_ranking_and_a_failure_ranks_last():
    errors = {("joint", "lv", seed): error for seed, error in enumerate([1, 1, 10])}
    errors |= {("coda", "lv", seed): 2 for seed in range(3)}
    errors |= {("joint", "pk", 0): 5, ("coda", "pk", 0): None}
    errors |= {("joint", "sir", 0): 1, ("coda", "sir", 0): 1}
    errors |= {("joint", "vdp", 0): 1, ("coda", "vdp", 0): 2}
    ranks = tables.mean_ranks(frame_of(errors)).loc["gap", "rmse"]
    assert ranks.to_dict() == {"joint": (2 + 1 + 1.5 + 1) / 4, "coda": (1 + 2 + 1.5 + 2) / 4}


def test_paired_ranks_leave_out_seeds_that_a_method_lacks():
    frame = frame_of({("joint", "lv", 0): 1, ("joint", "lv", 1): 9, ("coda", "lv", 0): 2})
    assert set(tables.mean_ranks(frame)["joint"]) == {1}


def test_the_tables_give_the_spread_over_systems_and_over_seeds():
    errors = {("joint", "lv", 0): 1, ("joint", "pk", 0): 4, ("joint", "lv", 1): 2}
    errors |= {("joint", "pk", 1): 8, ("joint", "lv", 2): 99}
    errors |= {("coda", "lv", 0): 2, ("coda", "pk", 0): 3}
    frame = frame_of(errors)
    ranks = tables.rank_table(frame, ["joint", "coda", "saem"]).loc["Gap", "RMSE"]
    assert ranks.tolist() == ["**1.5** ± 0.7", "**1.5** ± 0.7", "not run"]
    scores = tables.score_table(frame).sort_index()
    assert scores.loc["Gap", "RMSE"].to_dict() == {"joint": "3.750", "coda": "**2.500**"}
    ranges = scores.loc["Gap", "its range over seeds"]
    assert ranges.to_dict() == {"joint": "2.500 to 5.000", "coda": ""}


def test_a_seed_timed_on_only_some_systems_gives_no_time():
    frame = frame_of({("joint", system, seed): 1 for seed in (0, 1) for system in ("lv", "sir")})
    seconds = {("lv", 0): 10.0, ("sir", 0): 30.0, ("sir", 1): 30.0}
    frame["seconds"] = frame.set_index(["system", "seed"]).index.map(seconds)
    assert tables.score_table(frame).sort_index().loc[("Gap", "CPU seconds"), "joint"] == "20.0"
