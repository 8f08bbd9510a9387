"""The data records as a study."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data import names
from ..data.population import DataError, PopulationData
from ..data.reader import read_data
from .formulas import made
from .outputs import Output
from .program import CLOCK, Program, column_name
from .table import individuals

_DOSING = ("AMT", "RATE", "SS", "II", "ADDL")


def settle_starts(program: Program) -> None:
    """Initial amounts, and a mixture's shares, take the values of an individual's first record."""
    code, rows = program.code, program.rows
    for part in (program.initial, program.shares):
        first = {leaf: f"{leaf}_first" for leaf in code.leaves(*part) if program.varies(leaf)}
        for leaf, name in first.items():
            rows[name] = rows[leaf].groupby(individuals(rows)).transform("first")
        part[:] = code.given(part, first)


def align_clocks(program: Program) -> bool:
    """An individual's amounts begin at its first record, where ours begin at one time for all.

    If that matters, since they do not begin at rest, each one's clock is set to 0 there.
    """
    rows, person = program.rows, individuals(program.rows)
    first = rows["TIME()"].groupby(person).transform("first")
    if not program.rates or first.nunique() == 1:
        return False
    amounts = {f"A({k})": value for k, value in enumerate(program.values(program.initial), 1)}
    rates = program.values(program.rates, **amounts)
    if np.allclose(rates, 0, atol=1e-9 * np.abs(list(amounts.values())).max()):
        return False
    rows["TIME_first"], rows["TIME()"] = first, rows["TIME()"] - first
    program.replace({CLOCK: made("+", CLOCK, "TIME_first")})
    return True


def _labels(rows: pd.DataFrame) -> pd.Series:
    """An ID that comes again after another is a new individual."""
    person = individuals(rows)
    turn = person.groupby(rows["ID"]).rank(method="dense").astype(int)
    return rows["ID"].map("{:.15g}".format) + turn.map(lambda k: f" ({k})" * (k > 1))


def _events(program: Program, outputs: list[Output]) -> pd.DataFrame:
    rows = program.rows
    table = pd.DataFrame({"ID": _labels(rows), "TIME": rows["TIME()"], "EVID": rows["EVID"]})
    table["EVID"] = table["EVID"].mask((table["EVID"] == 0) & ~program.observed, 2.0)
    if program.routes:
        dosed = rows["EVID"].isin([1, 4])
        given = rows.reindex(
            columns=["AMT", *(n for n in _DOSING[1:] if n in rows)], fill_value=0.0
        )
        table[list(given)] = given.where(dosed, 0.0, axis=0)
        table["CMT"] = rows["CMT()"].where(dosed)
    table["DV"], table["DVID"] = np.nan, ""
    for output in outputs:
        values = np.where(output.side != 0, output.limit, rows["DV"])
        table.loc[output.rows, "DV"], table.loc[output.rows, "DVID"] = (
            values[output.rows],
            output.name,
        )
    if (sides := sum(output.side for output in outputs)).any():  # type: ignore[union-attr]
        table["CENS"] = sides
    same = (individuals(rows).diff() == 0) & ~table["EVID"].isin([3, 4])
    for line in rows.index[same & (table["TIME"].diff() < 0)][:1]:
        raise DataError(f"Line {line} of the data file goes back in time, with no reset.")
    return table


def make_study(program: Program, outputs: list[Output]) -> PopulationData:
    """NONMEM advances to a record under that record's items, so ours change just after the last."""
    rows, table, person = program.rows, _events(program, outputs), individuals(program.rows)
    used = program.code.leaves(*program.dynamics, *(f for each in outputs for f in each.formulas))
    inputs = {f"input {k}": leaf for k, leaf in enumerate(filter(program.varies, used))}
    if inputs:
        own = rows[list(inputs.values())].set_axis(list(inputs), axis=1)
        later = own.groupby(person).shift(-1)
        changes = (
            (later != own).any(axis=1)
            & later.notna().all(axis=1)
            & ~table["EVID"].shift(-1).isin([3, 4])
        )
        between = pd.concat([table[["ID", "TIME"]].assign(EVID=2.0), later], axis=1)[changes]
        table = pd.concat([pd.concat([table, own], axis=1), between]).sort_index(kind="stable")
    labels = [output.name for output in outputs]
    data = read_data(table, outputs=labels, output_name="DVID", inputs=list(inputs), missing=[])
    first = rows.groupby(_labels(rows)).first().loc[list(data.subjects)]
    ours = {"ID", "DV", "TIME", "EVID", "MDV", "NEWIND", "CMT", *_DOSING}
    kept = [
        c
        for c in rows
        if not program.varies(c) and (c in used or (c.isidentifier() and c not in ours))
    ]
    spelt = {key: column_name(leaf) for key, leaf in inputs.items()}
    roles = {spelt.get(column, column): role for column, role in data.roles.items()}
    return replace(
        data,
        input_names=tuple(spelt[key] for key in data.input_names),
        attributes={column_name(c): first[c].to_numpy() for c in kept},
        roles={column_name(c): names.ATTRIBUTE for c in kept} | roles,
    )
