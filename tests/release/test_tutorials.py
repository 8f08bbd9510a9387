"""Each tutorial runs, draws its plots, and finds what its text says that it finds."""

from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
# `make docs` takes them from here, and need not run them again.
BUILT = Path(__file__).parents[2] / "build" / "tutorials"
CLAIMS = {
    "1": """
assert fit.converged and error < 0.05 and 0.88 < inside.mean()
""",
    "2": """
assert found["correction"] == "factors" and "slows" in found["finding"]
law = equations.laws.set_index("constant").loc["K"]
assert law["law"] == "Michaelis-Menten" and law["lower"] < 4 < law["upper"]
estimates = repaired.parameters()["estimate"]
assert repaired.converged and estimates["K"] == pytest.approx(4, rel=0.1)
assert repaired.log_marginal > fit.log_marginal - 5
""",
    "3": """
ratio = many.sel(state="prey").mean() / few.sel(state="prey").mean()
assert ratio["trajectory_population"] < 0.6 < ratio["trajectory_local"]
variation = diagnostics.between_subject_variation(larger)
assert (variation.path_sd > 3 * variation.uncertainty_sd).all()
""",
    "4": """
assert check.agrees, str(check)
""",
    "5": """
low, divided, daily = chances.loc["this patient"]
assert divided > 2 * max(low, daily) and divided > chances.loc["any new patient"].max()
assert after["sd"].mean() < before["sd"].mean()
""",
    "6": """
last = effect.sel(time=12).squeeze()
assert last["lower"] < -12 < last["upper"] < 0 and last["probability"] < 0.01
""",
    "7": """
assert found.selected == [("CL", "WGT"), ("V", "WGT")]
assert spread["estimate"][["CL.WGT", "V.WGT"]].tolist() == pytest.approx([1, 1], abs=0.25)
assert (final.parameters()["between_sd"] / base.parameters()["between_sd"]).max() < 0.65
assert (spread["bootstrap_sd"] / spread["se"])[["CL", "V"]].between(0.6, 1.5).all()
assert after["amount"].item() < 0.92 * before["amount"].item()
assert after["probability"].item() > 0.8
""",
}


def test_the_tutorials_are_stored_without_outputs():
    assert [path.name[0] for path in NOTEBOOKS] == list(CLAIMS)
    for path in NOTEBOOKS:
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells), path.name


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_its_claims_hold(path, tmp_path, monkeypatch):
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    # Kernels that the user has installed might belong to another Python.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell("import pytest" + CLAIMS[path.name[0]]))
    NotebookClient(notebook, timeout=800, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    plots = sum("plt.show()" in cell.source for cell in notebook.cells)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == plots > 0
    assert not any("FitWarning" in output.get("text", "") for output in outputs)

    del notebook.cells[-1]
    BUILT.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, BUILT / path.name)
