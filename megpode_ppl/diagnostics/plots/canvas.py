"""What the plots share: axes, colours, and text that is never read as mathematics."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...infer.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POPULATION, LOCAL, INITIAL, ALERT, DATA, GUIDE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#222222",
    "#888888",
)
COLOURS = (POPULATION, ALERT, INITIAL, "#cc79a7", LOCAL, "#56b4e9")
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
PANEL = (3.6, 2.8)
_LONGEST = 44
_DECADES = 30


def plain(text: Any, longest: int = _LONGEST) -> str:
    """On one line, and short enough to leave room for the plot."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return shown if len(shown) <= longest else f"{shown[: longest - 1]}\N{HORIZONTAL ELLIPSIS}"


def panels(ax: Any, count: int, columns: int = 3) -> NDArray:
    """A flat array of `count` axes: those given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return grid(pyplot.figure(), count, columns)
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) < count:
        raise ValueError(f"This plot needs {count} axes, but ax= holds {len(axes)}.")
    return axes[:count]


def grid(figure: Any, count: int, columns: int = 3) -> NDArray:
    columns = min(columns, count)
    rows, zoom = math.ceil(count / columns), 1.4 if count == 1 else 1.0
    figure.set_size_inches(zoom * PANEL[0] * columns, zoom * PANEL[1] * rows)
    figure.set_layout_engine("constrained")
    return np.array([figure.add_subplot(rows, columns, n + 1) for n in range(count)], dtype=object)


def with_unit(fit: Fitted, name: str) -> str:
    unit = fit.data.units.get(name)
    return f"{plain(name, 28)} ({plain(unit, 14)})" if unit else plain(name, 28)


def label(ax: "Axes", x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(plain(x), **LITERAL)
    ax.set_ylabel(plain(y), **LITERAL)
    ax.set_title(plain(title), fontsize="medium", **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: "Axes", entries: Mapping[str, Any]) -> None:
    """Matplotlib would drop a label that begins with an underscore, so texts go in later."""
    box = ax.legend(
        list(entries.values()), ["-"] * len(entries), fontsize="x-small", framealpha=0.7, loc="best"
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=plain(name), **LITERAL)


def dots(ax: "Axes", x: Any, y: Any, colour: str = DATA, marker: str = "o", crowd: int = 0) -> Any:
    """Smaller and fainter as there are more, and then drawn as pixels, to keep files small."""
    count = max(len(x), crowd, 1)
    return ax.plot(
        x,
        y,
        marker,
        color=colour,
        markersize=float(np.clip(30 / count**0.4, 1.5, 4)),
        markeredgewidth=0,
        alpha=float(np.clip(12 / count**0.5, 0.15, 1)),
        rasterized=count > 500,
    )[0]


def band(ax: "Axes", x: Any, lower: Any, upper: Any, colour: str, alpha: float = 0.2) -> Any:
    return ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)


def spans_decades(values: NDArray) -> bool:
    """Whether, on a linear axis, a good share of the values would lie along its foot."""
    positive = values[values > 0]
    if len(positive) < 2 or values.min() < 0:
        return False
    return bool(positive.max() > _DECADES * np.quantile(positive, 0.1))


def _logarithmic(values: NDArray) -> tuple[dict[str, Any], tuple[float, float]]:
    """A scale, which has a linear foot for any zeros, and its limits."""
    least, top = values[values > 0].min(), 3 * values.max()
    if values.min() > 0:
        return {"value": "log"}, (least / 3, top)
    foot = 10 ** np.floor(np.log10(least))
    return {"value": "symlog", "linthresh": foot, "linscale": 0.4}, (-foot / 3, top)


def scale_to(ax: "Axes", values: NDArray, *, both: bool = False) -> None:
    """Suit the axis to these values, so that no band that flies off flattens everything else."""
    values = values[np.isfinite(values)]
    if spans_decades(values):
        scale, limits = _logarithmic(values)
        for axis in "xy" if both else "y":
            getattr(ax, f"set_{axis}scale")(**scale)
            getattr(ax, f"set_{axis}lim")(limits)
    elif len(values) and (span := np.ptp(values)) > 0:
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, values.min() - span), min(high, values.max() + span))


def same_axes(axes: NDArray) -> None:
    """Groups can be compared only on one scale."""
    x, y = np.transpose([(ax.get_xlim(), ax.get_ylim()) for ax in axes], (1, 0, 2))
    for other in axes[1:]:
        if not axes[0].get_shared_x_axes().joined(axes[0], other):
            other.sharex(axes[0])
        if not axes[0].get_shared_y_axes().joined(axes[0], other):
            other.sharey(axes[0])
    axes[0].set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
