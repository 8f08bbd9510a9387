"""`compartments` gives the textbook's equations, and the backbones keep their promises."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers

import megpode_ppl as mp
from megpode_ppl.primitives.functions import Parameters

DATA = mp.read_data(
    pd.DataFrame(
        {"id": 1, "time": [0, 1, 2, 8], "amt": [100, None, None, None], "c": [None, 4, 3, 1]}
    )
)


def declared(seed=0, data=DATA, **options):
    with handlers.seed(rng_seed=seed):
        model = mp.compartments("pk", data, **options)
    return model, Parameters({k: float(np.ravel(v)[0]) for k, v in model.params.items()})


def test_two_pools_behind_a_depot_are_the_textbooks_matrix(x64):
    model, p = declared(pools=2, absorption="first_order")
    k, k12, k21 = p.CL / p.V, p.Q2 / p.V, p.Q2 / p.V2
    matrix = np.array([[-k - k12, k21, p.ka], [k12, -k21, 0], [0, 0, -p.ka]])
    x = np.array([3.0, 2.0, 7.0])
    assert [state.name for state in model.states] == ["central", "peripheral", "depot"]
    assert_allclose(model.rates(x, p), matrix @ x)
    assert model.routes["1"].state == "depot" and model.concentration(x, p) == 3 / p.V


def test_saturable_elimination_is_michaelis_menten(x64):
    model, p = declared(elimination="saturable")
    assert_allclose(model.rates(np.array([p.V * p.Km]), p), [-p.Vmax / 2])


@given(
    st.integers(0, 99),
    st.integers(1, 3),
    st.sampled_from(["bolus", "infusion", "first_order", "transit"]),
    st.sampled_from(["linear", "saturable", "learned"]),
)
def test_mass_leaves_only_by_elimination_and_no_empty_state_drains(seed, pools, way, elimination):
    model, p = declared(seed, pools=pools, absorption=way, elimination=elimination)
    count = len(model.states)
    # Outside a field, a learned factor has a value for each subject, of whom there is one.
    assert not np.hstack(model.rates(np.zeros(count), p)).any()
    for empty in range(count):
        x = np.random.default_rng(seed).uniform(1, 9, count) * (np.arange(count) != empty)
        rates = np.hstack(model.rates(x, p))
        assert rates[empty] >= 0
        assert rates.sum() <= 1e-6 * np.abs(rates).sum()
        assert empty or abs(rates.sum()) <= 1e-6 * np.abs(rates).sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pools": 4}, "from 1 to 3"),
        ({"absorption": "nasal"}, "'nasal'.*first_order"),
        ({"absorption": {"2": "bolus"}}, "the table doses 1"),
        ({"elimination": "fast"}, "linear, saturable"),
        ({"priors": {"ka": 1.0}}, "'ka'.*CL, V"),
        ({"output": "z"}, "'z'.*are c"),
        ({"data": mp.read_data(pd.DataFrame({"id": 1, "time": [0, 1], "y": [1, 2]}))}, "no doses"),
    ],
)
def test_a_wrong_declaration_is_named(options, message):
    with pytest.raises(mp.ModelError, match=message):
        declared(**options)
