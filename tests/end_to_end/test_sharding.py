"""Two real processes on loopback give the answer of one."""

import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest
from truths import Decay, decay_model

import megpode_ppl as mp
from megpode_ppl.data.transfer import joined

SCRIPT = str(Path(__file__).with_name("sharded_fit.py"))


@pytest.fixture(scope="module")
def alone():
    return run_path(SCRIPT)["results"](slice(None), sharded=False)


def run_together(*commands):
    with ExitStack() as stack:
        started = [subprocess.Popen([sys.executable, SCRIPT, *map(str, c)]) for c in commands]
        for process in started:
            stack.callback(process.kill)
        assert [process.wait(timeout=400) for process in started] == [0] * len(started)
    return [np.load(command[0]) for command in commands]


def assert_same(got, expected):
    for name in ("mean", "sd", "losses"):
        np.testing.assert_allclose(got[name], expected[name], rtol=1e-6)


@pytest.mark.slow
def test_two_processes_that_each_read_their_own_subjects(alone, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    for got in run_together(*((tmp_path / f"{n}.npz", 2, port, n) for n in range(2))):
        assert_same(got, alone)


def test_parts_join_to_the_whole_unless_they_clash():
    data = mp.theophylline()
    first, second = data.select(data.subjects[:5]), data.select(data.subjects[5:])
    whole = joined([first, second])
    assert whole.subjects == data.subjects
    for table in ("observations", "doses", "occasions", "attributes"):
        np.testing.assert_equal(getattr(whole, table), getattr(data, table))
    with pytest.raises(mp.DataError, match="is in 2 parts"):
        joined([first, data])
    with pytest.raises(mp.DataError, match="outputs"):
        joined([first, mp.read_data(Decay().table)])


def test_the_published_method_is_not_sharded():
    with pytest.raises(mp.ModelError, match="joint"):
        mp.CoordinateAscent(decay_model, "mean_field", sharded=True)
