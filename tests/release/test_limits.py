"""Input past a limit is refused by a process that has little memory and little time."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from data.formats.test_transport import transport

from megpode_ppl.data.limits import LIMITS
from megpode_ppl.data.times import MOST_TIMES

TESTS = Path(__file__).parent.parent
CAPS = """
import os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its buffers count against the cap, one per core
resource.setrlimit(resource.RLIMIT_DATA, ({megabytes} << 20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
"""
CHECK = """
from megpode_ppl.cli import main
assert all(main(["check", path]) == 2 for path in sys.argv[1:])
"""
ASK = """
sys.path.insert(0, sys.argv[1])
import numpy as np, pandas as pd, megpode_ppl as mp
from release.format1 import make

fit = mp.load(make.FOLDER / "classical.nc", make.classical)
table = lambda time, **more: pd.DataFrame({"id": 1, "time": time, "y": np.sin(time), **more})
silently = lambda table: mp.fit(table, progress_bar=False)
for request in sys.argv[2:]:
    try:
        eval(request)
    except (mp.DataError, mp.ModelError) as error:
        print(error, file=sys.stderr)
    else:
        sys.exit(f"accepted: {request}")
"""
REQUESTS = {
    "fit.predict([1e12])": "limit",
    "fit.predict([-1e12])": "limit",
    "fit.predict(np.linspace(0, 4, 10_000), draws=100_000)": "50,000,000",
    "fit.predict_population([1e12])": "limit",
    "fit.predict(np.arange(10_001))": "10,000 times",
    "fit.predict([1], doses={'time': 0, 'amt': 1, 'addl': 1e9, 'ii': 1})": "limit",
    "fit.predict([5], doses={'time': 4, 'amt': 1, 'addl': 200_000, 'ii': 1e-6})": "limit",
    "fit.simulate([1], 10**9)": "at most",
    "fit.adapt(table([0, 1, 1e12], amt=[1, None, None]))": "limit",
    "silently(table(np.arange(150_000.0)))": "limit",
    "silently(table([0, 1, 2], **{f'y{n}': [n, 0.5, 2] for n in range(12)}))": "12 states",
}


def refusals(code, arguments, megabytes):
    command = [sys.executable, "-c", CAPS.format(megabytes=megabytes) + code, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stderr.splitlines()


def workbook(path, pieces):
    """A real workbook, whose sheet holds these pieces of XML."""
    openpyxl.Workbook().save(blank := path.with_name("blank.xlsx"))
    sheet = "xl/worksheets/sheet1.xml"
    with (
        zipfile.ZipFile(blank) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in set(old.namelist()) - {sheet}:
            new.writestr(name, old.read(name))
        with new.open(sheet, "w") as page:
            page.write(old.read(sheet).split(b">")[0] + b"><sheetData>")
            page.writelines(pieces)
            page.write(b"</sheetData></worksheet>")


@pytest.mark.slow
def test_tables_past_each_limit(tmp_path):
    with (tmp_path / "bytes").open("wb") as sparse:
        sparse.truncate(10**10)
    wide = ",".join(["id", "time", *(f"y{n}" for n in range(998))])
    texts = {
        "rows": "id,time,y\n" + "1,0,1\n" * (LIMITS["rows"] + 1),
        "columns": f"{wide},z\n" + "1," * 1000 + "1\n",
        "cells": f"{wide}\n" + ("1," * 999 + "1\n") * (LIMITS["cells"] // 1000 + 1),
        "subjects": "id,time,y\n" + "".join(f"{n},0,1\n" for n in range(LIMITS["subjects"] + 1)),
        "doses": "id,time,amt,addl,ii,dv\n1,0,5,1000000000,1,.\n1,1,.,.,.,2\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    workbook(tmp_path / "unpacked", [b" " * 10**6] * 300)
    workbook(tmp_path / "far-rows", [b'<row r="1000000000"><c><v>1</v></c></row>'])
    (tmp_path / "sas-rows").write_bytes(transport({"ID": ["a"]}) + b"a" * 96_000_000)
    names = ["bytes", *texts, "unpacked", "far-rows", "sas-rows"]
    messages = refusals(CHECK, [tmp_path / name for name in names], 1000)
    for name, message in zip(names, messages, strict=True):
        assert name.split("-")[-1] in message and "limit" in message


@pytest.mark.slow
def test_requests_past_each_limit():
    messages = refusals(ASK, [TESTS, *REQUESTS], 4000)
    for (request, expected), message in zip(REQUESTS.items(), messages, strict=True):
        assert expected in message, request


def test_the_manual_states_the_limits_in_force():
    from megpode_ppl.auto import default
    from megpode_ppl.design import covariates, node_table
    from megpode_ppl.predict import plans, projection, simulation
    from megpode_ppl.primitives import states

    page = (TESTS.parent / "docs" / "limits.md").read_text().split("## Awkward studies")[0]
    stated = dict(re.findall(r"^\| (.+?) \| ([\d,]+) \|", page, re.MULTILINE))
    in_force = {
        **{what.capitalize(): most for what, most in LIMITS.items()},
        "States": states.MOST_STATES,
        "Hidden states": default.MOST_HIDDEN,
        "Levels of a category": covariates.MOST_LEVELS,
        "Grid points of a subject": node_table.MOST_NODES,
        "Grid points of a study": node_table.MOST_NODES_IN_ALL,
        "Times": MOST_TIMES,
        "Steps of a subject's forecast": projection.MOST_FORECAST_NODES,
        "Subjects by times": plans.MOST_TARGETS,
        "Drawn steps": projection.MOST_DRAWN_STEPS,
        "Simulated values": simulation.MOST_SIMULATED,
    }
    assert {what: stated.get(what) for what in in_force} == {
        what: f"{most:,}" for what, most in in_force.items()
    }
