"""A learned function is each subject's own, wherever it is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from truths import Decay

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.numerics.system import Context
from megpode_ppl.primitives.functions import bind, bind_number

DATA = mp.read_data(Decay(subjects=3).table)


def declared(seed=0, over="y", **options):
    with handlers.seed(rng_seed=seed):
        return mp.learned_function("g", DATA, over, **options)


@given(st.integers(0, 999), st.sampled_from(["increasing", "decreasing"]))
def test_every_draw_of_every_subject_is_positive_and_monotone(seed, monotone):
    function = declared(seed, {"dose": (0, 10)}, positive=True, monotone=monotone)
    values = np.array([function(x) for x in np.linspace(-5, 15, 21)])
    rises = np.diff(np.log(values), axis=0) * (1 if monotone == "increasing" else -1)
    assert (values > 0).all() and (rises > -1e-5).all() and rises.sum() > 0


def test_it_levels_off_beyond_its_range():
    function = declared(over={"dose": (0, 10)})
    np.testing.assert_allclose(function(1e4), function(1e5), atol=1e-4)


def test_inside_an_equation_each_subject_has_its_own():
    function, study = declared(over={"a": (0, 2), "b": (0, 9)}), view(DATA)
    bound = bind(lambda x, p: function(x, p.k), {"k": jnp.arange(3.0)}, study, "ab")
    x, context = jnp.array([0.5, 1.5]), Context(jnp.zeros(()), jnp.zeros(0))
    expected = np.transpose([function(value, jnp.arange(3.0)) for value in x])
    assert np.ptp(function(1.0, 1.0)) > 0
    for row in range(3):
        own = tuple({key: value[row] for key, value in part.items()} for part in bound.values)
        np.testing.assert_allclose(bound.apply(x, own, context), expected[row], rtol=1e-4)
        np.testing.assert_allclose(bound.arguments(x, own, context)["g"], [[0.5, row], [1.5, row]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "conc"}, "range of only t, y"),
        ({"over": {"c": (3, 1)}}, r"\(low, high\)"),
        ({"over": {"c": 3}}, r"\(low, high\)"),
        ({"over": []}, "at least one"),
        ({"over": ["y", "t"], "monotone": "increasing"}, "single argument"),
        ({"monotone": True}, "increasing"),
        ({"size": 0}, "above zero"),
    ],
)
def test_a_bad_declaration_is_explained(options, message):
    with pytest.raises(mp.ModelError, match=message):
        declared(**options)


def test_a_call_with_other_arguments_is_explained():
    with pytest.raises(mp.ModelError, match="function of y, but was given 2"):
        declared()(1.0, 2.0)


def test_a_call_that_could_not_be_a_subjects_own_is_refused():
    function, study = declared(), view(DATA)
    with pytest.raises(mp.ModelError, match="under jit"):
        bind(lambda x, p: jax.jit(lambda x: function(x))(x), None, study, "a")
    with pytest.raises(mp.ModelError, match="for each dose"):
        bind_number("A lag", lambda p: function(p.t), study)
