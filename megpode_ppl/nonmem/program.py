"""A stream's code, run on its data: the formulas that its likelihood is made of."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..primitives.sites import ModelError
from .definitions import Definitions
from .estimates import Estimates
from .formulas import Formula, evaluated, made
from .kinetics import Kinetics, equations, read_kinetics
from .records import Line, Record, lines_of, options
from .table import Table, individuals

# What NONMEM's own flags are while it estimates.
_FLAGS = {"ICALL": 2.0, "COMACT": 0.0, "NPDE_MODE": 0.0, "A_0FLG": 1.0, "F_FLAG": 0.0, "IREP": 1.0}
_ROUTE = {"bioavailability": "F", "lag": "ALAG", "duration": "D", "rate": "R"}
_UNSUPPORTED = ("XSCALE", "TSCALE", "I_SS", "YLO", "YUP", "CTLO", "CTUP")
# Two leaves that are not columns. Brackets keep our own names apart from a stream's.
CLOCK, CLASS = "T()", "MIXNUM()"


def column_name(leaf: str) -> str:
    """For the study and the model. Only ours have small letters, so none clashes with an item."""
    return leaf.replace("()", "").replace("'", "_before")


@dataclass
class Program:
    """`rows` has the items, and columns that are derived from them. `kinetics` is None for $PRED.

    `routes` are by compartment, and `shares` are those of a mixture's classes. `flag` is F_FLAG.
    """

    code: Definitions
    rows: pd.DataFrame
    estimates: Estimates
    kinetics: Kinetics | None
    rates: list[Formula] = field(default_factory=list)
    initial: list[Formula] = field(default_factory=list)
    routes: dict[int, dict[str, Formula]] = field(default_factory=dict)
    shares: list[Formula] = field(default_factory=list)
    y: Formula = 0.0
    flag: Formula = 0.0

    @property
    def observed(self) -> np.ndarray:
        return (self.rows["MDV"] == 0).to_numpy() & (self.rows["EVID"] == 0).to_numpy()

    @property
    def dynamics(self) -> list[Formula]:
        dosing = (value for route in self.routes.values() for value in route.values())
        return [*self.rates, *self.initial, *self.shares, *dosing]

    def varies(self, name: str) -> bool:
        """Whether a leaf is a column that changes within an individual."""
        if name not in self.rows:
            return False
        return bool((self.rows[name].groupby(individuals(self.rows)).nunique() > 1).any())

    def values(self, wanted: list[Formula], seed: int = 0, **given: Any) -> np.ndarray:
        """By (formula, record), near the initial estimates and at some amounts."""
        known: dict[str, Any] = {}
        for leaf in self.code.leaves(*wanted):
            luck = np.random.default_rng([seed, *leaf.encode()]).random()
            kind, _, index = leaf.rstrip(")").partition("(")
            if leaf in self.rows or leaf == CLOCK:
                known[leaf] = self.rows["TIME()" if leaf == CLOCK else leaf].to_numpy()
            elif kind == "THETA":
                known[leaf] = self.estimates.thetas[int(index) - 1].value * (1 + 1e-3 * luck)
            elif kind == "SD":
                variances = np.hstack([np.diag(b.covariance) for b in self.estimates.sigmas])
                known[leaf] = np.sqrt(variances[int(index) - 1])
            else:
                known[leaf] = {"A": 0.5 + luck, "ETA": 0.1 * luck, "MIXNUM": 1.0}.get(kind, 0.0)
        found = self.code.values(wanted, known | given)
        return np.array([np.broadcast_to(each, len(self.rows)) for each in found], float)

    def replace(self, values: dict[str, Formula]) -> None:
        """Put these in the place of leaves, everywhere."""
        found = iter(self.code.given([*self.dynamics, self.y, self.flag], values))
        for part in (self.rates, self.initial, self.shares):
            part[:] = [next(found) for _ in part]
        for route in self.routes.values():
            route.update({key: next(found) for key in route})
        self.y, self.flag = found


def _completed(rows: pd.DataFrame, kinetics: Kinetics | None) -> pd.DataFrame:
    """With the items that NM-TRAN would add, and the clock `TIME()`."""
    rows, person = rows.copy(), individuals(rows)
    given = rows.reindex(columns=["AMT", "RATE", "SS", "MDV", "CMT"], fill_value=0.0)
    if "EVID" not in rows:
        dosed = given[["AMT", "RATE", "SS"]].any(axis=1) & (kinetics is not None)
        rows["EVID"] = np.where(dosed, 1.0, 2.0 * (given["MDV"] != 0))
    if kinetics is None:
        rows["EVID()"], rows["EVID"] = rows["EVID"], 0.0
    if "MDV" not in rows:
        rows["MDV"] = 1.0 * (rows.get("EVID()", rows["EVID"]) != 0)
    rows["NEWIND"] = np.where(person.duplicated(), 2.0, 1.0 * (person > 0))
    timed = "TIME" in rows and not (rows["TIME"].groupby(person).diff() < 0).any()
    if kinetics is not None:
        if "TIME" not in rows:
            raise kinetics.line.refusal("an ADVAN needs the item TIME in $INPUT.")
        usual = np.where(rows["EVID"].isin([1, 4]), kinetics.dosed, kinetics.observed)
        rows["CMT()"], timed = given["CMT"].where(given["CMT"] != 0, usual), True
    return rows.assign(
        **{"TIME()": rows["TIME"] if timed else 1.0 + rows.groupby(person).cumcount()}
    )


def _replacements(records: list[Record]) -> Iterator[tuple[re.Pattern, str]]:
    for line in lines_of(records, "ABBREVIATED"):
        text = re.sub(r"\s*=\s*", "=", line.text.upper())
        if not text.startswith(("REP", "DECL", "FUNC", "VECT")):
            continue
        if not (pair := re.fullmatch(r"REP\w*\s+(\w+(?:\(\w+\))?)=(\w{1,30}(?:\(\d+\))?)", text)):
            raise line.refusal(
                "of these options, only REPLACE of one name by another is supported."
            )
        yield re.compile(rf"(?i)(?<!\w){re.escape(pair[1])}(?!\w)"), pair[2]


def _code(records: list[Record], name: str) -> list[Line]:
    """Without the phrases, such as (OBSERVATION ONLY), that say when it is called."""
    lines = lines_of(records, name)
    for pattern, text in list(_replacements(records))[:200]:
        lines = [line._replace(text=pattern.sub(text, line.text)[:100_000]) for line in lines]
    for line in (each for each in lines if name == "PK"):
        if re.fullmatch(r"(?i)\(.*(ONCE|NEW).*\)|CALLFL\s*=\s*[01]", line.text):
            raise line.refusal("$PK must be called at every event record.")
    return [line for line in lines if not re.fullmatch(r"\([A-Za-z -]*\)", line.text)]


def _prediction(program: Program, kinetics: Kinetics) -> Formula:
    """F: the amount in the compartment of the record, over its scale."""
    now, found = program.code.now, None
    for k in np.unique(program.rows["CMT()"][program.observed]).tolist() or [kinetics.observed]:
        central = k == kinetics.observed and "SC" in now and not 4 < kinetics.advan < 10
        own = made("/", f"A({k:g})", now.get(f"S{k:g}", now["SC"] if central else 1.0))
        program.code.lines.setdefault(f"A({k:g})", kinetics.line)
        found = own if found is None else made("where", made("==", "CMT()", k), own, found)
    return program.code.define("F", found, kinetics.line)  # type: ignore[arg-type]


def _run_kinetics(program: Program, records: list[Record], kinetics: Kinetics) -> None:
    code, rows, numbers = program.code, program.rows, range(1, len(kinetics.states) + 1)
    code.run(_code(records, "PK"))
    early = code.depending(lambda leaf: leaf.startswith("A("))
    program.initial = [code.now.get(f"A_0({k})", 0.0) for k in numbers]
    dosed = np.unique(rows["CMT()"][rows["EVID"].isin([1, 4])])
    for k in (
        each
        for each in rows["CMT()"].unique()
        if each < 0 or (each in dosed and each not in numbers)
    ):
        raise kinetics.line.refusal(
            f"CMT {k:g} is not supported: there are {len(numbers)} compartments."
        )
    for k in (each for each in kinetics.off if each not in dosed):
        raise kinetics.line.refusal(f"compartment {k} is INITIALOFF, which is not supported.")
    for k in dosed.astype(int).tolist():
        program.routes[k] = {
            key: code.now[f"{n}{k}"] for key, n in _ROUTE.items() if f"{n}{k}" in code.now
        }
    if "T" not in code.now:
        code.now["T"] = CLOCK
    code.run([*equations(kinetics, code.now), *_code(records, "DES")])
    program.rates = [code.now.get(f"DADT({k})", 0.0) for k in numbers]
    for key in early & code.needed(program.dynamics).keys():
        raise code.lines[key].refusal("amounts cannot be used in $PK. Move this line to $DES.")
    code.now |= {name: CLOCK for name, value in code.now.items() if value == "TIME"}
    code.now["F"] = _prediction(program, kinetics)


def _check_leaves(program: Program) -> None:
    code, (thetas, omegas, sigmas) = program.code, program.estimates
    counts = {"THETA": len(thetas), "A": len(program.rates)}
    counts |= {k: sum(len(b.labels) for b in x) for k, x in (("ETA", omegas), ("EPS", sigmas))}
    for leaf in code.leaves(*program.dynamics, program.y, program.flag):
        kind, _, index = leaf.rstrip(")").partition("(")
        if (
            leaf in program.rows
            or leaf in (CLOCK, CLASS)
            or leaf.removesuffix("'") in code.now.keys() - {leaf}
        ):
            continue
        if not (index and int(index) <= counts.get(kind, 0)):
            shown = leaf.removesuffix("'")[:40]
            fault = "is not declared" if kind in counts else "is not defined, or is not supported"
            raise code.lines[leaf].refusal(f"{shown} {fault}.")
    for leaf in (each for each in code.leaves(*program.dynamics) if each.startswith("EPS(")):
        raise code.lines[leaf].refusal("an EPS can act only on an observation.")
    for name in (each for each in _UNSUPPORTED if each in code.now):
        raise next(v for k, v in code.lines.items() if k.startswith(f"{name}#")).refusal(
            f"{name} is not supported."
        )


def _is_felt(program: Program, leaf: str) -> bool:
    """Whether the value from the record before is ever used."""
    wanted = [*program.dynamics, program.y, program.flag]
    one, other = (program.values(wanted, 0, **{leaf: value}) for value in (0.0, 0.731))
    differ = ~np.isclose(one, other, equal_nan=True)
    return bool(differ[:-2].any() or differ[-2:, program.observed].any())


def _carry(program: Program) -> None:
    """A variable that a record leaves unset keeps its value, or is zero if it is random.

    One that is computed from the data alone, as the time of the last dose is, becomes a column.
    """
    code, rows = program.code, program.rows
    carried = [
        x for x in code.leaves(*program.dynamics, program.y, program.flag) if x.endswith("'")
    ]
    zero = {leaf: 0.0 for leaf in carried if not _is_felt(program, leaf)}
    for leaf in carried:
        behind = code.leaves(code.now.get(leaf[:-1], 0.0))
        if leaf in zero or any(each.startswith(("ETA(", "EPS(")) for each in behind):
            zero[leaf] = 0.0
        elif not all(each in rows or each == CLOCK or each.endswith("'") for each in behind):
            raise code.lines[leaf].refusal(
                f"{leaf[:-1]} would keep its value from an earlier record, which is supported only "
                "if it depends on the data alone. Give it a value at every record."
            )
        else:
            carried += [each for each in behind if each.endswith("'") and each not in carried]
    if kept := {leaf: code.now.get(leaf[:-1], 0.0) for leaf in carried if leaf not in zero}:
        steps, history = code.needed(kept.values()), []
        known: dict[str, Any] = dict.fromkeys(carried, 0.0)
        with np.errstate(all="ignore"):
            for record in rows.to_dict("records"):
                history.append([known[leaf] for leaf in kept])
                known |= record | {CLOCK: record["TIME()"]}
                for key, value in steps.items():
                    known[key] = evaluated(value, known)
                known |= {leaf: float(evaluated(value, known)) for leaf, value in kept.items()}
        rows[list(kept)] = history
    program.replace(zero)  # type: ignore[arg-type]


def likelihood_kind(records: list[Record]) -> float:
    """What $ESTIMATION says that Y is, as F_FLAG would: a prediction, a likelihood, or -2 log."""
    found = 0.0
    for option in options(lines_of(records, "ESTIMATION")):
        if option.means("CENTERING", "HYBRID") or option.value.upper().startswith("HYB"):
            raise option.line.refusal(f"{option.key[:30]} is not supported as given.")
        kinds = enumerate((("PREDICTION",), ("LIKELIHOOD",), ("-2LOGLIKELIHOOD", "-2LLIKELIHOOD")))
        found = next((float(k) for k, names in kinds if option.means(*names)), found)
    return found


def run_stream(records: list[Record], table: Table, estimates: Estimates) -> Program:
    pred = lines_of(records, "PRED")
    needed = ("PRED",) if pred else ("SUBROUTINES", "PK", "ERROR")
    for name in (each for each in needed if not lines_of(records, each)):
        raise ModelError(f"The control stream has neither $PRED nor ${name}.")
    for line in lines_of(records, "SUBROUTINES") + lines_of(records, "PK") if pred else ():
        if line.text:
            raise line.refusal("this record cannot be combined with $PRED.")
    kinetics = None if pred else read_kinetics(records)
    program = Program(Definitions(), _completed(table.rows, kinetics), estimates, kinetics)
    code, rows = program.code, program.rows
    code.now |= {name: name for name in ("EVID", "MDV", "NEWIND")}
    code.now |= table.synonyms
    code.now |= _FLAGS
    code.now["F_FLAG"] = likelihood_kind(records)
    if mixing := _code(records, "MIX"):
        code.run(mixing)
        count = next((k for k in range(1, 17) if code.now.get("NSPOP") == k), 0)
        shares = [f"P({k + 1})" for k in range(count)]
        if not shares or any(name not in code.now for name in shares):
            raise mixing[0].refusal("it must set NSPOP to a number from 1 to 16, and each P(i).")
        program.shares = [code.now[name] for name in shares]
        code.now |= {f"MIXP({k})": share for k, share in enumerate(program.shares, 1)}
    code.now["MIXNUM"] = CLASS if mixing else 1.0
    if kinetics is not None:
        _run_kinetics(program, records, kinetics)
    else:
        clocked = "TIME" in rows and rows["TIME"].equals(rows["TIME()"])
        meant = {"EVID": "EVID()"} | ({"TIME": CLOCK} if clocked else {})
        code.now |= {name: meant[value] for name, value in code.now.items() if value in meant}  # type: ignore[index]
    code.run(_code(records, "PRED" if pred else "ERROR"))
    if "Y" not in code.now:
        raise lines_of(records, "PRED" if pred else "ERROR")[0].refusal("it never sets Y.")
    program.y, program.flag = code.now["Y"], code.now["F_FLAG"]
    _check_leaves(program)
    _carry(program)
    return program
