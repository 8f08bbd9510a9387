"""Each subject's random effects against its covariates, where a missing one shows as a trend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...design.covariates import Column
from ...infer.fitted import Fitted
from ...model.program import split
from ...primitives.sites import ModelError
from . import canvas
from .canvas import ALERT, GUIDE, POPULATION

_MOST_EFFECTS, _MOST_COLUMNS = 6, 4


def _departures(fit: Fitted) -> dict[str, NDArray]:
    sites = fit.posterior.problem.program.layout.local
    values = split(sites, fit.posterior.linearisation.local, centred=True)
    return {
        label: column
        for site in sites
        if site.kind == "parameter"
        for label, column in zip(site.labels or (), values[site.name].T, strict=True)
    }


def _columns(fit: Fitted, names: Sequence[str] | None) -> list[Column]:
    study = fit.posterior.problem.study
    known = study.subjects.columns
    columns = study.description.columns if names is None else map(study.column, names)
    return [c for c in columns if c.name in known and np.ptp(known[c.name]) > 0]


def effect_grid(fit: Fitted, names: Sequence[str] | None = None) -> tuple[int, int]:
    """The rows and columns of panels that `effects` has."""
    return min(len(_departures(fit)), _MOST_EFFECTS), min(len(_columns(fit, names)), _MOST_COLUMNS)


def effects(fit: Fitted, *, covariates: Sequence[str] | None = None, ax: Any = None) -> NDArray:
    """A panel for each of the first six random effects against each of the first four covariates.

    An effect is on its own scale, such as the log, and is what the model's covariates leave over.
    Unless `covariates` names them, they are all the columns that are constant within subjects.
    """
    rows, columns = effect_grid(fit, covariates)
    if not rows * columns:
        raise ModelError("This plot needs a random effect, and a column that differs by subject.")
    axes, known = canvas.panels(ax, rows * columns, columns), fit.posterior.problem.study.subjects
    for (name, effect), row in zip(_departures(fit).items(), axes.reshape(rows, -1), strict=False):
        for column, panel in zip(_columns(fit, covariates), row, strict=False):
            values = known.columns[column.name]
            panel.axhline(0, color=GUIDE, linewidth=0.8)
            canvas.dots(panel, values, effect, POPULATION)
            distinct, index = np.unique(values, return_inverse=True)
            if column.levels is None:
                panel.plot(
                    distinct, np.polynomial.Polynomial.fit(values, effect, 1)(distinct), ALERT
                )
            else:
                means = np.bincount(index, effect) / np.bincount(index)
                panel.hlines(means, distinct - 0.3, distinct + 0.3, ALERT)
                labels = [canvas.plain(level, 10) for level in column.levels]
                panel.set_xticks(range(len(labels)), labels, **canvas.LITERAL)
            canvas.label(panel, canvas.with_unit(fit, column.name), f"effect on {name}")
    return axes
