"""The observations as outputs, each with a likelihood of its own.

NONMEM has one Y, which its code switches by items such as CMT. Here the records that the code
treats alike make an output, and its formulas are Y's with those items fixed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .formulas import Formula, Operation, derivative, is_test, made, parts, substituted
from .program import CLOCK, Program, column_name

_MOST_OUTPUTS, _MOST_LEVELS = 8, 20
_LABELS = ("CMT()", "CMT", "DVID", "FLAG", "TYPE", "MDV", "EVID", "EVID()", "AMT")


@dataclass
class Output:
    """`formulas` are a mean and an sd; the probability of each level from 0; or a log likelihood.

    `rows` marks its records. One that is censored has a `side`, 1 if it is below its `limit`.
    """

    kind: Literal["normal", "levels", "stated"]
    items: dict[str, float]
    rows: NDArray
    formulas: list[Formula]
    side: NDArray
    limit: NDArray
    name: str = "DV"


def _switches(program: Program) -> list[str]:
    """The items with a few whole values, by which the code chooses what is observed."""
    code, rows = program.code, program.rows[program.observed]
    own = [v for k, v in code.needed([program.y]).items() if code.lines[k].record == "ERROR"]
    tested = code.leaves(program.flag, *(x for each in own for x in parts(each) if is_test(x)))
    tested += [name for name in code.leaves(program.y) if name in _LABELS]
    moving = {"DV", *code.leaves(*program.dynamics)} - {*_LABELS}
    found: list[str] = []
    for name in sorted(set(tested) - moving, key=lambda name: (name not in _LABELS, name)):
        few = name in rows and len(rows[[*found, name]].drop_duplicates()) <= _MOST_OUTPUTS
        if few and (rows[name] % 1 == 0).all() and (name in _LABELS or program.varies(name)):
            found.append(name)
    return found


def _without_tests_of_the_value(program: Program, y: Formula, rows: NDArray) -> Formula:
    """A test of DV that all these records answer alike is made once."""

    def answered(part: Formula) -> Formula:
        leaves = program.code.leaves(part) if is_test(part) else []
        if "DV" not in leaves or not all(each in program.rows for each in leaves):
            return part
        answers = np.unique(program.values([part])[0, rows])
        return float(answers[0]) if len(answers) == 1 else part

    return program.code.changed([y], answered)[0]


def _mean_and_sd(program: Program, y: Formula) -> list[Formula]:
    """As in NONMEM, Y is linearised in its EPSs. `SD(k)` and `COR(j,k)` are those of $SIGMA."""
    code, line = program.code, program.code.lines.get(str(y))
    y = code.inlined(y, code.depending(lambda leaf: leaf.startswith("EPS(")))
    none: dict[str, Formula] = {leaf: 0.0 for leaf in code.leaves(y) if leaf.startswith("EPS(")}
    if line is None or not none or "DV" in code.leaves(y):
        line = line or next(reversed(code.lines.values()))
        raise line.refusal("a Y that is a prediction needs an EPS, and cannot depend on DV.")
    squares, end = [], 1
    for block in program.estimates.sigmas:
        numbers = [k for k in range(end, end + len(block.labels)) if f"EPS({k})" in none]
        try:
            slopes = {k: substituted(derivative(y, f"EPS({k})"), none) for k in numbers}
        except KeyError as error:
            raise line.refusal(f"an EPS within the function {error} is not supported.") from None
        terms = {
            k: made("*", slope, f"SD({k})") for k, slope in slopes.items() if block.covariance.any()
        }
        squares += [made("**", term, 2.0) for term in terms.values()]
        squares += [
            made("*", made("*", made("*", 2.0, f"COR({j},{k})"), terms[j]), terms[k])
            for j in terms
            for k in terms
            if j < k and block.covariance[j - end, k - end]
        ]
        end += len(block.labels)
    variance: Formula = 0.0
    for square in squares:
        variance = made("+", variance, square)
    return [substituted(y, none), made("sqrt", variance)]


def _as_censored(program: Program, likelihood: Formula, rows: NDArray, output: Output) -> bool:
    """Join records to a normal output if theirs is its probability beyond a limit, as under M3."""
    code = program.code
    every = (x for each in (likelihood, *code.needed([likelihood]).values()) for x in parts(each))
    scores = {x.operands[0] for x in every if isinstance(x, Operation) and x.name == "ndtr"}
    if output.kind != "normal" or len(scores) != 1:
        return False
    asked = [likelihood, *scores, *output.formulas]
    chance, z, mean, sd = np.stack([program.values(asked, seed)[:, rows] for seed in (0, 1)], 1)
    for side, sign in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
        limit = mean + sign * z * sd
        alike = np.allclose(chance, special.ndtr(side * sign * z), rtol=1e-6, atol=1e-9)
        if alike and np.allclose(limit[0], limit[1], rtol=1e-7, atol=1e-9):
            output.side[rows], output.rows = side, output.rows | rows
            output.limit[rows] = [float(f"{each:.9g}") for each in limit[0].round(12)]
            return True
    return False


def _levels(program: Program, likelihood: Formula, rows: NDArray) -> list[Formula] | None:
    """The probability of each value from 0, if the values are few and those add up to one."""
    seen = program.rows["DV"][rows]
    if not seen.isin(range(_MOST_LEVELS)).all():
        return None
    found: list[Formula] = [0.0] * int(seen.min() > 0)
    for level in range(len(found), _MOST_LEVELS):
        found += program.code.given([likelihood], {"DV": float(level)})
        total = program.values(found)[:, rows].sum(0)
        if level >= seen.max() and np.allclose(total, 1, rtol=0, atol=1e-12):
            return found
    return None


def _groups(program: Program) -> Iterator[tuple[dict[str, float], float, NDArray, Formula]]:
    code, rows, switches = program.code, program.rows, _switches(program)
    if not all(leaf in rows or leaf == CLOCK for leaf in code.leaves(program.flag)):
        raise code.lines[str(program.flag)].refusal("F_FLAG must follow from the data alone.")
    keys = np.c_[program.values([program.flag])[0], rows[switches].to_numpy()]
    for flag, *values in np.unique(keys[program.observed], axis=0).tolist():
        own = program.observed & (keys == [flag, *values]).all(1)
        items = dict(zip(switches, values, strict=True))
        (y,) = code.given([program.y], items)
        yield items, flag, own, _without_tests_of_the_value(program, y, own)


def _name(outputs: list[Output]) -> None:
    items = next(
        (k for k in outputs[0].items if len({o.items[k] for o in outputs}) == len(outputs)), None
    )
    for number, output in enumerate(outputs if len(outputs) > 1 else (), 1):
        label = f"{column_name(items)}{output.items[items]:g}" if items else number
        output.name = f"DV_{label}".replace("-", "_").replace("+", "")


def find_outputs(program: Program) -> list[Output]:
    found: list[Output] = []
    for items, flag, rows, y in _groups(program):
        likelihood = made("exp", made("*", -0.5, y)) if flag == 2 else y
        if flag and any(_as_censored(program, likelihood, rows, each) for each in found):
            continue
        if not flag:
            kind, formulas = "normal", _mean_and_sd(program, y)
        elif levels := _levels(program, likelihood, rows):
            kind, formulas = "levels", levels
        else:
            kind, formulas = "stated", [made("*", -0.5, y) if flag == 2 else made("log", y)]
        if flag and any(x.startswith("EPS(") for x in program.code.leaves(*formulas)):
            raise program.code.lines[str(y)].refusal("a Y that is a likelihood cannot hold an EPS.")
        found.append(Output(kind, items, rows, formulas, *np.zeros((2, len(rows)))))  # type: ignore[arg-type]
    _name(found)
    return found
