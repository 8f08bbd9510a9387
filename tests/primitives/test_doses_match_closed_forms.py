"""Every kind of dose gives the linear compartment model's solution, in likelihood and in draws.

Each scenario is one subject, so that one compilation serves them all.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers
from superposition import ROUTES, VOLUME, dose, seen, study

import megpode_ppl as mp
from megpode_ppl.design import padding
from megpode_ppl.design.grid import fitting_grid
from megpode_ppl.numerics import kalman, marginal
from megpode_ppl.numerics.collocation import linearise
from megpode_ppl.numerics.system import restore
from megpode_ppl.predict.adaptation import conform
from megpode_ppl.primitives.distribution import free_run

MATRICES = {
    "one": np.array([[-0.25]]),
    "two": np.array([[-0.55, 0.2, 1.1], [0.3, -0.2, 0.0], [0.0, 0.0, -1.1]]),
}
STATES = ("central", "peripheral", "depot")
LATER = seen(0.5, 1, 2, 3.5, 7, 13)
INTRAVENOUS = {
    "bolus": dose(0) + LATER,
    "infusion": dose(0, RATE=50) + LATER,
    "overlapping infusions": dose(0, RATE=20) + dose(0.25, RATE=50) + LATER,
    "repeats": dose(0, ADDL=2, II=4) + LATER,
    "repeated infusions": dose(0, ADDL=3, II=3, RATE=80) + LATER,
    "trough and peak": dose(0) + seen(2, 6) + dose(6) + seen(6, 9),
    "two doses at once": dose(0) + dose(0, AMT=30.0) + seen(0) + LATER,
    "steady state": dose(0, SS=1, II=6) + seen(0) + LATER,
    "steady infusions": dose(0, SS=1, II=6, RATE=50) + seen(0) + LATER,
    "unbroken infusion": dose(0, SS=1, II=5, RATE=20) + LATER,
    "steady state and repeats": dose(0, SS=1, II=4, ADDL=2) + LATER,
    "steady state later": dose(0) + seen(1, 5) + dose(5, SS=1, II=3, AMT=40.0) + seen(5, 6, 12),
    "reset": dose(0) + seen(1, 3) + [{"TIME": 4, "EVID": 3}] + seen(5) + dose(6) + seen(7, 9),
    "reset in an infusion": dose(0, RATE=10) + seen(1, 3) + dose(4, EVID=4) + seen(5, 12),
    "clock restarts": dose(0) + LATER + dose(0, EVID=4, AMT=50.0) + LATER,
    "steady after a reset": dose(0) + seen(1, 3) + dose(0, EVID=4, SS=1, II=6) + LATER,
}
DELAYED = {
    "lag": dose(0, CMT=3) + LATER,
    "lagged repeats": dose(0, CMT=3, ADDL=3, II=3) + LATER,
    "lagged infusion": dose(0, CMT=3, RATE=50) + LATER,
    "lag overtaken": dose(0, CMT=3) + dose(0.3) + LATER,
    "lag beyond the last sample": dose(0) + seen(1) + dose(2, CMT=3) + seen(2.5),
    "lagged steady state": dose(0, CMT=3, SS=1, II=6) + seen(0) + LATER,
    "lagged steady infusions": dose(0, CMT=3, SS=1, II=6, RATE=50) + LATER,
    "modelled rate": dose(0, RATE=-1) + LATER,
    "modelled duration": dose(0, RATE=-2, ADDL=1, II=2) + LATER,
    "steady modelled duration": dose(0, RATE=-2, SS=1, II=6) + LATER,
}
OVERRUNNING = {
    "lag past the interval": dose(0, CMT=3, SS=1, II=0.6) + LATER,
    "lagged infusion past the interval": dose(0, CMT=3, SS=1, II=3, RATE=40) + LATER,
    "modelled duration past the interval": dose(0, RATE=-2, SS=1, II=2) + LATER,
}
FED = {"CMT": 2, "FED": 1}
COMBINED = {
    "infusion past the interval": dose(0, SS=1, II=2, RATE=15, ADDL=2) + seen(0) + LATER,
    "infusion of whole intervals": dose(0, SS=1, II=2.5, RATE=20) + seen(0) + LATER,
    "barely overlapping infusions": dose(0, SS=1, II=5, RATE=19.7) + LATER,
    "lag of one interval": dose(0, CMT=3, SS=1, II=0.83) + LATER,
    "endless infusion": dose(0, SS=1, AMT=0, RATE=10) + seen(0) + LATER,
    "endless modelled infusion": dose(0, SS=1, AMT=0, RATE=-1) + dose(0, RATE=20) + LATER,
    "endless infusion with a share": dose(0, CMT=3, SS=1, AMT=0, RATE=10) + LATER,
    "endless infusion added": dose(0) + seen(1) + dose(2, SS=2, AMT=0, RATE=9, **FED) + seen(3, 9),
    "pending repeats": dose(0, ADDL=5, II=2) + seen(1, 3) + dose(5, SS=1, II=4) + seen(6.5, 9, 12),
    "morning and evening": dose(0, SS=1, II=8) + dose(4, SS=2, II=8, AMT=50.0) + seen(4, 5, 13),
    "split between routes": dose(0, SS=1, II=6) + dose(0, SS=2, II=6, CMT=3) + seen(0) + LATER,
    "added first": dose(0, SS=2, II=6) + seen(0) + LATER,
    "added overlapping infusions": dose(0, RATE=9)
    + dose(0.25, CMT=3, SS=2, II=2, RATE=20)
    + dose(0.4, SS=2, II=3, RATE=-2)
    + LATER,
    "trough first": seen(0, trough=True) + dose(0, SS=1, II=6) + seen(0) + LATER,
    "only a trough": seen(0, trough=True) + dose(0, SS=1, II=6, CMT=3),
    "trough at a later visit": dose(0) + seen(1) + seen(9, trough=True) + dose(9, SS=1, II=3),
    "trough of an addition": dose(0) + seen(4, trough=True) + dose(4, SS=2, II=3) + seen(4, 6),
    "shortened infusion": dose(0, CMT=2, RATE=25) + LATER,
    "lengthened modelled rate": dose(0, RATE=-1, **FED) + LATER,
    "modelled duration is kept": dose(0, CMT=2, RATE=-2) + LATER,
    "lengthened past the interval": dose(0, SS=1, II=4, RATE=25, **FED) + LATER,
    "fed, then fasted": dose(0, **FED) + seen(0.5, 1, 2) + dose(3, CMT=2) + seen(3.5, 7),
}
SCENARIOS = {"one": INTRAVENOUS, "two": INTRAVENOUS | DELAYED | OVERRUNNING | COMBINED}


def both_ways(model, data, *, double=True):
    """The first state at the measurements by collocation, and a draw, by the adaptive solver."""

    def run():
        law = handlers.trace(model).get_trace(data)["y"]["fn"]
        path = law.path.space.natural(law.by_subject(law.observed).path)
        return path[..., 0].ravel()[law.gridded.cells], law.sample(jax.random.key(0))

    with jax.enable_x64(double):
        return jax.device_get(jax.jit(run)())


def compartment_model(matrix, data):
    states = [mp.State(name, initial=0.0) for name in STATES[: len(matrix)]]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        shared=None,
        local=None,
        mean=lambda x, p: p.speed * matrix @ x,
        params={"speed": 1.0},
    )
    path = mp.iwp_trajectory("x", data, states=states, doses=ROUTES, steps=40)
    path = mp.collocation("ode", path, field)
    mp.observe("y", path, data, output=lambda x, p: x[0] / VOLUME, error=mp.Additive(1e-9))


@cache
def outcome(compartments):
    data = study(MATRICES[compartments], SCENARIOS[compartments])
    amounts, draw = both_ways(partial(compartment_model, MATRICES[compartments]), data)
    return data, amounts / VOLUME, draw


@pytest.mark.parametrize(
    ("compartments", "scenario"),
    [(key, name) for key in SCENARIOS for name in SCENARIOS[key]],
)
def test_doses(compartments, scenario):
    data, collocated, drawn = outcome(compartments)
    own = data.observations.subject == data.subjects.index(scenario)
    assert own.sum() == sum(row["EVID"] == 0 for row in SCENARIOS[compartments][scenario])
    assert_allclose(collocated[own], data.observations.value[own], rtol=1e-3, atol=1e-7)
    assert_allclose(drawn[own], data.observations.value[own], rtol=1e-3, atol=1e-7)


@st.composite
def histories(draw):
    """Up to four doses of any kind. Samples fall between the times at which any can arrive."""
    rows = []
    for time in sorted(draw(st.lists(st.integers(0, 16), min_size=1, max_size=4))):
        route, steady = draw(st.integers(1, 3)), draw(st.sampled_from([0, 1, 2]))
        rate = draw(st.sampled_from([0, 7, 40, 200] + [-1, -2] * (route < 3)))
        endless = steady and rate not in (0, -2) and draw(st.integers(0, 3)) == 0
        repeated = {"II": draw(st.sampled_from([0.7, 2, 6])), "ADDL": draw(st.integers(0, 3))}
        kind = {"CMT": route, "SS": steady, "RATE": rate, "FED": draw(st.integers(0, 1))}
        rows += dose(time / 2, **kind, **({"AMT": 0} if endless else repeated))
    # Repeats take the inputs of their own time, which the closed form does not follow.
    if any(row["CMT"] == 2 and row.get("ADDL") for row in rows):
        rows = [row | {"FED": rows[0]["FED"]} for row in rows]
    times = draw(st.lists(st.integers(0, 28), min_size=1, max_size=6, unique=True))
    rows += seen(*(time / 2 + 0.013 for time in times), FED=rows[0]["FED"])
    return sorted(rows, key=lambda row: row["TIME"])


@cache
def solver_of_any_history():
    """One compiled function of a subject's padded grid, on the scales of the fixed scenarios."""
    data = study(MATRICES["two"], SCENARIOS["two"])
    law = handlers.trace(compartment_model).get_trace(MATRICES["two"], data)["y"]["fn"]
    own = jax.tree.map(lambda column: column[0], law.coefficients)

    @jax.jit
    def solve(record):
        drawn = free_run(law.system, own, record.schedule, jnp.zeros((1024, 2, 3)))
        collocated = marginal.iterate(law.system, own, record, 0 * drawn, 2).path
        return law.path.space.natural(jnp.stack([drawn, collocated]))[..., 0] / VOLUME

    def at_samples(new):
        new, scaling = conform(new, data), law.path.study.scaling
        nodes = fitting_grid(new, scaling, law.path.grid_options)
        assert len(nodes) <= 1024
        place = padding.slots(padding.bounds(nodes, 1), np.zeros(1, int), 1024)
        record = jax.tree.map(lambda x: x[0], padding.padded_record(nodes, place, new, scaling, 8))
        return np.asarray(solve(record))[:, np.flatnonzero(nodes["cell"][:, 0] >= 0)]

    return at_samples


