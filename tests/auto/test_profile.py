"""What is read off a table before any fit."""

import numpy as np
import pandas as pd
import pytest
from truths import oral

import megpode_ppl as mp
from megpode_ppl.auto import profile
from megpode_ppl.design.study import view

TIMES = np.array([0, 0.5, 1, 2, 4, 8, 12, 24])
LEVEL = oral(TIMES, [0], 100, 1.0, 2.0, 20.0)


def dosed(dose=None, **outputs):
    rng, rows = np.random.default_rng(0), []
    for subject in range(6):
        values = {name: y * rng.lognormal(0, 0.03, len(TIMES)) for name, y in outputs.items()}
        samples = pd.DataFrame({"time": TIMES, **values})
        given = pd.DataFrame([{"time": 0, "amt": 100} | (dose or {})])
        rows.append(pd.concat([samples[:1], given, samples[1:]]).assign(id=subject))
    return mp.read_data(pd.concat(rows, ignore_index=True))


def test_each_output_gets_its_part():
    data = dosed(glucose=5 + LEVEL, drug=LEVEL, product=LEVEL.cumsum(), change=1 - LEVEL)
    assert profile.readings(data)[0] == ("response", "concentration", "metabolite", "signed")


def test_an_output_that_is_declared_positive_is_never_signed():
    data = dosed(drug=LEVEL, change=1 - LEVEL)
    assert profile.readings(data, positive=["change"])[0] == ("concentration", "response")


def test_a_trough_at_steady_state_is_no_baseline():
    assert profile.readings(dosed({"ss": 1, "ii": 24}, drug=3 + LEVEL)) == [("concentration",)]


def test_a_rise_after_the_dose_is_absorption_unless_it_is_the_infusion():
    falling = 5 * np.exp(-0.1 * TIMES) * (TIMES > 0)
    infused = np.minimum(TIMES, 2) * np.exp(-0.1 * TIMES)
    assert profile.delayed(dosed(c=LEVEL), 0) == [True]
    assert profile.delayed(dosed(c=falling), 0) == [False]
    assert profile.delayed(dosed({"rate": 50}, c=infused), 0) == [False]


@pytest.mark.parametrize(("logged", "knees"), [(True, {0.0}), (False, {1.0, 64.0})])
def test_the_scale_is_that_on_which_the_walk_is_even(x64, logged, knees):
    rng = np.random.default_rng(0)
    walk = rng.normal(0, 1.5, (40, 1)) + rng.normal(0, 0.2, (40, 8)).cumsum(1)
    y = np.exp(walk) if logged else walk - walk.min() + 0.1
    data = mp.read_data(
        pd.DataFrame({"id": np.repeat(range(40), 8), "time": np.tile(range(8), 40), "y": y.ravel()})
    )
    assert profile.best_knee(data, view(data).scaling, 0) in knees


def test_an_oscillation_is_resolved_and_noise_is_not():
    table = mp.simulate_study("lv").table
    noise = np.random.default_rng(0).normal(5, 1, len(table))
    assert profile.is_resolved(mp.read_data(table))
    assert not profile.is_resolved(mp.read_data(table.assign(prey=noise)))


@pytest.mark.parametrize(
    ("name", "draw", "expected"),
    [
        ("y", lambda rng: rng.integers(0, 4, 200), mp.Ordinal(range(4))),
        (
            "y",
            lambda rng: rng.binomial(7, 0.8, 200) * (rng.random(200) > 0.1),
            mp.Ordinal(range(8)),
        ),
        ("pain_score", lambda rng: rng.poisson(2, 200).clip(max=6), mp.Ordinal(range(7))),
        ("y", lambda rng: rng.poisson(2.5, 200), mp.NegativeBinomial()),
        ("count", lambda rng: rng.poisson(0.7, 200), mp.NegativeBinomial()),
    ],
)
def test_a_score_is_told_from_a_count(name, draw, expected):
    rows = {"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)}
    data = mp.read_data(pd.DataFrame(rows | {name: draw(np.random.default_rng(0))}))
    assert profile.discrete(data, 0) == expected


@pytest.mark.parametrize(("length", "expected"), [(1.4, 0), (4.5, 1), (7.8, 2), (11, 3)])
def test_a_single_output_s_turns_are_counted(length, expected):
    times = np.linspace(0, length, 33)
    rows = {
        "id": np.repeat(range(3), 33),
        "time": np.tile(times, 3),
        "y": np.tile(np.sin(times), 3),
    }
    assert profile.turns(mp.read_data(pd.DataFrame(rows))) == expected
