"""A tiny benchmark through the command line."""

import numpy as np
import pytest

from inference.benchmark.__main__ import main
from inference.benchmark.store import Store, as_frame

pytestmark = pytest.mark.slow


def test_a_run_is_stored_resumed_and_reported(tmp_path, capsys):
    methods = ["joint", "coda", "me_node", "gp_ode", "saem"]
    tiny = "--seeds 1 --subjects 6 --effort 0.1"
    run = f"run --systems lv --designs gap {tiny} --methods".split()
    run += [*methods, "--results", str(scores := tmp_path / "scores.csv")]
    main(run)
    frame = as_frame(Store(scores).load()).set_index("method")
    assert sorted(frame.index) == sorted(methods)
    assert np.isfinite(frame[["population_rmse", "nlpd", "crps", "seconds"]]).all(axis=None)
    assert (frame["rmse"] < 0.5).all()
    assert frame.loc["saem", "rmse"] < 0.05

    capsys.readouterr()
    main(run)
    assert not capsys.readouterr().out

    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- ranks -->\nstale\n<!-- end -->\nAfter")
    main(["report", "--results", str(scores), "--page", str(page)])
    text = page.read_text()
    assert "| Gap | Population RMSE |" in text and "stale" not in text and text.endswith("After")
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_an_ablation_is_run_and_tabulated(tmp_path, capsys):
    run = ["run", "--ablations", "observed_fraction", "--methods", "saem", "--seeds", "1"]
    main([*run, "--results", str(scores := tmp_path / "scores.csv")])
    main(["report", "--results", str(scores)])
    assert "| observed_fraction (saem, lv, forecast) | 100% |" in capsys.readouterr().out
    frame = as_frame(Store(scores).load()).pivot(index="observed", columns="task", values="rmse")
    assert frame.loc[1.0].max() < 0.05
    assert frame.loc[1.0, "forecast"] < frame.loc[0.25, "forecast"]
    assert (tmp_path / "benchmark-ablations.png").exists()


def test_the_examples_are_drawn_and_their_fits_scored(tmp_path):
    main(["examples", "--methods", "saem", "--results", str(scores := tmp_path / "scores.csv")])
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {"benchmark-systems", "benchmark-misspecified"}
    assert set(as_frame(Store(scores).load())["system"]) == {"fhn_misspecified"}
