"""A prediction that cannot be right says so, and says for whom."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.numerics.likelihood import Scatter
from megpode_ppl.predict import guard
from megpode_ppl.predict.intervals import Band, output_band
from megpode_ppl.predict.plans import at_times
from megpode_ppl.predict.projection import Projected

TABLE = pd.DataFrame({"id": np.repeat(["a", "b"], 3), "time": [0, 2, 4] * 2, "y": range(1, 7)})
TIMES = np.array([1.0, 3.0, 9.0])


def doubts(means, table=TABLE):
    data = mp.read_data(table)
    problem, targets = SimpleNamespace(data=data, study=view(data)), at_times(data, TIMES)
    mean = np.array(means, float)[:, None]
    band = Band(mean, 0 * mean, 0 * mean, mean - 1, mean + 1, 0 * mean)
    return guard.of_range(problem, band, targets.subject) + guard.of_spikes(problem, band, targets)


def test_a_plausible_forecast_draws_none():
    assert doubts([1.5, 2.5, 20, 4.5, 5.5, 0]) == []


@pytest.mark.parametrize(
    ("means", "words"),
    [
        ([1.5, 2.5, 3, 4.5, 5.5, 4e6], "reaches 4e+06 for subject 'b', but"),
        ([1.5, 2.5, -0.5, 4.5, 5.5, 6], "reaches -0.5 for subject 'a', but"),
        ([1.5, 12, 3, 4.5, 5.5, 6], "spikes between samples for subject 'a', by"),
    ],
)
def test_the_subject_is_named(means, words):
    [doubt] = doubts(means)
    assert words in doubt


def test_a_peak_after_a_dose_is_no_spike():
    dose = pd.DataFrame({"id": ["a"], "time": 2.5, "amt": 1})
    table = pd.concat([TABLE, dose]).sort_values(["id", "time"])
    assert doubts([1.5, 12, 3, 4.5, 5.5, 6], table) == []


def test_a_mean_outside_its_interval_is_explained():
    one = np.ones((1, 1))
    assert guard.of_draws(Band(one, one, one, 0 * one, 2 * one, 0 * one)) == []
    assert "outside its own" in guard.of_draws(Band(3 * one, one, one, 0 * one, one, 0 * one))[0]


@pytest.mark.parametrize("value", [0.009, 0.0])
def test_no_floor_lifts_an_interval_above_its_mean(value):
    draws, noise = (
        np.full((1, 8, 1), value),
        (tuple(np.full((1, 8), part) for part in (0.1, 0.0, 0.5)),),
    )
    drawn = Projected(draws, draws, draws, np.zeros((1, 8), bool), noise)
    band = output_band(drawn, (Scatter(log=True),), np.array([True]), np.array([True]))
    ends = [band.lower.item(), band.upper.item()]
    np.testing.assert_allclose(ends, value * np.exp([-0.196, 0.196]), rtol=1e-3)
