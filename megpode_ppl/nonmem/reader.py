"""`read_nonmem`: a control stream as a study and a model."""

import linecache
import os
import re
from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from ..data.population import DataError, PopulationData
from ..primitives.sites import ModelError
from .estimates import Estimates, read_blocks, read_thetas
from .formulas import TooLarge
from .outputs import Output, find_outputs
from .program import Program, run_stream
from .records import MOST_BYTES, PASSED_OVER, Record, lines_of, options, split_records
from .source import write_source
from .study import align_clocks, make_study, settle_starts
from .table import read_table

_SAMPLING = ("IMP", "SAEM", "BAYES", "NUTS", "DIRECT")


class Imported(NamedTuple):
    """`remarks` list what was passed over, and `table` is the file that the data came from."""

    data: PopulationData
    source: str
    remarks: list[str]
    table: Path


def _method(
    records: list[Record], program: Program, outputs: list[Output]
) -> tuple[str, list[str]]:
    """How effects are integrated out; and a warning if NONMEM's objective is another than ours."""
    given = list(options(lines_of(records, "ESTIMATION")))
    methods = [each.value.upper() for each in given if each.means("METHOD")]
    last = methods[-1] if methods else "0"
    if last.startswith(_SAMPLING):
        return "auto", []
    sds = (each.formulas[1] for each in outputs if each.kind == "normal")
    interacts = any(leaf.startswith(("ETA(", "A(")) for leaf in program.code.leaves(*sds))
    switches = [o.means("INTERACTION") for o in given if o.means("INTERACTION", "NOINTERACTION")]
    asked = None
    if given and last.startswith(("0", "ZERO")):
        asked = "the first-order method"
    elif given and interacts and not (switches[-1:] == [True] or last.startswith("ITS")):
        asked = "no INTERACTION"
    text = f"$ESTIMATION asks for {asked}. This is FOCE with interaction, whose objective differs."
    return "laplace", [text] * bool(asked)


def _existing(path: str | os.PathLike) -> Path:
    if not (found := Path(path).expanduser()).is_file():
        raise DataError(f"There is no file {path}.")
    return found


def is_stream(path: str | os.PathLike) -> bool:
    """Whether a file begins with a record, after any comments."""
    if not (found := Path(path).expanduser()).is_file():
        return False
    with found.open(encoding="utf-8-sig", errors="replace") as file:
        return bool(re.match(r"(\s|;.*+)*+\$[A-Za-z]{2}", file.read(MOST_BYTES)))


def translate(
    path: str | os.PathLike, *, estimates: str | os.PathLike | None = None, gp: bool = False
) -> Imported:
    if (path := _existing(path)).stat().st_size > MOST_BYTES:
        raise ModelError(f"{path} has over {MOST_BYTES:,} bytes, the limit for a control stream.")
    records = split_records(path.read_text("utf-8-sig", errors="replace"))
    for name in (each for each in ("INPUT", "DATA") if not lines_of(records, each)):
        raise ModelError(f"{path} has no ${name}.")
    values = Estimates(read_thetas(records), *(read_blocks(records, n) for n in ("OMEGA", "SIGMA")))
    values = values if estimates is None else values.held_at(_existing(estimates))
    table = read_table(records, path.parent)
    program = run_stream(records, table, values)
    if not program.observed.any():
        raise DataError(f"{table.path} holds no observation record.")
    try:
        settle_starts(program)
        shifted, outputs = align_clocks(program), find_outputs(program)
        integration, warnings = _method(records, program, outputs)
        passed = [
            each.lines[0] for each in records if each.name in PASSED_OVER
        ] + program.code.passed
        remarks = [
            f"Problem: {line.text[:200]}" for line in lines_of(records, "PROBLEM")[:1] if line.text
        ]
        remarks += [f"Passed over: ${line.record}, line {line.number}" for line in passed]
        remarks += ["Times count from each subject's first record."] * shifted + warnings
        source = write_source(program, outputs, remarks, gp=gp, integration=integration)
    except TooLarge as error:
        raise ModelError(f"{path} is too large to translate: {error}") from None
    data = make_study(program, outputs)
    return Imported(
        replace(data, warnings=(*data.warnings, *warnings)), source, remarks, table.path
    )


def model_from(source: str) -> Callable:
    """Its lines are kept where a traceback and `inspect.getsource` look for them."""
    name = f"<stream {sha256(source.encode()).hexdigest()[:8]}>"
    namespace: dict[str, Callable] = {}
    linecache.cache[name] = (len(source), None, source.splitlines(True), name)
    exec(compile(source, name, "exec"), namespace)
    return namespace["model"]


def read_nonmem(
    path: str | os.PathLike, *, estimates: str | os.PathLike | None = None, gp: bool = False
) -> tuple[PopulationData, Callable]:
    """The data and the model of a NONMEM control stream, as `fit` takes them.

    The model is that of the Python file which `megpode import` writes. What cannot be translated
    raises a `ModelError` that names its record and line.

    Args:
        estimates: an .ext file, at whose final estimates the population's values are held.
        gp: look for what the equations miss, as `ode(..., gp="auto")` does.
    """
    found = translate(path, estimates=estimates, gp=gp)
    return found.data, model_from(found.source)
