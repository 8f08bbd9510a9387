"""Ctrl-C and a lack of memory end the command as the manual says."""

import subprocess
import sys

import pytest
from truths import Decay

from megpode_ppl.cli import main

INTERRUPTING = """
import os, signal, sys

class Finder:
    def find_spec(self, name, *rest):
        if name == sys.argv[1]:
            try:
                os.kill(os.getpid(), signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as a compiled extension would") from None

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from megpode_ppl.cli import main
sys.exit(main(["report", "fit.nc", "--out", "report.html"]))
"""


@pytest.mark.parametrize("library", ["numpy", "jax"])
def test_ctrl_c_while_a_library_loads(library):
    command = [sys.executable, "-c", INTERRUPTING, library]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (130, "megpode: interrupted\n")


@pytest.mark.parametrize("library", ["numpy", "jax.numpy"])
def test_memory_that_is_refused(library, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Decay().table.to_csv("study.csv", index=False)
    (tmp_path / "model.py").write_text(f"import {library} as xp\nxp.ones(2**48).sum().item()\n")
    assert main(["fit", "study.csv", "--model", "model.py", "--out", "fit.nc"]) == 1
    assert capsys.readouterr().err.startswith("megpode: out of memory")
