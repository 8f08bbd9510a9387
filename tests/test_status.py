"""The line that says what a fit is doing."""

from truths import Decay, decay_model

import megpode_ppl as mp
from megpode_ppl.infer.engine.runtime import compiled
from megpode_ppl.status import STATUS


def test_it_names_its_subject_and_says_when_it_compiles(capsys):
    with STATUS.shown(wanted=True):
        STATUS.say("backtest", "candidate 2")
        compiled(0)(lambda x: x + 1)(1.0)
    lines = [line.partition("] ")[2].strip() for line in capsys.readouterr().err.split("\r")]
    assert "candidate 2: compiling" in lines
    assert [line for line in lines if line][-1] == "candidate 2: backtest"


def test_a_fit_shows_each_stage_unless_asked_not_to(capsys):
    data = mp.read_data(Decay().table)
    mp.fit(data, decay_model)
    shown = capsys.readouterr().err
    stages = [shown.index(stage) for stage in ("reading the model", "update 1", "backtest")]
    assert stages == sorted(stages)
    mp.fit(data, decay_model, progress_bar=False)
    assert not capsys.readouterr().err
