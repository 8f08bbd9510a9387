"""The line that says what a fit is doing."""

import sys
import time
from contextlib import nullcontext

import pytest
from truths import Decay, decay_model

import megpode_ppl as mp
from megpode_ppl import status
from megpode_ppl.model.mapping import once
from megpode_ppl.status import STATUS


def test_it_names_its_subject_and_says_when_it_compiles(capsys):
    with STATUS.shown(wanted=True):
        STATUS.say("backtest", "candidate 2")
        once(lambda _, x: x + 1)(None, 1.0)
    lines = [line.partition("] ")[2].strip() for line in capsys.readouterr().err.split("\r")]
    assert "candidate 2: compiling" in lines
    assert [line for line in lines if line][-1] == "candidate 2: backtest"


@pytest.mark.parametrize(("watched", "silenced"), [(True, False), (False, False), (True, True)])
def test_a_long_wait_is_shown_to_someone_who_watches(watched, silenced, capsys, monkeypatch):
    monkeypatch.setattr(status, "PATIENCE", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    expected = watched and not silenced
    with STATUS.shown(wanted=False) if silenced else nullcontext(), STATUS.waiting("predicting"):
        while expected and STATUS._bar is None:
            time.sleep(0.01)
        time.sleep(0.05)
        STATUS.count(1, 4)
    assert ("predicting: 25%" in capsys.readouterr().err) == expected and STATUS._bar is None


def test_a_fit_shows_each_stage_unless_asked_not_to(capsys):
    data = mp.read_data(Decay().table)
    mp.fit(data, decay_model)
    shown = capsys.readouterr().err
    stages = [shown.index(stage) for stage in ("reading the model", "update 1", "backtest")]
    assert stages == sorted(stages)
    mp.fit(data, decay_model, progress_bar=False)
    assert not capsys.readouterr().err
