"""Each error model's likelihood, censored or not, equals SciPy's, far into the tails."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from megpode_ppl.numerics.likelihood import Measured, Noise, expand, log_density

MEAN, FLOOR = 5.0, 1e-9
LAWS = {
    "additive": (Noise(0.3, 0.0, FLOOR), lambda m: stats.norm(m, 0.3)),
    "proportional": (Noise(0.0, 0.05, FLOOR), lambda m: stats.norm(m, 0.05 * m)),
    "combined": (Noise(0.2, 0.05, FLOOR), lambda m: stats.norm(m, np.hypot(0.2, 0.05 * m))),
    "lognormal": (Noise(0.2, 0.0, FLOOR, log=True), lambda m: stats.lognorm(0.2, scale=m)),
    "student_t": (Noise(0.3, 0.0, FLOOR, df=3.0), lambda m: stats.t(3, m, 0.3)),
}
UNITS = np.array([-9, -2, -1e-4, 0, 1e-6, 0.7, 9])


def cells(name):
    """Exact, left-, right- and interval-censored values, at each number of sds from the mean."""
    noise = LAWS[name][0]
    sd = np.hypot(noise.additive, noise.proportional * MEAN)
    at, above = (
        MEAN * np.exp(sd * u) if noise.log else MEAN + sd * u for u in (UNITS, UNITS + 0.5)
    )
    lower = np.stack([at, at - np.inf, at, at])
    upper = np.stack([at, at, at + np.inf, above])
    return Measured(np.tile(at, (4, 1)), lower, upper, np.ones(lower.shape, bool))


def by_scipy(name, mean):
    law, (at, *_, above) = LAWS[name][1](mean), cells(name).upper
    mass = np.where(UNITS < 0, law.cdf(above) - law.cdf(at), law.sf(at) - law.sf(above))
    return np.stack([law.logpdf(at), law.logcdf(at), law.logsf(at), np.log(mass)])


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 2e-3)])
@pytest.mark.parametrize("name", LAWS)
def test_density_and_gradient(name, double, tolerance):
    def density(mean, measured):
        return log_density(LAWS[name][0], mean, measured, censored=True)

    with jax.enable_x64(double):
        both = jax.jit(jax.vmap(jax.value_and_grad(density), (None, 0)))
        value, slope = both(MEAN, Measured(*(part.ravel() for part in cells(name))))
    exact = (by_scipy(name, MEAN + 1e-5) - by_scipy(name, MEAN - 1e-5)) / 2e-5
    assert_allclose(value, by_scipy(name, MEAN).ravel(), rtol=tolerance, atol=tolerance)
    assert_allclose(slope, exact.ravel(), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", ["additive", "lognormal", "student_t"])
def test_the_expansion_has_the_likelihoods_slope(x64, name):
    weight, target, _ = jax.jit(lambda m: expand(LAWS[name][0], MEAN, m, censored=True))(
        cells(name)
    )
    up, here, down = (by_scipy(name, MEAN + step) for step in (1e-4, 0, -1e-4))
    assert_allclose(weight * target, (up - down) / 2e-4, rtol=1e-6, atol=1e-6)
    if name == "additive":
        assert_allclose(weight**2, (2 * here - up - down) / 1e-8, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["proportional", "combined"])
def test_with_interaction_the_slope_counts_the_change_of_the_sd(x64, name):
    weight, target, _ = expand(LAWS[name][0], MEAN, cells(name), censored=True, interaction=1.0)
    up, down = (by_scipy(name, MEAN + step) for step in (1e-5, -1e-5))
    assert_allclose(weight * target, (up - down) / 2e-5, rtol=1e-6, atol=1e-6)
    law = LAWS[name][1]
    information = law(MEAN).expect(
        lambda y: ((law(MEAN + 1e-5).logpdf(y) - law(MEAN - 1e-5).logpdf(y)) / 2e-5) ** 2
    )
    assert_allclose(weight[0] ** 2, information, rtol=1e-6)


@pytest.mark.parametrize("value", [1e3, 1e7])
def test_a_gross_outlier_under_combined_heavy_tails_asks_for_a_bounded_step(x64, value):
    def law(mean):
        return stats.t(4, mean, np.hypot(0.2, 0.05 * mean))

    def slope(y):
        return (law(MEAN + 1e-5).logpdf(y) - law(MEAN - 1e-5).logpdf(y)) / 2e-5

    measured = Measured(*np.full((3, 1), value), np.ones(1, bool))
    noise = Noise(0.2, 0.05, FLOOR, df=4.0)
    weight, target, _ = expand(noise, MEAN, measured, censored=False, interaction=1.0)
    assert_allclose(weight * target, slope(value), rtol=1e-5)
    # The even part of the slope is owed to the sd, and its variance is Fisher's information.
    about_sd = law(MEAN).expect(lambda y: ((slope(y) + slope(2 * MEAN - y)) / 2) ** 2)
    assert_allclose(weight**2, about_sd, rtol=1e-3)


def test_a_missing_cell_says_nothing_even_where_the_prediction_is_not_finite():
    missing = Measured(*np.ones((3, 1)), np.zeros(1, bool))
    made = jax.jit(lambda m: expand(LAWS["combined"][0], m, missing, censored=True))(np.r_[np.nan])
    assert_allclose(made, 0)
