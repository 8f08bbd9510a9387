"""A write that fails or is killed leaves the earlier file whole, and labels stay text."""

import csv
import errno
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from release.format1 import make

import megpode_ppl as mp
from megpode_ppl.cli import commands, main

SAVED = make.FOLDER / "corrected.nc"


@contextmanager
def room_for(size):
    """The kernel then fails a write part of the way through, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def predicted(subjects, outputs=("y",)):
    ones = (("subject", "time", "output"), -np.ones((len(subjects), 1, len(outputs))))
    coords = {"subject": list(subjects), "time": [1.0], "output": list(outputs)}
    return xr.Dataset(dict.fromkeys(["mean", "sd", "pred_sd", "lower", "upper"], ones), coords)


def write_predictions(predicted, path):
    commands.write_table(commands._rows(predicted, commands._COLUMNS), path)


def assert_survives_a_full_disk(target, write):
    earlier = target.read_bytes()
    with pytest.raises(OSError, match=f"{target.name}.*unchanged") as caught, room_for(100):
        write(target)
    assert caught.value.errno == errno.EFBIG
    assert target.read_bytes() == earlier and list(target.parent.iterdir()) == [target]


@pytest.fixture
def target(tmp_path):
    (target := tmp_path / "result").write_text("earlier")
    return target


def test_a_full_disk_while_saving(target, monkeypatch):
    monkeypatch.setattr("megpode_ppl.storage.netcdf.groups", lambda *_: {})
    fit = mp.load(SAVED, make.corrected)
    assert_survives_a_full_disk(target, fit.save)


def test_a_full_disk_while_writing_predictions(target):
    table = predicted("abcdefghij")
    assert_survives_a_full_disk(target, lambda path: write_predictions(table, path))


@pytest.mark.slow
def test_a_full_disk_while_writing_a_report(target):
    fit = mp.load(SAVED, make.corrected)
    mp.diagnostics.write_report(fit, target)
    assert_survives_a_full_disk(target, lambda path: mp.diagnostics.write_report(fit, path))


@pytest.mark.slow
def test_a_full_disk_while_writing_a_checkpoint(tmp_path):
    def run(path, steps=2):
        ascent = mp.CoordinateAscent(make.corrected)
        ascent.run(0, steps, make.decay(), progress_bar=False, checkpoint=path)

    run(target := tmp_path / "progress", 1)
    assert_survives_a_full_disk(target, run)


KILLED = """
import resource, signal, sys
from megpode_ppl.files import replacing

signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
with replacing(sys.argv[1]) as temporary:
    temporary.write_bytes(bytes(100_000))
"""


def test_a_kill_in_the_middle_of_a_write(target):
    """Every writer goes through `replacing`, as the full disks above show."""
    done = subprocess.run([sys.executable, "-c", KILLED, target], timeout=120)
    assert done.returncode == -signal.SIGXFSZ and target.read_text() == "earlier"
    assert [part.stat().st_size for part in target.parent.glob(".result.*")] == [1000]


def test_a_missing_folder_is_reported_before_any_fitting(tmp_path, capsys):
    assert main(["fit", "absent.csv", "--out", str(tmp_path / "absent" / "fit.nc")]) == 2
    assert "does not exist" in capsys.readouterr().err


def rows_of(table, path):
    write_predictions(table, path)
    with path.open(newline="") as file:
        return list(csv.reader(file))[1:]


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-1+1", "@SUM(1)", " =1+1", "\t=1", "\r=1"])
def test_a_formula_stays_text_as_subject_and_as_output(target, label):
    [row] = rows_of(predicted([label], [label]), target)
    assert row[:4] == [f"'{label}", "1.0", f"'{label}", "-1.0"]


@pytest.mark.parametrize("label", ["007", "-3", "a=b", "a,=1+1", 'a",=1', "a\n=1+1", "a\r=1+1"])
def test_other_labels_are_unchanged_and_keep_to_one_cell(target, label):
    [row] = rows_of(predicted([label]), target)
    assert row[:3] == [label, "1.0", "y"]


def test_a_reader_that_has_gone_is_no_error_to_report(tmp_path):
    (table := tmp_path / "study.csv").write_text("id,time,y\n1,0,1\n1,1,2\n")
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "megpode_ppl", "check", table]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, timeout=120)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
