import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from truths import Decay, decay_model

from megpode_ppl.cli import main

STUDY = Decay()
MODEL = "from truths import decay_model as model\n"
COLUMNS = ["subject", "time", "output", "mean", "sd", "pred_sd", "lower", "upper"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    STUDY.table.replace({"id": {"s0": "=1+1", "s1": "007"}}).to_csv(
        folder / "study.csv", index=False
    )
    (folder / "model.py").write_text(MODEL)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["fit", "study.csv", "--model", "model.py", "--out", "fit.nc"]) == 0
        yield folder


def predict(*more):
    assert main(["predict", "fit.nc", "--model", "model.py", "--out", "out.csv", *more]) == 0
    return pd.read_csv("out.csv", dtype={"subject": str})


def test_predictions_are_a_tidy_table_with_labels_as_text(folder):
    table = predict("--times", "1,2:5:3")
    assert list(table) == COLUMNS and list(table.subject.unique()[:2]) == ["'=1+1", "007"]
    np.testing.assert_allclose(table["mean"], STUDY.at([1, 2, 5]).ravel(), atol=0.1)


def test_the_population_and_new_subjects(folder):
    typical, spread = (
        predict("--times", "2", "--population"),
        predict("--times", "2", "--simulate", "256"),
    )
    assert list(typical.subject) == ["population"] and spread.sd[0] > 2 * typical.sd[0]
    new = Decay(seed=3)
    new.table.to_csv("new.csv", index=False)
    np.testing.assert_allclose(
        predict("--times", "5", "--data", "new.csv")["mean"], new.at([5]).ravel(), atol=0.1
    )


def test_a_saved_fit_opens_in_arviz_with_the_parameter_by_name(folder):
    import arviz

    assert float(arviz.from_netcdf("fit.nc").posterior["k"].mean()) == pytest.approx(0.4, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "bad.csv"], "oops"),
        (["fit", "absent.csv"], "absent.csv"),
        (["fit", "study.csv", "--error", "wild"], "Unknown error model"),
        (["fit", "study.csv", "--model", "broken.py"], "broken.py, line 2: NameError"),
        (["predict", "fit.nc", "--times", "1"], "--model"),
        (["predict", "study.csv", "--times", "1"], "not a saved fit"),
        (["predict", "fit.nc", "--model", "model.py", "--times", "1e12"], "limits"),
        (["predict", "fit.nc", "--times", "1", "--population", "--occasion", "2"], "--occasion"),
        (["predict", "fit.nc", "--times", "1", "--lloq", "2"], "--lloq would say how to read"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_output_whole(folder, capsys, arguments, message):
    (folder / "bad.csv").write_text("id,time,y\n1,0,1\n1,1,oops\n1,2,3\n2,0,1\n2,1,2\n")
    (folder / "broken.py").write_text("def model(data):\n    undefined\n")
    (folder / "kept").write_text("earlier")
    assert main([*arguments, "--out", "kept"]) == 2
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error
    assert (folder / "kept").read_text() == "earlier"


def test_a_model_file_imports_the_file_beside_it(folder, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (models := folder / "models").mkdir()
    (models / "neighbour.py").write_text(MODEL)
    (models / "main.py").write_text("from neighbour import model\n")
    table = predict("--times", "2", "--model", "models/main.py")
    np.testing.assert_allclose(table["mean"], STUDY.at([2]).ravel(), atol=0.1)


def test_a_terminal_is_told_of_the_waits_before_and_after_the_fit(folder, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["fit", "study.csv", "--model", "model.py", "--out", "again.nc"]) == 0
    shown = capsys.readouterr().err
    stages = [shown.index(stage) for stage in ("starting: ", "fitting: ", "saving: ")]
    assert stages == sorted(stages)


def test_an_input_is_never_the_output(folder, capsys):
    assert main(["fit", "study.csv", "--out", "study.csv"]) == 2
    assert "also an input" in capsys.readouterr().err


def test_an_edited_model_is_not_mistaken_for_the_fitted_one(folder, capsys):
    import inspect

    source = (
        inspect.getsource(decay_model)
        .replace("-p.k * x", "-p.k * x**2")
        .replace("decay_model", "model")
    )
    (folder / "edited.py").write_text(f"from truths import dist, mp\n{source}")
    assert (
        main(["predict", "fit.nc", "--model", "edited.py", "--times", "1", "--out", "out.csv"]) == 2
    )
    assert "equations give other values" in capsys.readouterr().err


def test_check_counts_without_importing_jax(folder):
    code = (
        "import sys; from megpode_ppl.cli import main; main(['check', 'study.csv', '--json']); "
        "assert not {'jax', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, timeout=120
    )
    counted = json.loads(done.stdout)
    assert [counted[key] for key in ("subjects", "observations", "doses", "outputs")] == [
        12,
        96,
        0,
        ["y"],
    ]


@pytest.mark.slow
def test_the_demo_finds_a_depot_and_draws_it(folder, capsys):
    assert main(["demo", "--out", "demo.png"]) == 0
    assert "depot" in capsys.readouterr().out
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