@pytest.mark.slow
@settings(max_examples=200)
@given(histories())
def test_random_histories(rows):
    data = study(MATRICES["two"], {"one": rows})
    with jax.enable_x64(True):
        for made in solver_of_any_history()(data):
            assert_allclose(made, data.observations.value, rtol=1e-3, atol=2e-3)


def test_inputs_hold_until_they_change_and_time_is_in_the_datas_units():
    times, supply = np.array([100.0, 102, 103, 107, 110]), np.array([1.0, 4, 4, 0.5, 9])
    table = pd.DataFrame({"id": 1, "time": times, "supply": supply, "level": np.arange(5.0)})
    data = mp.read_data(table, outputs="level", inputs="supply")
    states = [mp.State("level", initial=2.0)]

    def mean(x, p):
        return p.supply - 0.5 * x + jnp.exp(-0.5 * (p.t - 100))

    def model(data):
        field = mp.hierarchical_field("f", data, states=states, shared=None, local=None, mean=mean)
        path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
        mp.observe("y", path, data, error=mp.Additive(1e-9))

    age = times - 100
    steps = 2 * (1 - np.exp(-0.5 * np.maximum(age[:, None] - age, 0))) @ np.diff(supply, prepend=0)
    for made in both_ways(model, data):
        assert_allclose(made, (2 + age) * np.exp(-0.5 * age) + steps, rtol=1e-3)


