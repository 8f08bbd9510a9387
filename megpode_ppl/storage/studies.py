"""What a file holds of a study: no column that was not asked for, and no one who is not in it."""

from dataclasses import replace

import numpy as np

from ..data import names
from ..data.population import PopulationData
from ..data.request import Names
from ..design.covariates import Column
from ..design.reference import Reference, Summary
from ..infer.fitted import Fitted
from ..predict.covariates import kept_columns, shareable, used_groups

_DROPPED = f"{names.IGNORED}: not saved"


def _with_only(data: PopulationData, columns: list[str], named: list[str]) -> PopulationData:
    roles = {name: _DROPPED for name in data.attributes if name not in columns}
    roles |= {name: names.KEPT for name in named if name in data.attributes}
    kept = {name: values for name, values in data.attributes.items() if name in columns}
    return replace(data, attributes=kept, roles={**data.roles, **roles})


def to_save(fit: Fitted, keep: Names) -> tuple[PopulationData, PopulationData | None, Reference]:
    """The fit's own subjects; after `adapt`, the layout of the fitted study; and its summary."""
    problem = fit.posterior.problem
    columns = [*shareable(problem, keep), *(fit.stored if keep is None else ())]
    data = _with_only(fit.data, columns, kept_columns(fit.data, keep))
    columns += [*used_groups(problem), *(fit.basis or fit.data).covariates]
    basis = fit.basis and replace(_with_only(fit.basis.select([]), columns, []), warnings=())
    return data, basis, problem.reference.only(columns, used_groups(problem))


def encode_reference(reference: Reference) -> dict:
    columns = {
        each.column.name: {
            "levels": each.column.levels,
            "covariate": each.column.used,
            "centre": each.centre,
            "median": each.median,
            "features": each.features,
            "varies": each.varies,
            "negative": each.negative,
        }
        for each in reference.summaries
    }
    return {
        "columns": columns,
        "groups": reference.groups,
        "paths": reference.paths,
        "periods": reference.periods,
        "all_dosed": reference.all_dosed,
    }


def decode_reference(header: dict) -> Reference:
    summaries = (
        Summary(
            Column(
                name, each["levels"] and tuple(map(str, each["levels"])), bool(each["covariate"])
            ),
            tuple(map(float, each["centre"])),
            tuple(map(float, each["features"])),
            bool(each["varies"]),
            bool(each["negative"]),
            each.get("median") and float(each["median"]),
        )
        for name, each in header["columns"].items()
    )
    return Reference(
        tuple(summaries),
        {name: tuple(map(str, labels)) for name, labels in header["groups"].items()},
        int(header["paths"]),
        tuple(map(float, header["periods"])),
        bool(header["all_dosed"]),
    )


def with_kinds(basis: PopulationData, reference: Reference) -> PopulationData:
    """An empty column does not show whether it is a category, which `like=` needs to know."""
    kinds = {name: reference.summary(name).column.levels for name in basis.covariates}
    return replace(
        basis, covariates={n: np.zeros(0, str if k else float) for n, k in kinds.items()}
    )
