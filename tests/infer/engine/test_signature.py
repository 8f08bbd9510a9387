"""A model's signature finds its compiled code without a trace, and changes with any edit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from infer.engine.test_cache import folder  # noqa: F401
from truths import Decay

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine import signature
from megpode_ppl.infer.engine.discovery import discover
from megpode_ppl.infer.engine.program import size
from megpode_ppl.infer.engine.runtime import working
from megpode_ppl.numerics.system import Context

TABLE = np.ones(1000)
TRACES = []


def rate(x, p):
    return -p.k * x * jnp.asarray(TABLE).sum()


def model(data, mean=rate, median=0.0, start=3.0, error="additive", output=None, also=None):
    states = [mp.State("y", initial=start)]
    params = {"k": mp.random_effect("k", data, dist.LogNormal(median, 1))}
    if also:
        also(params["k"])
    field = mp.hierarchical_field(
        "f", data, states=states, mean=mean, params=params, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
    mp.observe("y", path, data, error=error, output=output)


def bound(seed=0, subjects=5, **options):
    study = view(mp.read_data(Decay(seed, subjects).table))
    with working():
        return discover(partial(model, **options), study), study.take(np.zeros(1, int))


def taken(**options):
    with working():
        return signature._of_call(*bound(**options))


@pytest.fixture(scope="module")
def plain():
    return taken()


def test_it_depends_on_neither_the_data_nor_the_functions_identity(plain):
    assert plain and taken(seed=1, subjects=4, mean=lambda x, p: rate(x, p)) == plain


@pytest.mark.parametrize(
    "edit",
    [
        {"mean": lambda x, p: rate(x, p) * (1 + 1e-15)},
        {"mean": lambda x, p: rate(jax.lax.stop_gradient(x), p)},
        {"median": 0.1},
        {"start": 3.1},
        {"error": mp.Additive(0.1)},
        {"error": "student_t"},
        {"output": lambda x, p: 2 * x[0]},
        {"also": lambda k: numpyro.deterministic("life", 1 / k)},
        {"also": lambda k: numpyro.factor("penalty", -1.0)},
    ],
    ids=lambda edit: next(iter(edit)),
)
def test_any_edit_changes_it(plain, edit):
    assert taken(**edit) != plain


def test_a_model_with_its_own_derivative_has_none():
    @jax.custom_jvp
    def own(x):
        return x

    own.defjvp(lambda x, dx: (x[0], 2 * dx[0]))
    assert taken(mean=lambda x, p: rate(own(x), p)) is None
    assert taken(mean=lambda x, p: rate(jax.nn.softplus(x), p))


def slope(program, study):
    TRACES.append(program)
    run = program.run(study, *(jnp.zeros(size(sites)) for sites in program.layout.sites))
    context = Context(0.0, jnp.zeros(0))
    zero, one = (run.system.drift(jnp.full(1, x), run.coefficients, context) for x in (0.0, 1.0))
    return {"slope": (one - zero)[0] / study.scaling.time_unit}


def test_a_later_process_does_not_trace_and_notices_an_edited_array(monkeypatch):
    def anew():
        return float(signature.signed()(slope)(*where)["slope"])

    where, _ = bound(), TRACES.clear()
    assert anew() == anew() == pytest.approx(-1000) and len(TRACES) == 1
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "TABLE", np.where(np.arange(1000) == 567, 2.0, 1.0))
        assert anew() == pytest.approx(-1001) and len(TRACES) == 2
    assert anew() == pytest.approx(-1000) and len(TRACES) == 2
    monkeypatch.setattr(signature, "_SOURCE", "another release")
    assert anew() == pytest.approx(-1000) and len(TRACES) == 3


def test_a_shortcut_to_an_evicted_entry_is_no_error(folder):  # noqa: F811
    first = signature.signed()(slope)(*bound())
    max(folder.iterdir(), key=lambda path: path.stat().st_size).unlink()
    assert signature.signed()(slope)(*bound()) == first
