import numpy as np
import pytest
from scipy.linalg import expm

from megpode_ppl.data import DataError, read_data, simulate_study, theophylline
from megpode_ppl.data.examples.systems import SYSTEMS


def test_theophylline_is_dosed_in_mg_before_the_first_sample():
    data = theophylline()
    assert (data.num_subjects, len(data.observations.time), data.outputs) == (12, 132, ("conc",))
    assert (data.units["time"], data.units["conc"], data.warnings) == ("h", "mg/L", ())
    assert data.doses.amount[0] == pytest.approx(4.02 * data.attributes["Wt"][0])
    assert (data.doses.order < data.observations.order[data.observations.time == 0]).all()


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_system_reads_back_with_its_states_as_outputs(system):
    study = simulate_study(system, subjects=3, samples=5)
    data = read_data(study.table)
    assert (data.outputs, tuple(data.attributes)) == (study.states, study.covariates)
    assert study.truth.shape == study.measured.shape == (3, 20, len(study.states))
    assert np.abs(study.truth).max() < 5
    assert study.truth.std(axis=0).max() > 0.01
    assert study.table["time"].max() < study.times.min()


def test_population_paths_match_closed_forms():
    linear, oral = (simulate_study(name, subjects=1) for name in ("linear", "pk"))
    matrix = np.array([[-0.1, 1], [-1, -0.1]])
    expected = [expm(time * matrix) @ [1.5, 0] for time in linear.times]
    np.testing.assert_allclose(linear.population, expected, atol=1e-6)
    bateman = 3 / 1.5 / 0.75 * (np.exp(-0.25 * oral.times) - np.exp(-oral.times))
    np.testing.assert_allclose(oral.population[:, 1], bateman, atol=1e-6)


def test_samples_and_truth_lie_on_each_subjects_own_path():
    study = simulate_study("pk", subjects=101, samples=1, noise=0)
    absorption = -np.log(study.table["gut"] / 3) / study.table["time"]
    expected = 3 * np.exp(-np.outer(absorption, study.times))
    np.testing.assert_allclose(study.truth[..., 0], expected, atol=1e-5)


def test_every_subject_gets_its_own_noise_of_the_right_size():
    noisy, clean = (simulate_study("lv", noise=noise) for noise in (0.1, 0))
    sampled = (noisy.table["prey"] - clean.table["prey"]).to_numpy().reshape(30, 20)
    for noise in (sampled, noisy.measured - noisy.truth):
        assert noise.std(axis=0, ddof=1).mean() == pytest.approx(0.1, rel=0.1)


def test_the_gap_is_scored_and_never_sampled():
    study = simulate_study("linear", task="gap", seed=1)
    assert study.times[[0, -1]] == pytest.approx([3.2, 4.8])
    assert not study.table["time"].between(3.2, 4.8).any()
    assert study.table.equals(simulate_study("linear", task="gap", seed=1).table)
    assert not study.table.equals(simulate_study("linear", task="gap", seed=2).table)


def test_the_misspecified_neuron_departs_from_its_skeleton_and_still_fires():
    plain, changed = (simulate_study(name, subjects=1) for name in ("fhn", "fhn_misspecified"))
    assert np.abs(plain.population - changed.population).max() > 0.5
    assert np.ptp(changed.table["v"]) > 2


def test_an_unknown_system_lists_the_known_ones():
    with pytest.raises(DataError, match="'lv', 'vdp'"):
        simulate_study("lorenz")
