"""Pruned traces compute what the function does, with less, and never outlive an edit."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from megpode_ppl.model.staging import models_unchanged, pruned, staged

STEPS = (
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: jnp.sin(a) * b,
    lambda a, b: a * 0.5,
    lambda a, b: a * -0.5,
    lambda a, b: a**2 / (1 + b**2 + a**2),
    lambda a, b: jnp.where(a > b, a, 0.0),
    lambda a, b: jax.lax.stop_gradient(a) * b,
    lambda a, b: jnp.split(jnp.concatenate([a, b]), 2)[0],
    lambda a, b: jnp.split(jnp.concatenate([a, b]), 2)[1],
    lambda a, b: jnp.cumsum(a),
    lambda a, b: jax.lax.cumsum(a, reverse=True),
)
PLACE = st.integers(0, 3)


def primitives(function, *args):
    return [each.primitive.name for each in jax.make_jaxpr(function)(*args).eqns]


@given(st.lists(st.tuples(st.sampled_from(STEPS), PLACE, PLACE), min_size=1, max_size=12))
def test_values_and_slopes_are_those_of_the_function(program):
    def function(x):
        values = [x, x[::-1]]
        for step, first, second in program:
            values.append(step(values[first % len(values)], values[second % len(values)]))
        return sum(each @ jnp.arange(1.0, 4.0) * k for k, each in enumerate(values[-3:], 1))

    x = jnp.array([0.3, -0.7, 1.1])
    plain, lean = (jax.value_and_grad(each)(x) for each in (function, pruned(function)))
    for ours, truth in zip(lean, plain, strict=True):
        np.testing.assert_allclose(ours, truth, rtol=1e-5, atol=1e-6)


def test_repeats_and_unread_results_are_dropped():
    def function(x):
        jnp.cos(x)
        return jnp.exp(jnp.sin(x)) + jnp.exp(jnp.sin(x))

    assert primitives(pruned(function), 1.0) == ["sin", "exp", "add"]


def test_every_call_back_to_python_is_kept():
    heard = []

    def function(x):
        for _ in range(2):
            jax.debug.callback(heard.append, x)
        return x

    pruned(function)(jnp.ones(()))
    jax.effects_barrier()
    assert len(heard) == 2


def test_a_trace_is_reused_only_while_the_model_cannot_change():
    rate, traced = [2.0], []

    @staged
    def scaled(name, x):
        traced.append(name)
        return rate[0] * x

    with models_unchanged():
        assert [scaled("a", jnp.array(x)) for x in (1.0, 2.0)] == [2, 4]
        assert scaled("a", jnp.ones(2)).shape == (2,)
        scaled("b", jnp.ones(2))
    assert traced == ["a", "a", "b"]
    rate[0] = 3.0
    assert scaled("a", jnp.array(1.0)) == 3
