"""A model's digest changes with any edit, and with nothing else."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from truths import Decay

import megpode_ppl as mp
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine.runtime import working
from megpode_ppl.model.discovery import discover
from megpode_ppl.model.program import size
from megpode_ppl.model.recording import recorded
from megpode_ppl.numerics.system import Context

TABLE = np.ones(1000)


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
        return recorded(*bound(**options)).edition.digest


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


def test_a_recording_outlives_an_edit_in_place(monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", np.ones(1000))
    program, study = bound()
    program, TABLE[:] = recorded(program, study), 2.0
    with working():
        run = program.run(study, *(np.zeros(size(sites)) for sites in program.layout.sites))
        rate = partial(
            run.system.drift, coefficients=run.coefficients, context=Context(0.0, np.zeros(0))
        )
        slope = jax.jacfwd(rate)(np.ones(1)) / study.scaling.time_unit
    assert slope.item() == pytest.approx(-1000) and program.is_edited


def test_one_entry_of_a_large_array_changes_it(plain, monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", np.where(np.arange(1000) == 567, 2.0, 1.0))
    assert taken() != plain
