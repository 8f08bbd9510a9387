"""The learned field over the states that the subjects visited, and one subject's departure."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...infer.engine.posterior import Random
from ...infer.fitted import Fitted
from ...predict.fields import Label, as_points, rates, subject_index
from ...predict.prediction import DRAWS
from ...predict.stand_ins import typical_local, typical_subject
from ..measurements import window
from ..subsets import restricted, thinned
from ..variation import visited
from . import canvas
from .canvas import DATA, GUIDE, LOCAL, POPULATION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE, _ALONG, _FEW = 19, 48, 32
Rates = Callable[[NDArray], Float[NDArray, "draw point state"]]


def _rates(
    fit: Fitted, row: int | None, points: NDArray, time: float
) -> Float[NDArray, "draw point state"]:
    """Of a subject, or of the population. The draws are joint."""
    posterior, problem, random = fit.posterior, fit.posterior.problem, Random(fit.seed, DRAWS)
    if row is None:
        study = replace(problem.study, subjects=typical_subject(problem)[1])
        centre = typical_local(posterior)
        local = np.zeros((1, DRAWS, len(posterior.local_sd))) + (0 if centre is None else centre)
    else:
        chunk = next(chunk for chunk in problem.chunks if row in chunk.subjects)
        study, place = problem.study.take(np.array([row])), np.flatnonzero(chunk.subjects == row)
        local = posterior.effects(chunk, random)[place]
    where = as_points(problem, points, time)
    where = jax.tree.map(lambda part: part[None], where)
    drawn = rates(problem.program, study, posterior.population(random), local, *where)
    return drawn[0, :, 0]


def _spans(states: NDArray, count: int) -> Float[NDArray, "point state"]:
    low, high = np.nanmin(states, 0), np.nanmax(states, 0)
    return np.linspace(low, np.where(high > low, high, low + 1e-3 * (1 + np.abs(low))), count)


def _rate_name(fit: Fitted, index: int) -> str:
    return f"d({canvas.plain(fit.states[index], 20)})/dt"


def _portrait(ax: "Axes", fit: Fitted, states: NDArray, field: Rates, colour: str) -> None:
    """Arrows for the mean, over shading for the sd. Arrows grow as the root of the speed."""
    spans = _spans(states, _SIDE)
    x, y = np.meshgrid(*spans.T)
    drawn, width = field(np.c_[x.ravel(), y.ravel()]), np.ptp(spans, axis=0)
    sd = np.linalg.norm(drawn.std(0) / width, axis=1).reshape(x.shape)
    shade = ax.contourf(x, y, sd, 8, cmap="Greys", alpha=0.45)
    ax.figure.colorbar(shade, ax=ax, label="sd of the rate (plot widths per time)")
    mean = drawn.mean(0)
    speed = np.linalg.norm(mean / width, axis=1, keepdims=True)
    arrows = 0.9 / _SIDE * mean / np.sqrt(np.maximum(speed * speed.max(), 1e-300))
    ax.use_sticky_edges = False
    ax.margins(0.03)
    ax.quiver(x, y, *arrows.T, color=colour, angles="xy", scale_units="xy", scale=1, width=0.004)
    canvas.dots(ax, states[:, 0], states[:, 1], DATA)
    canvas.label(ax, *(canvas.with_unit(fit, name) for name in fit.states))


def _slices(axes: NDArray, fit: Fitted, states: NDArray, field: Rates, colour: str) -> None:
    """Each rate against its own state, with the other states at their medians."""
    spans, count = _spans(states, _ALONG), len(fit.states)
    points = np.where(np.eye(count, dtype=bool)[:, None], spans, np.nanmedian(states, axis=0))
    drawn = field(points.reshape(-1, count)).reshape(-1, count, _ALONG, count)
    for index, ax in enumerate(axes):
        lower, middle, upper = np.quantile(drawn[:, index, :, index], [0.025, 0.5, 0.975], axis=0)
        ax.axhline(0, color=GUIDE, linewidth=0.8)
        canvas.band(ax, spans[:, index], lower, upper, colour, 0.25)
        ax.plot(spans[:, index], middle, color=colour)
        marks = np.nanquantile(states[:, index], np.linspace(0, 1, min(len(states), 100)))
        ax.plot(marks, 0 * marks + 0.02, "|", color=GUIDE, transform=ax.get_xaxis_transform())
        canvas.label(ax, canvas.with_unit(fit, fit.states[index]), _rate_name(fit, index))


def panel_count(fit: Fitted) -> int:
    return 1 if len(fit.states) == 2 else len(fit.states)


def _show(
    ax: Any, fit: Fitted, states: NDArray, field: Callable, colour: str, title: str
) -> NDArray:
    """In the middle of the study, which the title then names if the field depends on time."""
    axes, (begin, end), moves = canvas.panels(ax, panel_count(fit)), window(fit.data), []

    def in_the_middle(points: NDArray) -> NDArray:
        middle, early = (field(points, begin + share * (end - begin)) for share in (0.5, 0.1))
        moves.append(not np.array_equal(middle, early, equal_nan=True))
        return middle

    if len(fit.states) == 2:
        _portrait(axes[0], fit, states, in_the_middle, colour)
    else:
        _slices(axes, fit, states, in_the_middle, colour)
    when = f"At time {(begin + end) / 2:.4g} {canvas.plain(fit.data.units.get('time', ''), 14)}"
    lines = filter(None, (title, when.strip() * any(moves)))
    axes[0].set_title("\n".join(lines), fontsize="medium", **canvas.LITERAL)
    return axes


def field(fit: Fitted, *, ax: Any = None) -> NDArray:
    """The population's field with its uncertainty, and marks where the subjects have been.

    Two states give a phase portrait. Otherwise there is a panel per state, of its rate against
    itself with a 95% band, and any other states at their medians.
    """
    states = visited(thinned(fit, _FEW))[0]
    return _show(ax, fit, states, partial(_rates, fit, None), POPULATION, "")


def departure(fit: Fitted, subject: Label, *, ax: Any = None) -> NDArray:
    """A subject's field less the population's, laid out as `field`, over the subject's states."""
    row = subject_index(fit.posterior.problem, subject)
    part = fit if fit.data.num_subjects <= _FEW else restricted(fit, np.array([row]))
    row = subject_index(part.posterior.problem, subject)
    states, own = visited(part)[0], part.data.observations.subject == row

    def difference(points: NDArray, time: float) -> NDArray:
        return _rates(part, row, points, time) - _rates(fit, None, points, time)

    title = f"Subject {canvas.plain(subject, 16)} less population"
    return _show(ax, fit, states[own] if own.sum() > 1 else states, difference, LOCAL, title)
