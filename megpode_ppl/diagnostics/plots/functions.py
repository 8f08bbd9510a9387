"""A learned function, with its band and the range that the data visited."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...infer.fitted import Fitted
from ...predict.fields import Label
from ..discovery import functions
from ..subsets import evenly
from . import canvas
from .canvas import DATA, GUIDE, LOCAL, POPULATION

_BEYOND, _MOST_TICKS = 0.15, 300


def learned_function(
    fit: Fitted, name: str | None = None, subject: Label | None = None, *, ax: Any = None
) -> NDArray:
    """A panel for each argument, with the others at their medians. Grey is beyond the data."""
    name, labels = functions.labels_of(fit, name)
    visited, axes = functions.visited_arguments(fit, name), canvas.panels(ax, len(labels))
    for axis, (panel, label) in enumerate(zip(axes, labels, strict=True)):
        seen, points = np.sort(visited[:, axis]), functions.along(visited, axis)
        margin, logarithmic = _BEYOND * np.ptp(seen), seen[0] > 0 and canvas.spans_decades(seen)
        if logarithmic:
            seen = seen[seen >= seen[-1] * 1e-4]
            x = np.geomspace(seen[0] / 2, seen[-1] * 2, len(points))
            panel.set_xscale("log")
        else:
            low = max(seen[0] - margin, 0.0) if seen[0] >= 0 else seen[0] - margin
            x = np.linspace(low, seen[-1] + margin, len(points))
        points[:, axis] = x
        shared = functions.learned_function(fit, name, points)
        mean, spread = shared["mean"], shared["between_sd"]
        entries = {
            "sd between subjects": canvas.band(panel, x, mean - spread, mean + spread, LOCAL, 0.15),
            "95% band": canvas.band(panel, x, shared["lower"], shared["upper"], POPULATION),
            "shared": panel.plot(x, mean, color=POPULATION)[0],
        }
        if subject is not None:
            own = functions.learned_function(fit, name, points, subject)
            canvas.band(panel, x, own["lower"], own["upper"], canvas.ALERT)
            entries[f"subject {subject}"] = panel.plot(x, own["mean"], color=canvas.ALERT)[0]
        for ends in ((x[0], seen[0]), (seen[-1], x[-1])):
            entries["beyond the data"] = panel.axvspan(*ends, color=GUIDE, alpha=0.15, linewidth=0)
        ticks, foot = seen[evenly(len(seen), _MOST_TICKS)], panel.get_xaxis_transform()
        panel.plot(ticks, 0 * ticks + 0.015, "|", color=DATA, alpha=0.3, transform=foot)
        canvas.label(panel, canvas.with_unit(fit, label), name)
        canvas.legend(panel, entries)
    return axes