@pytest.mark.slow
def test_the_chains_columns_are_derivatives_in_lag_rate_duration_and_the_rest(x64):
    data = study(MATRICES["two"], DELAYED)

    @jax.jit
    def moved(shift):
        law = handlers.trace(compartment_model).get_trace(MATRICES["two"], data)["y"]["fn"]

        def one(own, record):
            def newton(path, _):
                model = linearise(law.system, own._replace(params=own.params + shift), record, path)
                columns = restore(kalman.recur(*model.chain[:2]), model.order)
                return path + columns[..., -1], columns[..., :-1]

            path, columns = jax.lax.scan(newton, jnp.zeros((len(record[0].time), 3)), length=3)
            return jnp.c_[path[:, :1], columns[-1, :, 0]]

        whole = jax.vmap(one)(law.coefficients, law.gridded.record)
        return whole.reshape(-1, 1 + len(shift))[law.gridded.cells]

    # Three starts, the speed, and three numbers for one route and two for the other. The shift
    # keeps a delayed dose from falling on a node, where the path has a kink.
    base = np.full(9, 1e-3)
    columns = np.asarray(moved(base))[:, 1:]
    assert np.abs(columns).max(0).all()
    for index, step in enumerate(1e-6 * np.eye(9)):
        difference = (moved(base + step) - moved(base - step))[:, 0] / 2e-6
        assert_allclose(columns[:, index], difference, atol=1e-7, rtol=2e-5)


