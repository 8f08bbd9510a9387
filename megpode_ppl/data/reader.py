"""`read_data`: a study table in any layout, as a PopulationData."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import names
from .columns.clock import read_times
from .columns.covariates import is_category, read_covariate, read_inputs
from .columns.days import find_day
from .columns.dosing import read_doses
from .columns.doubts import question_unused, refuse_reused_labels
from .columns.events import classify_rows
from .columns.layout import Layout, find_layout
from .columns.measurements import Quantification, check_dose_column, read_observations
from .columns.occasions import find_occasion
from .columns.placeholders import Missing, as_codes, blanked, refuse_missing_times
from .columns.roles import (
    JOINED,
    Roles,
    find_companions,
    find_roles,
    join_labels,
    missing_role,
    read_subjects,
)
from .columns.routes import merge_dose_columns
from .columns.timeline import build_timeline
from .columns.unused import review_unused, used_roles
from .conform import in_units_of
from .formats.exclusions import drop_flagged
from .formats.sources import Source, load_table
from .formats.table import Table
from .formats.where import keep_where
from .plausibility import refuse_look_alikes, study_warnings
from .population import DataError, Integers, Origin, PopulationData
from .request import Names, Request, as_names, match_request


def read_data(
    source: Source,
    *,
    id: Names = None,
    time: str | None = None,
    day: str | None = None,
    outputs: Names = None,
    covariates: Names = None,
    categorical: Names = None,
    inputs: Names = None,
    ignore: Names = None,
    where: str | None = None,
    value: str | None = None,
    output_name: str | None = None,
    amount: str | None = None,
    censoring: str | None = None,
    lloq: str | float | Mapping[str, float] | None = None,
    missing: Missing = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    like: PopulationData | None = None,
) -> PopulationData:
    """Read a wide, long or event table from a text, .xlsx or SAS transport file, or a DataFrame.

    Roles are recognised from the usual column names, in any case. What is unclear raises
    `DataError`, and what is doubtful is listed in the result's `warnings`.

    Args:
        id: The column of subject labels, or several that label them together, as a site and a
            number within it do.
        time, day: The column of times, and the column of days if those are hours of the day.
        outputs: The columns to model, or in a long table the labels to keep.
        covariates: Columns that describe the subject. One that changes becomes an input.
        categorical: Covariates whose numbers are codes.
        inputs: Numeric columns that change with time; each value holds until the next.
        ignore: Columns to leave out, whatever their names suggest.
        where: The rows to keep, as in "STUDY == 1 and 0 <= TIME < 24". It is never run as code.
        value, output_name, amount, censoring: The columns that act as DV, DVID, AMT and CENS.
        lloq: The limit of quantification: a column, a number, or a number per output.
        missing: The codes, such as -99, that stand for a missing value of an output, a covariate
            or an input. With `[]`, every number is a value.
        separator, decimal, encoding, sheet, dayfirst: How the file was saved, where it is unclear.
        like: An earlier study, whose roles, outputs, routes, inputs and covariates apply.
    """
    labels = as_names(id)
    given = {
        names.SUBJECT: next(iter(labels), None),
        names.TIME: time,
        names.DATE: day,
        names.VALUE: value,
        names.OUTPUT_NAME: output_name,
        names.AMOUNT: amount,
        names.CENSORING: censoring,
        names.LLOQ: lloq if isinstance(lloq, str) else None,
    }
    lists = {
        "outputs": as_names(outputs),
        "covariates": as_names(covariates),
        "categorical": as_names(categorical),
        "inputs": as_names(inputs),
    }
    named = [
        *map(str, filter(None, given.values())),
        *lists["outputs"],
        *(like.roles if like else ()),
    ]
    table = load_table(
        source, named=named, separator=separator, decimal=decimal, encoding=encoding, sheet=sheet
    )
    table.missing = as_codes(missing)
    table = table if where is None else keep_where(table, where, given)
    if len(labels := labels or _labels_before(table, like)) > 1:
        given[names.SUBJECT] = join_labels(table, labels)
    header = list(table.columns)
    for column in _left_out(table, as_names(ignore), like):
        del table.columns[column]
    request = match_request(table, given, lists, like)
    named_columns = {*request.roles.values(), *request.reserved, *table.find_all(lists["outputs"])}
    table, flags = drop_flagged(table, named_columns)
    spent = dict.fromkeys(flags, names.EXCLUDE)
    if names.AMOUNT not in request.roles:
        roles, merged = merge_dose_columns(table, named_columns, like.routes if like else ())
        request, spent = request._replace(roles=request.roles | roles), spent | merged
    limit = None if isinstance(lloq, str) else lloq
    data = _read_study(table, request, lists["outputs"], limit, dayfirst, like)
    found = {**data.roles, **spent}
    data = replace(data, roles={column: found.get(column, names.IGNORED) for column in header})
    refuse_look_alikes(data)
    data = replace(data, warnings=(*table.warnings, *study_warnings(data)))
    return data if like is None else in_units_of(data, like)


def _labels_before(table: Table, like: PopulationData | None) -> list[str]:
    """The columns that an earlier study joined to label its subjects, if this table has them."""
    before = (name for name, role in like.roles.items() if role == names.SUBJECT) if like else ()
    parts = next(iter(before), "").split(JOINED)
    return parts if all(map(table.find, parts)) else []


def _left_out(table: Table, ignore: list[str], like: PopulationData | None) -> set[str]:
    before = [name for name, role in like.roles.items() if role == names.IGNORED] if like else []
    return {*table.find_all(before), *(table.require(name, "ignore") for name in ignore)}


def _read_study(
    table: Table,
    request: Request,
    wanted: list[str],
    lloq: Quantification,
    dayfirst: bool | None,
    like: PopulationData | None,
) -> PopulationData:
    companions = find_companions(table, {*request.reserved, *request.roles.values()})
    flags = {flag for own in companions.values() for flag in own.values()}
    reserved = _reserved(table, request, wanted, like) | flags
    roles = _find_roles(table, request, reserved, timed=not (wanted or like))
    subjects, subject = read_subjects(table, roles[names.SUBJECT])
    spare = [column for column in table.columns if column not in {*roles.values(), *flags}]
    refuse_reused_labels(table, [c for c in spare if c not in request.inputs], subject)
    refuse_missing_times(table, roles.get(names.TIME))
    table = blanked(table, [*spare, *filter(None, [roles.get(names.VALUE)])])
    roles |= find_day(table, roles, reserved, subject, dayfirst)
    times = read_times(table, roles, subject, dayfirst, like.units.get("time") if like else None)
    events = classify_rows(table, roles, subject, times.values)
    roles |= find_occasion(table, roles, reserved, subject, times.values, events)
    line = build_timeline(table, roles, subject, times, events)
    layout = find_layout(
        table, roles, subject, events, reserved=request.reserved | flags, outputs=wanted, like=like
    )
    check_dose_column(table, roles, events, layout, subject, names.AMOUNT in request.roles)
    observations, outputs, rows = read_observations(
        table, roles, layout, events, line, lloq, companions
    )
    if not len(observations.time) and not (wanted or like):
        raise DataError(
            f"No usable value is in {names.listing(layout.columns)}. "
            "If that is intended, name the outputs with outputs=."
        )
    doses, routes = read_doses(table, roles, events, line, like.routes if like else None)
    covariates, inputs = _split_covariates(table, request, subject, fixed=like is not None)

    used = used_roles(table, roles, layout, events)
    used = dict.fromkeys(request.covariates, names.COVARIATE) | used
    used |= {column: names.INPUT for column in inputs if column not in roles.values()}
    for column in layout.columns.keys() & companions.keys():
        used |= {flag: f"{role} of {column}" for role, flag in companions[column].items()}
    unused = [column for column in table.columns if column not in used]
    measured = np.bincount(rows, minlength=len(table)) > 0
    questioned = question_unused(table, unused, roles, events, line, measured, layout.label_column)
    rest = review_unused(table, unused, subject, used, questioned)
    no_drug = (events.amount == 0) & ~measured & (events.dose | (names.EVENT not in roles))
    placebo = frozenset(subjects[index] for index in np.unique(subject[no_drug]))
    read = (table.row_word, table.rows[rows], subjects, outputs, observations)
    return PopulationData(
        subjects=subjects,
        outputs=outputs,
        observations=observations,
        doses=doses,
        inputs=read_inputs(table, roles, list(inputs), line),
        occasions=line.occasions(),
        routes=routes,
        input_names=tuple(inputs.values()),
        covariates=covariates,
        attributes=_renamed(table, rest.attributes, like),
        units=_units(table, roles, layout, outputs, times.unit, like),
        roles=used | rest.roles,
        origin=Origin(*read, rest.faults, placebo),
    )


def _reserved(
    table: Table, request: Request, wanted: list[str], like: PopulationData | None
) -> set[str]:
    """The columns that get no role from their names, since they have or had another."""
    outputs = set(table.find_all(like.outputs if like else wanted))
    passed_over = (
        [name for name, role in like.roles.items() if role == names.VARYING] if like else []
    )
    for column in sorted(outputs & request.reserved):
        raise DataError(f"Column {column!r} cannot be an output as well as a covariate or input.")
    return {*request.reserved, *outputs, *table.find_all(passed_over)}


def _find_roles(table: Table, request: Request, reserved: set[str], timed: bool) -> Roles:
    roles = find_roles(table, request.roles, reserved)
    if names.SUBJECT not in roles:
        raise missing_role(table, names.SUBJECT, roles)
    if names.TIME not in roles and timed:
        raise missing_role(table, names.TIME, roles)
    return roles


def _split_covariates(
    table: Table, request: Request, subject: Integers, fixed: bool
) -> tuple[dict[str, NDArray], dict[str, str]]:
    """The static covariates' values, and the columns that are inputs, with their names."""
    covariates, inputs = {}, dict(request.inputs)
    for column, name in request.covariates.items():
        category = column in request.categorical or (not fixed and is_category(table, column))
        if not fixed and not category and table.varies(column, subject):
            inputs[column] = name
        else:
            covariates[name] = read_covariate(table, column, subject, category)
    return covariates, inputs


def _renamed(table: Table, columns: dict[str, Any], like: PopulationData | None) -> dict[str, Any]:
    """Columns under the spelling that the earlier study, and so its model, gave them."""
    spelling = table.find_all(like.roles if like else ())
    return {spelling.get(column, column): values for column, values in columns.items()}


def _units(
    table: Table,
    roles: Roles,
    layout: Layout,
    outputs: tuple[str, ...],
    time_unit: str | None,
    like: PopulationData | None,
) -> dict[str, str]:
    units = {"time": time_unit} if time_unit else {}
    placing = {*layout.columns, *roles.values()} - {roles.get(names.AMOUNT)}
    others = {name: unit for name, unit in table.units.items() if name not in placing}
    units = _renamed(table, others, like) | units
    for column, name in layout.columns.items():
        if column in table.units and (layout.label_column is None or len(outputs) == 1):
            units[outputs[0] if layout.label_column else name] = table.units[column]
    return units
