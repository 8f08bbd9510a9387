"""The prior covariance of a declared field is its kernel, in the data's own units."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers

import megpode_ppl as mp
from megpode_ppl.numerics.system import Context
from megpode_ppl.primitives.sites import NOTE

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.repeat(range(40), 4), "time": np.tile([0.0, 10, 20, 30], 40)})
TABLE = TABLE.assign(u=RANDOM.uniform(-2, 6, 160), v=RANDOM.uniform(100, 101, 160))
DATA = mp.read_data(TABLE)
POINTS = RANDOM.uniform([0, 100.25], [4, 100.75], (8, 2))
TIMES, LENGTHSCALE = RANDOM.uniform(0, 30, 8), np.array([2.5, 0.3])
GAPS = POINTS[:, None] - POINTS
DISTANCE = np.linalg.norm(GAPS / LENGTHSCALE, axis=-1)


def covariance(kernel, **options):
    """Of each component of the shared field, between the points."""

    def compute():
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            field = mp.hierarchical_field("f", DATA, shared=kernel, local=None, **options)
        site, time_unit = trace["f.shared"], field.space.domain.unit[-1]
        scales, used = site["infer"][NOTE].unwhiten(jnp.ones(site["value"].shape)), 0
        total = jnp.zeros((2, len(POINTS), len(POINTS)))
        for term in field.terms:
            context = Context(TIMES / time_unit, jnp.zeros((len(TIMES), 0)))
            features = jax.vmap(term.features)(field.space.standard(POINTS), context)
            features = features if term.mixing is None else features @ term.mixing.T
            for d in term.components:
                root = features * scales[used : used + term.size] * field.space.unit[d] / time_unit
                total, used = total.at[d].add(root @ root.T), used + term.size
        return total

    with jax.enable_x64(True):
        return np.asarray(jax.jit(compute)())


def matern(order):
    r = np.sqrt(2 * order) * DISTANCE
    return (1 + r + (order > 2) * r**2 / 3) * np.exp(-r)


RBF = np.exp(-(DISTANCE**2) / 2)
STATIONARY = {
    "rbf": (mp.RBF, RBF),
    "matern32": (partial(mp.Matern, 1.5), matern(1.5)),
    "matern52": (partial(mp.Matern, 2.5), matern(2.5)),
}


@pytest.mark.parametrize("name", STATIONARY)
@pytest.mark.parametrize(
    ("basis", "sizes"), [(mp.Inducing, (8, 256)), (mp.Fourier, (16, 4096)), (mp.Hilbert, (8, 1000))]
)
def test_each_basis_converges_to_its_kernel(basis, sizes, name):
    kernel, exact = STATIONARY[name]
    kernel = kernel(lengthscale=LENGTHSCALE, amplitude=3.0)
    few, many = (np.abs(covariance(kernel, basis=basis(n)) / 9 - exact).max() for n in sizes)
    # Random features converge slowly: 2048 pairs have a Monte Carlo sd of 0.016.
    assert many < min(few / 10, 0.016 if basis is mp.Fourier else 0.01)


def laplace_like(x, y, width):
    return 1 / (1 + jnp.sum(((x - y) / width) ** 2))


SEASON = np.exp(-2 * (np.sin(np.pi * (TIMES[:, None] - TIMES) / 7.0) / 1.2) ** 2)
ALONG_U = np.exp(-((GAPS[..., 0] / 2.5) ** 2) / 2)
SCALED = (POINTS - [0, TABLE.v.mean()]) / [np.sqrt(np.mean(TABLE.u**2)), TABLE.v.std(ddof=0)]
LINEAR = 1 + SCALED @ SCALED.T
SQUARES = np.c_[SCALED**2, SCALED.prod(1)]
HALF = np.array([0.8, 30.0])
SIZE = np.array([np.sqrt(np.mean(TABLE.u**2)), TABLE.v.std(ddof=0)])
season = partial(mp.Periodic, 7.0, 1.2, inputs="t")


def saturating(half):
    filled = SCALED * (half + SIZE) / (half + np.abs(SCALED * SIZE))
    terms = np.c_[filled, filled * SCALED[:, ::-1]]
    return terms @ terms.T


DECLARED = {
    "linear": (mp.Linear(amplitude=2.0), 4 * LINEAR),
    "polynomial": (mp.Polynomial(2, amplitude=1.0), LINEAR + SQUARES @ SQUARES.T),
    "saturating": (
        mp.Saturating(HALF, amplitude=1.0) + mp.Saturating(5 * HALF, amplitude=2.0),
        saturating(HALF) + 4 * saturating(5 * HALF),
    ),
    "periodic": (season(amplitude=1.0), SEASON),
    "custom": (
        mp.Custom(laplace_like, {"width": 2 * LENGTHSCALE}, amplitude=1.0),
        1 / (1 + DISTANCE**2 / 4),
    ),
    "sum": (mp.RBF(LENGTHSCALE, amplitude=0.5) + mp.Linear(amplitude=1.0), RBF / 4 + LINEAR),
    "product": (mp.RBF(LENGTHSCALE, amplitude=0.5) * mp.Linear(), RBF / 4 * LINEAR),
    "product with time": (mp.RBF(2.5, inputs="u", amplitude=1.0) * season(), ALONG_U * SEASON),
    "product on shared inputs": (
        mp.RBF(LENGTHSCALE, amplitude=1.0) * mp.RBF(2.5, inputs="u"),
        RBF * ALONG_U,
    ),
}


@pytest.mark.parametrize("name", DECLARED)
def test_declared_kernels(name):
    kernel, exact = DECLARED[name]
    assert_allclose(covariance(kernel, basis=mp.Inducing(256)), [exact, exact], atol=2e-3)


def test_depends_on_limits_what_a_component_sees():
    made = covariance(mp.RBF(2.5, amplitude=1.0), depends_on={"u": [], "v": ["u"]})
    assert not made[0].any()
    assert_allclose(made[1], ALONG_U, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "wavelet"}, "Unknown basis 'wavelet'"),
        ({"basis": "fourier", "shared": mp.Periodic()}, "needs an RBF or Matern"),
        ({"depends_on": {"w": []}}, "names 'w'"),
        ({"depends_on": {"u": ["w"]}}, "cannot depend on 'w'"),
        ({"mean": lambda x, p: p.k * x}, "parameter 'k'"),
        ({"mean": lambda x, p: x[0]}, "one number for each of u, v"),
        ({"mean": lambda x, p: x, "params": {"k": np.ones(3)}}, r"'k' has shape \(3,\)"),
    ],
)
def test_a_wrong_declaration_is_explained(options, message):
    declare = partial(mp.hierarchical_field, "f", DATA, **{"shared": None, "local": None} | options)
    with pytest.raises(mp.ModelError, match=message):
        jax.eval_shape(lambda: handlers.seed(declare, 0)())


@pytest.mark.parametrize("margin", [1.0, np.nan])
def test_a_hilbert_box_must_be_wider_than_the_data(margin):
    with pytest.raises(mp.ModelError, match="margin"):
        mp.Hilbert(margin=margin)
