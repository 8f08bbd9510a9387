"""Forecasts of several models, mixed, against the exact mixture of normal laws."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from megpode_ppl.predict.averaging import mixture


def forecast(mean, sd, **attrs):
    lower, upper = stats.norm.interval(0.95, mean, sd)
    values = {"mean": mean, "sd": sd / 2, "pred_sd": sd, "lower": lower, "upper": upper}
    return xr.Dataset({name: ("time", [x]) for name, x in values.items()}, attrs=attrs)


@given(st.floats(-9, 9), st.floats(0.1, 5), st.floats(0.01, 0.99))
def test_the_interval_and_moments_are_those_of_the_mixture(shift, sd, share):
    weights = np.array([share, 1 - share])
    means, sds = np.array([0.3, shift]), np.array([1.1, sd])
    found = mixture(list(map(forecast, means, sds)), weights).squeeze()
    for name, tail in (("lower", 0.025), ("upper", 0.975)):
        assert weights @ stats.norm.cdf(found[name].item(), means, sds) == pytest.approx(tail, 1e-4)
    assert found["mean"] == pytest.approx(weights @ means)
    second = found["pred_sd"] ** 2 + found["mean"] ** 2
    assert second == pytest.approx(weights @ (sds**2 + means**2))


def test_any_model_s_warning_is_kept():
    found = mixture([forecast(0, 1), forecast(1, 1, warnings="Far off.")], np.array([0.9, 0.1]))
    assert found.attrs["warnings"] == "Far off."
