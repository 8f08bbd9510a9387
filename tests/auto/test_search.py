"""The default's search, on studies whose truth is known."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from truths import fit, oral

import megpode_ppl as mp
from megpode_ppl.auto.search import Fitter, Space, search
from megpode_ppl.auto.space import default_space
from megpode_ppl.infer.ascent import carried_on
from megpode_ppl.infer.engine.runtime import working

pytestmark = pytest.mark.slow
HOURS = np.array([0.25, 0.5, 1, 2, 4, 7, 12, 18, 24])


def study(curves, times=HOURS, doses=(100.0,), subjects=12, noise=0.06, seed=0):
    """`curves(dose, own)` gives each output's values; `own` are three factors of a subject."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        dose = doses[subject % len(doses)]
        true = curves(dose, rng.lognormal(0, 0.2, 3))
        values = {name: y * rng.lognormal(0, noise, len(times)) for name, y in true.items()}
        given = pd.DataFrame({"time": [0.0], "amt": dose})
        rows.append(pd.concat([given, pd.DataFrame({"time": times, **values})]).assign(id=subject))
    return pd.concat(rows, ignore_index=True)


def solved(rates, start, times=HOURS):
    return solve_ivp(lambda _, x: rates(*x), (0, times[-1]), start, t_eval=times, rtol=1e-8).y


def quietly(table, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(mp.read_data(table), **options)


def searched(data, space):
    def run(model, method, some, steps):
        return mp.CoordinateAscent(model, method).run(0, steps, some, progress_bar=False)

    with working():
        return search(space, Fitter(data, run, lambda trial: carried_on(trial.result, 50), 50))


def pools(exchange):
    def curves(dose, own):
        def rates(a, b):
            return [exchange * (b / 3 - a) - 0.15 * own[0] * a, exchange * (a - b / 3)]

        return {"c": solved(rates, [dose, 0])[0] / (20 * own[1])}

    return curves


@pytest.mark.parametrize(("exchange", "expected"), [(0.0, 1), (0.6, 2)])
def test_the_evidence_picks_the_model_that_forecasts_new_subjects_best(exchange, expected):
    data = mp.read_data(study(pools(exchange)))
    start = default_space(data, mp.DefaultModel(), set()).seeds[0]
    models = [replace(start, pools=count, absorption=("bolus",)) for count in (1, 2)]
    found = searched(data, Space(models, has_optima=lambda _: False))
    assert found.model.pools == expected
    new = study(pools(exchange), subjects=60, seed=1)
    late = new[new.time > 2]["c"].to_numpy().reshape(60, -1)
    scores = {}
    for model in models:
        band = (
            quietly(study(pools(exchange)), model=model)
            .adapt(new[new.time <= 2])
            .predict(HOURS[4:])
        )
        mean, sd = (band[name].to_numpy()[..., 0] for name in ("mean", "pred_sd"))
        scores[model.pools] = -np.mean(((late - mean) / sd) ** 2 / 2 + np.log(sd))
    assert scores[expected] > scores[3 - expected] - 0.05
    assert expected == 1 or scores[2] > scores[1] + 0.5


def test_a_candidate_that_fails_stays_on_the_record_and_order_does_not_matter():
    def broken(data):
        raise mp.ModelError("No such model.")

    data = mp.read_data(study(pools(0.0)))
    start = default_space(data, mp.DefaultModel(), set()).seeds[0]
    seeds = [broken, start, replace(start, pools=1)]
    one, other = (searched(data, Space(each)) for each in (seeds, seeds[::-1]))
    assert np.isnan(one.candidates[0][1]) and one.model == other.model == seeds[2]
    assert one.candidates[1:] == other.candidates[1::-1]
    with pytest.raises(mp.ModelError, match="No such model"):
        searched(data, Space([broken]))


def with_metabolite(dose, own):
    parent, product = solved(
        lambda a, b: [-0.3 * own[0] * a, 0.3 * own[0] * a - 0.1 * b], [dose, 0]
    )
    return {"parent": parent / (20 * own[1]), "product": product / (50 * own[2])}


def test_a_metabolite_is_found_in_any_order_of_outputs_and_any_units():
    table = study(with_metabolite)
    first = quietly(table)
    turned = table[["id", "time", "amt", "product", "parent"]]
    second = quietly(turned * [1, 60, 1e3, 1e-3, 1e4])
    assert first.model.roles == second.model.roles[::-1] == ("concentration", "product")
    ours, theirs = first.predict([30.0]), second.predict([1800.0])
    np.testing.assert_allclose(theirs["mean"][..., ::-1] / [1e4, 1e-3], ours["mean"], rtol=0.03)


@pytest.mark.parametrize("sign", [-1, 1])
def test_an_unmeasured_drug_acts_with_the_sign_that_the_arms_show(sign):
    days = np.array([0.0, 1, 2, 4, 7, 10, 14, 21])

    def curves(dose, own):
        def rates(drug, y):
            return [-0.3 * drug, 0.4 * own[0] * (50 * own[1] * (1 + drug / 60) ** sign - y)]

        return {"y": solved(rates, [dose, 50 * own[1]], days)[1]}

    found = quietly(study(curves, days, doses=(0.0, 50.0, 150.0), subjects=15))
    typical = [
        found.predict_population([0.0, 4.0], doses={"time": [0], "amt": [dose]})["mean"][:, 0]
        for dose in (1e-3, 100, 400)
    ]
    start, later = np.array(typical).T
    np.testing.assert_allclose(start, 50, rtol=0.15)
    assert (sign * np.diff(later) > 3).all()


@pytest.fixture(scope="module")
def flip_flop():
    times = np.array([0.5, 1, 2, 4, 8, 16, 24, 36, 48])

    def curves(dose, own):
        return {"c": oral(times, [0], dose, 0.09 * own[0], 15 * own[1], 30 * own[2])}

    return quietly(study(curves, times))


def test_both_readings_of_flip_flop_kinetics_are_given(flip_flop):
    volume = flip_flop.parameters().loc["V"]
    assert volume["lower"] < 33 and volume["upper"] > 150
    assert "Another optimum fits as well" in flip_flop.summary()


def test_rivals_are_saved_and_follow_new_subjects(flip_flop, tmp_path):
    flip_flop.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert [share for share, _ in loaded.alternatives] == [
        share for share, _ in flip_flop.alternatives
    ]
    xr.testing.assert_allclose(loaded.predict([5.0, 60.0]), flip_flop.predict([5.0, 60.0]))
    pd.testing.assert_frame_equal(loaded.parameters(), flip_flop.parameters())
    new = loaded.adapt(
        pd.DataFrame({"id": "new", "time": [0, 4], "amt": [100, None], "c": [None, 0.4]})
    )
    assert len(new.alternatives) == len(loaded.alternatives) > 0
    assert new.predict([4.0])["mean"].item() == pytest.approx(0.4, rel=0.15)
