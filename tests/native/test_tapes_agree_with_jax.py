"""A tape gives what JAX gives for each subject alone, and so does its reverse derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import linalg, special
from numpy.testing import assert_allclose
from scipy import special as exact

from megpode_ppl.native.function import Taped
from megpode_ppl.numerics.kalman import recur
from megpode_ppl.numerics.small import following, inverse, previous

pytestmark = pytest.mark.usefixtures("x64")
FUNCTIONS = """exp exp2 log log2 log10 log1p expm1 sqrt cbrt tanh sinh cosh sin cos tan arctan
arcsinh arctanh arcsin arccos abs sign floor ceil round"""
TABLE = np.array([0.3, 0.1, 0.9, 0.4])


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), 2 * x[0] * dx[0]))


@jax.custom_vjp
def reversed_slope(x):
    return 2 * x


reversed_slope.defvjp(lambda x: (2 * x, x), lambda x, slope: (-slope * x,))


def factorised(c, s, x):
    root = jnp.linalg.cholesky(jnp.outer(c, c) + jnp.diag(1 + s))
    solved = [linalg.solve_triangular(root, x.T, lower=True, trans=t).T for t in "NT"]
    return solved, lax.linalg.triangular_solve(root.T, x)


def newton(c, s, x):
    def root(value):
        return lax.while_loop(
            lambda y: abs(y * y - value) > 1e-13, lambda y: (y + value / y) / 2, 1.0
        )

    return jax.vmap(root)(lax.stop_gradient(x[:, 0] + s[0])) * c[0]


def index(x):
    return (3.9 * x).astype(int)


# Functions of what is common, a subject's own, and at each node. All three lie in (0.1, 0.9).
CASES = {
    "arithmetic": lambda c, s, x: (x * c - s) / (x + c) + x**3 - s**-2 + x**c + x % (c / 3),
    "functions": lambda c, s, x: [getattr(jnp, name)(x * s) for name in FUNCTIONS.split()],
    # Linearising a model differentiates it, which brings primitives of its own.
    "their slopes": lambda c, s, x: [
        jax.jvp(getattr(jnp, name), [x * s], [x * c])[1] for name in FUNCTIONS.split()
    ],
    "special": lambda c, s, x: [
        f(x + c - s)
        for f in (
            special.erf,
            special.erfc,
            special.log_ndtr,
            lambda y: special.ndtri(y / 4 + 0.4),
            jax.nn.softplus,
            jax.nn.sigmoid,
        )
    ],
    "leading digits": lambda c, s, x: (
        x * lax.bitcast_convert_type(lax.bitcast_convert_type(x * s, "int64") & -(2**40), float)
    ),
    "gamma": lambda c, s, x: (special.gammaln(20 * x), special.digamma(x * s), special.xlogy(x, c)),
    "kinks": lambda c, s, x: (jnp.clip(x, c / 2, s), jnp.where((x > c) ^ (s > c), x, -s), x.max(1)),
    "choices": lambda c, s, x: (jnp.argmax(x, 1), jnp.argmin(x * s, 1), jnp.sort(x[:, 0])),
    "shapes": lambda c, s, x: (
        jnp.concatenate([x[:, ::-2], jnp.pad(x, ((0, 0), (1, 2)))[:, 1:]], 1),
        jnp.einsum("ni,j,i->nji", x, c, s).reshape(len(x), -1).cumsum(1),
        jnp.diagonal(x[:, :, None] * s, axis1=1, axis2=2).prod(1),
    ),
    "scatters": lambda c, s, x: (
        x.at[:, np.array([0, 2, 0])].add(c),
        x.at[0].set(s),
        c.at[1].mul(s[0], unique_indices=True),
    ),
    "traced indices": lambda c, s, x: (
        jnp.asarray(TABLE)[index(x)] * x,
        c.at[index(s)].get(mode="fill", fill_value=7.0),
        c.at[index(s)].add(s),
        lax.dynamic_slice(c, [index(s[0])], [2]),
        lax.dynamic_update_slice(c, s[:2], [index(s[1])]),
        jnp.interp(x[:, 0], np.sort(TABLE), jnp.append(c, s[0])),
    ),
    "along the nodes": lambda c, s, x: (
        previous(x) * following(x * c),
        (x * s).cumsum(0)[::-1] + x[0] - x[-1],
        x.mean(0) + (x * c).max(0) + x.min() + (s * jnp.ones_like(x)).sum(0),
        x[jnp.lexsort((x[:, 0], index(x[:, 1])))],
        x.T @ x,
    ),
    "factorisations": factorised,
    "own derivatives": lambda c, s, x: (
        straight_through(3 * x * s) + reversed_slope(c),
        inverse(jnp.eye(3) + x[..., None] * c),
    ),
    "branches": lambda c, s, x: (
        lax.cond(s[0] > 0.5, lambda: jnp.sqrt(s[0] - 0.5) * x, lambda: c * x),
        lax.switch(index(s[1]), [jnp.sin, jnp.exp, jnp.square], c),
    ),
    "short loops": lambda c, s, x: (
        lax.scan(lambda y, k: (y * k + 1, y[0]), x, c, reverse=True)[0],
        lax.fori_loop(0, 7, lambda k, y: jnp.sin(y) * s + k, x),
    ),
    "a loop over the nodes": lambda c, s, x: [
        recur(x[..., None] * c, (x * s)[..., None], reverse=way) for way in (False, True)
    ],
    "a loop of unknown length": newton,
}
UNFLATTENED = {
    "a special function": lambda c, s, x: special.i0e(x * s + c),
    "a general solve": lambda c, s, x: x @ jnp.linalg.inv(jnp.outer(c, s) + jnp.eye(3)),
}


def taped(function):
    return Taped(lambda _, *arrays: function(*arrays), ["", "s", "sn"], moving=[0, 1, 2])


def traces(function):
    return list(function._traced.values())


def compare(function, ours, seed, lengths):
    rng = np.random.default_rng(seed)
    c, s, x = (
        rng.uniform(0.1, 0.9, shape) for shape in (3, (len(lengths), 3), (len(lengths), 6, 3))
    )
    found = ours(None, c, s, x, lengths={"n": np.array(lengths)})
    weights = jax.tree.map(lambda part: rng.standard_normal(part.shape), found)
    slopes = ours.pull_back(None, c, s, x, weights=weights, lengths={"n": np.array(lengths)})

    @jax.jit
    def truth(c, s, x, weights):
        def total(*arrays):
            pairs = zip(jax.tree.leaves(function(*arrays)), jax.tree.leaves(weights), strict=True)
            return sum((a * used(w, a)).sum() for a, w in pairs)

        return function(c, s, x), jax.grad(total, (0, 1, 2))(c, s, x)

    def used(padded, like):
        return padded[tuple(map(slice, like.shape))]

    for k, length in enumerate(lengths):
        expected = truth(c, s[k], x[k, :length], jax.tree.map(lambda w, k=k: w[k], weights))
        for got, wanted in zip(*map(jax.tree.leaves, ((found, slopes), expected)), strict=True):
            assert got.dtype == wanted.dtype
            assert_allclose(used(got[k], wanted), wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_operation(name):
    ours = taped(CASES[name])
    try:
        compare(CASES[name], ours, 0, [4, 6, 4, 6, 4])
    finally:
        assert [each.cause for each in traces(ours)] == [None]
    assert traces(ours)[0].reverse is not None


@pytest.mark.parametrize("name", UNFLATTENED)
def test_what_does_not_flatten_runs_under_jit(name):
    ours = taped(UNFLATTENED[name])
    compare(UNFLATTENED[name], ours, 0, [6, 6])
    assert traces(ours)[0].cause


def test_what_does_not_flatten_is_harmless_if_no_result_needs_it():
    ours = taped(lambda c, s, x: jax.jit(lambda: (special.i0e(x), x * s))()[1])
    assert ours(None, np.ones(3), np.full((1, 3), 2.0), np.ones((1, 2, 3))).sum() == 12
    assert traces(ours)[0].cause is None


STEPS = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.logaddexp),
    lambda a, b: a / (2 + jnp.tanh(b)),
    lambda a, b: jnp.where(a > 0.5, jnp.sin(b), a),
    lambda a, b: 0 * a + 1 * b - 0,
    lambda a, b: lax.stop_gradient(a) * b,
    lambda a, b: a.mean(0) * b,
    lambda a, b: previous(a) - b[:, ::-1],
    lambda a, b: jnp.tanh(a.cumsum(0)) + b.sum(1, keepdims=True),
]


@given(
    st.lists(
        st.tuples(st.sampled_from(STEPS), st.integers(0, 99), st.integers(0, 99)),
        min_size=1,
        max_size=12,
    ),
    st.integers(1, 6),
)
def test_any_composition(steps, length):
    def function(*arrays):
        values = [each * jnp.ones_like(arrays[2]) for each in arrays]
        for step, a, b in steps:
            values.append(step(values[a % len(values)], values[b % len(values)]))
        return values[-2:]

    compare(function, taped(function), length, [length] * 2)


@given(st.integers(1, 150), st.integers(1, 9))
def test_draws_run_side_by_side_and_one_trace_serves_all_sizes(draws, nodes):
    rng = np.random.default_rng(draws)
    c, s, x = (rng.uniform(0.1, 0.9, shape) for shape in ((draws, 3), (2, draws, 3), (2, nodes, 3)))
    roots, sums = DRAWN(None, c, s, x)
    assert_allclose(roots, np.sqrt(x[:, None, :, 0] + s[..., :1]) * c[:, :1], rtol=1e-12)
    assert_allclose(sums, np.sort(x[:, None, :, 0] * (s[..., :1] - 0.5)).cumsum(-1), atol=1e-14)
    assert [each.cause for each in traces(DRAWN)] == [None]


DRAWN = Taped(
    lambda _, c, s, x: (newton(c, s, x), jnp.sort(x[:, 0] * (s[0] - 0.5)).cumsum()),
    ["d", "sd", "sn"],
)


def test_exp_is_numpys_over_its_whole_range():
    x = np.append(np.linspace(-707, 709.78, 99_999), [0, 710, -800, np.inf, -np.inf, np.nan])
    found = Taped(lambda _, x: jnp.exp(x), ["sn"])(None, x[None])[0]
    assert_allclose(found[:-6], np.exp(x[:-6]), rtol=5e-16)
    np.testing.assert_array_equal(found[-6:], [1, np.inf, 0, np.inf, 0, np.nan])


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_polygamma_is_scipys(order):
    x = np.geomspace(1e-3, 1e6, 40)
    found = Taped(lambda _, x: lax.polygamma(1.0 * order, x), ["s"])(None, x)
    assert_allclose(found, exact.polygamma(order, x), rtol=1e-12)
