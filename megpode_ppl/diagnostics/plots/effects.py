"""Each subject's random effects against its covariates, and what the model's covariates do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...analysis.effects import covariate_effects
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


def forest(
    fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None, **options: Any
) -> NDArray:
    """One panel: the ratio and 95% interval of each covariate's effect. 0.8 to 1.25 is shaded.

    `options` are those of `diagnostics.covariate_effects`, such as `exposure=(0, 24)`.
    """
    table = covariate_effects(fit, **options) if table is None else table
    if not len(table):
        raise ModelError(
            "No covariate changes a positive parameter of this model. If it has covariates, ask "
            "for their effects on an exposure, with exposure=(start, end)."
        )
    axes, labels = canvas.panels(ax, 1), []
    panel, order = axes[0], {name: k for k, name in enumerate(table["quantity"].unique())}
    if len(panel.figure.axes) == 1:
        panel.figure.set_size_inches(7, 1.2 + 0.25 * len(table))
    panel.axvspan(0.8, 1.25, color=GUIDE, alpha=0.15, linewidth=0)
    panel.axvline(1, color=GUIDE, linewidth=0.8)
    rows = table.sort_values("quantity", key=lambda names: names.map(order), kind="stable")
    for place, row in enumerate(rows.itertuples()):
        colour = canvas.COLOURS[order[row.quantity] % len(canvas.COLOURS)]
        panel.plot([row.lower, row.upper], [place, place], color=colour)
        panel.plot(row.estimate, place, "o", color=colour)
        ours, theirs = (x if isinstance(x, str) else f"{x:.4g}" for x in (row.value, row.reference))
        labels.append(canvas.plain(f"{row.quantity}: {row.covariate} {ours} vs {theirs}"))
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set_yticks(range(len(labels)), labels, **canvas.LITERAL)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    canvas.label(panel, "ratio to the reference", "")
    return axes
