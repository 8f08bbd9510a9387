"""Each law against SciPy: its density, its rows, its distribution function and its draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from megpode_ppl.diagnostics.survival import kaplan_meier
from megpode_ppl.numerics.likelihood import Measured, Scatter, discrete
from megpode_ppl.numerics.likelihood.events import Hazard
from megpode_ppl.numerics.likelihood.law import Stage, softly_positive
from megpode_ppl.numerics.likelihood.wrapped import wrap
from megpode_ppl.predict.intervals import law_band

pytestmark = pytest.mark.usefixtures("x64")
CUTS = (0.0, 0.8, 2.5)


def ordinal(m):
    shares = np.diff([0, *special.expit(np.subtract(CUTS, m)), 1])
    return stats.rv_discrete(values=(range(1, 5), shares))


def wrapped(make, censored=False):
    laws = []

    @jax.jit
    def arguments(m):
        law, found = wrap(make(m), m, censored=censored)
        laws.append(law)
        return found

    with jax.enable_x64(True):
        arguments(1.0)
    return laws[0], arguments


# The law, its arguments and SciPy's law at an output m, and a value.
def built_in(name):
    return {
        "poisson": (discrete.PoissonLaw(), lambda m: (m,), stats.poisson, 4.0),
        "negative binomial": (
            discrete.NegativeBinomialLaw(),
            lambda m: (m, 0.5),
            lambda m: stats.nbinom(4, 4 / (4 + m)),
            0.0,
        ),
        "binomial": (
            discrete.BinomialLaw(7),
            lambda m: (7 * jax.nn.sigmoid(m), m, 7.0),
            lambda m: stats.binom(7, special.expit(m)),
            3.0,
        ),
        "ordinal": (discrete.OrdinalLaw(1, 4), lambda m: (m, m, *CUTS), ordinal, 2.0),
    }.get(name)


WRAPPED = {
    "gamma": (lambda m: dist.Gamma(3.0, 3.0 / m), lambda m: stats.gamma(3, scale=m / 3), 0.7),
    "normal": (lambda m: dist.Normal(m, 0.3 * m), lambda m: stats.norm(m, 0.3 * m), 2.2),
    "cauchy": (lambda m: dist.Cauchy(m, 0.5), lambda m: stats.cauchy(m, 0.5), -1.0),
    "beta": (lambda m: dist.Beta(2 * m, 4.0), lambda m: stats.beta(2 * m, 4), 0.3),
    "geometric": (
        lambda m: dist.Geometric(1 / (1 + m)),
        lambda m: stats.geom(1 / (1 + m), -1),
        2.0,
    ),
}
NAMES = ["poisson", "negative binomial", "binomial", "ordinal", *WRAPPED]


def case(name):
    return built_in(name) or (*wrapped(WRAPPED[name][0]), *WRAPPED[name][1:])


def exact(value):
    return Measured(value, value, value, np.array(True))


def log_density(law, value):
    return law.logpmf(value) if hasattr(getattr(law, "dist", law), "pmf") else law.logpdf(value)


def in_the_output(law, arguments, m, measured):
    """The log likelihood that the rows stand for, with its slope and curvature in m."""

    def rows(m):
        found, slopes = jax.jvp(lambda m: tuple(map(jnp.asarray, arguments(m))), (m,), (1.0,))
        weight, target, constant = law.expand(found, measured, Stage())
        weight = weight @ jnp.array([slopes[k] for k in law.moving])
        return constant - target @ target / 2, weight @ target, weight @ weight

    return jax.jit(rows)(m)


def slope(function, m):
    return (function(m + 1e-5) - function(m - 1e-5)) / 2e-5


@pytest.mark.parametrize("name", NAMES)
def test_rows_have_the_exact_value_and_slope_and_fishers_curvature(name):
    law, arguments, truth, value = case(name)
    found = in_the_output(law, arguments, 1.6, exact(value))
    assert found[0] == pytest.approx(log_density(truth(1.6), value), abs=1e-7)
    assert found[1] == pytest.approx(slope(lambda m: log_density(truth(m), value), 1.6), abs=1e-6)
    values = truth(1.6).ppf((np.arange(20_000) + 0.5) / 20_000)
    information = np.mean(slope(lambda m: log_density(truth(m), values), 1.6) ** 2)
    assert found[2] == pytest.approx(
        information, rel=0.1 if name in ("ordinal", "cauchy") else 0.02
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_known_output_gives_the_laws_own_interval(name):
    law, arguments, truth, value = case(name)
    given = tuple(np.full((1, 4), part, float) for part in arguments(1.6))
    band = law_band(law, given, np.zeros((1, 4), bool))
    ends = truth(1.6).ppf([0.025, 0.975])
    slack = {"cauchy": 0.3, "geometric": 0.15}.get(name, 0.02) * np.ptp(ends)
    np.testing.assert_allclose(np.ravel(band[3:5]), ends, atol=slack)
    found = law.log_likelihood(given, exact(np.array(value)))
    np.testing.assert_allclose(found, log_density(truth(1.6), value))


@pytest.mark.parametrize("name", NAMES[:5])
def test_both_samplers_draw_from_the_law(name):
    law, arguments, truth, _ = case(name)
    given = tuple(np.full(4000, part, float) for part in arguments(1.6))
    keys = jax.random.split(jax.random.key(0), 4000)
    for draws in (law.measure(given, np.random.default_rng(0)), jax.vmap(law.sample)(given, keys)):
        assert np.mean(draws) == pytest.approx(truth(1.6).mean(), abs=0.1)
        assert np.var(draws) == pytest.approx(truth(1.6).var(), rel=0.15)


def test_a_censored_value_has_the_mass_of_its_interval():
    law, arguments = wrapped(lambda m: dist.Logistic(m, 0.5), censored=True)
    found = in_the_output(law, arguments, 1.6, Measured(1.0, -np.inf, 1.0, np.array(True)))
    mass = lambda m: stats.logistic(m, 0.5).logcdf(1.0)  # noqa: E731
    np.testing.assert_allclose(found[:2], [mass(1.6), slope(mass, 1.6)], atol=1e-6)


def test_an_sd_of_a_subjects_own_has_the_exact_slope():
    found = in_the_output(Scatter(), lambda m: (m, m / 4, m**2 / 10, 0.0), 1.6, exact(2.5))
    density = lambda m: stats.norm(m, np.hypot(m / 4, m**3 / 10)).logpdf(2.5)  # noqa: E731
    np.testing.assert_allclose(found[:2], [density(1.6), slope(density, 1.6)], atol=1e-6)


@pytest.mark.parametrize("died", [0.0, 1.0])
def test_an_event_has_weibulls_likelihood(died):
    def arguments(shape):
        return Hazard().arguments((3 / 5) ** shape, 2 * shape / 5 * (3 / 5) ** (shape - 1), 2.0)

    def truth(shape):
        law = stats.weibull_min(shape, scale=5)
        return law.logpdf(3) if died else law.logsf(3)

    found = in_the_output(Hazard(), arguments, 1.6, Measured(died, died, np.inf, np.array(True)))
    np.testing.assert_allclose(found[:2], [truth(1.6), slope(truth, 1.6)], atol=1e-6)


def test_events_count_and_so_does_each_paths_last_value():
    value, present = np.array([0, 1, 0, 0, 9, 0, 0, 9.0]), np.array([1, 1, 1, 1, 0, 1, 1, 0], bool)
    occasion = np.array([0, 0, 0, 0, 0, 1, 1, 1])
    found = Hazard().counted(Measured(value, value, value, present), np.arange(8.0), occasion)
    assert np.flatnonzero(found.present).tolist() == [1, 3, 6]
    assert np.flatnonzero(np.isinf(found.upper)).tolist() == [3, 6]


@given(st.floats(-1e8, 1e8))
def test_a_soft_floor_is_positive_and_leaves_large_values_alone(x):
    found = float(softly_positive(jnp.float64(x), 1e-3))
    assert found > 0 and max(x, 0) <= found * (1 + 1e-12) <= max(x, 0) * (1 + 1e-9) + 1.01e-3


@given(st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=2, max_size=12))
def test_the_kaplan_meier_curve_is_scipys(rows):
    time, event = map(np.array, zip(*rows, strict=True))
    known = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf
    at = np.arange(0.5, 7, 0.5)
    np.testing.assert_allclose(kaplan_meier(time, event, at), known.evaluate(at), atol=1e-12)