@pytest.mark.slow
def test_steady_state_in_float32_beside_a_state_that_never_moves():
    matrix = np.diag([-0.25, 0.0])
    chosen = ("bolus", "steady state", "infusion of whole intervals", "morning and evening")
    data = study(matrix, {name: SCENARIOS["two"][name] for name in chosen})
    amounts, draw = both_ways(partial(compartment_model, matrix), data, double=False)
    assert_allclose(amounts / VOLUME, data.observations.value, rtol=1e-3)
    assert_allclose(draw, data.observations.value, rtol=1e-3)


@pytest.mark.slow
def test_a_baseline_is_counted_once_and_a_growing_state_keeps_its_start():
    rows = dose(0, SS=1, II=6) + seen(1) + dose(2, SS=2, II=2, RATE=20) + seen(2, 3, 9)
    drug = study(MATRICES["one"], {"one": rows})
    states = [mp.State("central", initial=7.0), mp.State("size", initial=3.0, positive=True)]

    def model(data):
        field = mp.hierarchical_field(
            "f",
            data,
            states=states,
            shared=None,
            local=None,
            mean=lambda x, p: [0.25 * (40 - x[0]), 0.1 * x[1]],
        )
        path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
        mp.observe("y", path, data, output=lambda x, p: x[0] + x[1], error=mp.Additive(1e-9))

    amounts, with_size = both_ways(model, drug)
    truth = VOLUME * drug.observations.value + 40
    assert_allclose(amounts, truth, rtol=1e-3)
    assert_allclose(with_size - truth, 3 * np.exp(0.1 * drug.observations.time), rtol=1e-2)
