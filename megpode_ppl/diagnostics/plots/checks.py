"""The checks as pictures. Each takes its `table` too, if that is at hand or has other options."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ...infer.fitted import Fitted
from .. import checks, dynamics, predictive
from . import canvas
from .canvas import ALERT, COLOURS, DATA, GUIDE, LOCAL, POPULATION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 5


def _by_output(fit: Fitted, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [(name, table[table["output"] == name]) for name in fit.data.outputs]


def _diagonal(ax: "Axes") -> None:
    ax.axline((0, 0), slope=1, color=GUIDE, linewidth=1)


def predictions(fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None) -> NDArray:
    """Two panels per output: the data against the population and the individual predictions."""
    axes = canvas.panels(ax, 2 * len(fit.data.outputs), 2)
    table = checks.predictions(fit) if table is None else table
    for (name, rows), pair in zip(_by_output(fit, table), axes.reshape(-1, 2), strict=True):
        for kind, panel in zip(("population", "individual"), pair, strict=True):
            for hidden, part in rows.groupby("censored"):
                style = (ALERT, "v") if hidden else (POPULATION, "o")
                canvas.dots(panel, part[kind], part["observed"], *style, len(rows))
            ends = rows["observed"].agg(["min", "max"])
            panel.plot(ends, ends, color=GUIDE, linewidth=1)
            canvas.scale_to(panel, rows["observed"].to_numpy(), both=True)
            canvas.label(panel, f"{kind} prediction", canvas.with_unit(fit, name))
    return axes


def _scatter(ax: "Axes", x: pd.Series, y: pd.Series) -> None:
    """With the range of a standard normal, and a line through the means of equal bins."""
    for level in (-1.96, 0.0, 1.96):
        ax.axhline(level, color=GUIDE, linewidth=0.8, linestyle="--" if level else "-")
    canvas.dots(ax, x, y, POPULATION)
    points = np.c_[x, y][y.notna()]
    if len(points) >= 30:
        parts = np.array_split(points[np.argsort(points[:, 0])], min(len(points) // 15, 10))
        ax.plot(*np.transpose([part.mean(0) for part in parts]), color=ALERT)


def residuals(fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None) -> NDArray:
    """Three panels per output: IWRES by time and by prediction, and CWRES or WRES by time."""
    axes = canvas.panels(ax, 3 * len(fit.data.outputs))
    table = checks.residuals(fit) if table is None else table
    names = {"time": canvas.with_unit(fit, "time"), "individual": "individual prediction"}
    for (name, rows), row in zip(_by_output(fit, table), axes.reshape(-1, 3), strict=True):
        known = (k for k in ("cwres", "wres", "npde") if k in rows and rows[k].notna().any())
        whitened = next(known, "wres")
        pairs = (("time", "iwres"), ("individual", "iwres"), ("time", whitened))
        for (x, y), panel in zip(pairs, row, strict=True):
            _scatter(panel, rows[x], rows[y])
            canvas.label(panel, names[x], y.upper(), name)
    return axes


def npde(fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None) -> NDArray:
    """Two panels per output: NPDE against normal quantiles, with a 95% band, and against time."""
    axes = canvas.panels(ax, 2 * len(fit.data.outputs), 2)
    table = checks.npde(fit) if table is None else table
    for (name, rows), pair in zip(_by_output(fit, table), axes.reshape(-1, 2), strict=True):
        rows = rows.dropna(subset="npde")
        rank = np.arange(1, len(rows) + 1)
        order = special.betaincinv(rank, len(rows) + 1 - rank, [[0.025], [0.5], [0.975]])
        lower, middle, upper = special.ndtri(order)
        canvas.band(pair[0], middle, lower, upper, GUIDE).set_rasterized(len(rows) > 500)
        _diagonal(pair[0])
        canvas.dots(pair[0], middle, np.sort(rows["npde"]), POPULATION).set_alpha(1)
        canvas.label(pair[0], "standard normal quantile", "NPDE", name)
        _scatter(pair[1], rows["time"], rows["npde"])
        canvas.label(pair[1], canvas.with_unit(fit, "time"), "NPDE", name)
    return axes


def _statistics(ax: "Axes", rows: pd.DataFrame) -> dict[str, Any]:
    entries, shown = {}, rows[["observed", "lower", "upper"]].melt()["value"]
    for name, part in rows.groupby("statistic", sort=False):
        colour, style = (LOCAL, "-") if name == "50%" else (POPULATION, "--")
        # A band that reaches beyond a limit is cut at the last value that is shown.
        inside = part["lower"].notna() | part["upper"].notna()
        lower = part["lower"].fillna(shown.min()).where(inside)
        upper = part["upper"].fillna(shown.max()).where(inside)
        shade = canvas.band(ax, part["time"], lower, upper, colour, 0.3)
        entries["simulated median" if name == "50%" else "simulated"] = shade
        steps: Any = {"drawstyle": "steps-post", "marker": "", "linestyle": "-"}
        drawn = steps if name == predictive.SURVIVAL else {"marker": ".", "linestyle": style}
        line = ax.plot(part["time"], part["observed"], color=DATA, linewidth=1, **drawn)
        entries["observed median" if name == "50%" else "observed"] = line[0]
    if len(outside := rows[rows["outside"]]):
        ring = ax.plot(outside["time"], outside["observed"], "o", color=ALERT, fillstyle="none")
        entries["outside"] = ring[0]
    return entries


def vpc_panels(table: pd.DataFrame) -> list[tuple[tuple, pd.DataFrame]]:
    shares = ~table["statistic"].str.endswith("%")
    keys = ["output", table["statistic"].where(shares, "")]
    parts = table.assign(group=table.get("group", "")).groupby(keys, sort=False)
    return [
        ((*key, g), rows) for key, part in parts for g, rows in part.groupby("group", sort=False)
    ]


def vpc(
    fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None, **options: Any
) -> NDArray:
    """A panel per output, and one for each share or survival curve; with `by=`, for each group.

    Lines are the data's percentiles, and bands the 95% range of those of simulated studies.
    `options` are those of `diagnostics.vpc`.
    """
    table = predictive.vpc(fit, **options) if table is None else table
    parts, time = vpc_panels(table), canvas.with_unit(fit, "time")
    axes = canvas.panels(ax, len(parts))
    since = " since dose" if table.attrs.get("since_dose") else ""
    title = "Prediction-corrected" if table.attrs.get("corrected") else ""
    for ((name, share, group), rows), panel in zip(parts, axes, strict=True):
        entries = _statistics(panel, rows)
        group = group and f"{table.attrs.get('by', '')} {group}".strip()
        survival = share == predictive.SURVIVAL
        height = (
            canvas.with_unit(fit, name) if not share else share if survival else f"share {share}"
        )
        heading = ", ".join(filter(None, [name if share else title, group]))
        canvas.label(panel, time if survival else time + since, height, heading)
        if panel is axes[0]:
            canvas.legend(panel, entries)
    for kind in dict.fromkeys(key[:2] for key, _ in parts):
        alike = [k for k, (key, _) in enumerate(parts) if key[:2] == kind]
        canvas.same_axes(axes[alike])
        if not kind[1]:
            canvas.scale_to(
                axes[alike[0]], np.concatenate([parts[k][1]["observed"] for k in alike])
            )
    return axes


def calibration(fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None) -> NDArray:
    """One panel: coverage against level. `table` is any with `pit`, such as a cross-validation."""
    axes, levels = canvas.panels(ax, 1), (*np.arange(1, 10) / 10, 0.95)
    covered, entries = checks.calibration(fit if table is None else table, levels), {}
    _diagonal(axes[0])
    for index, (name, rows) in enumerate(_by_output(fit, covered)):
        colour = COLOURS[index % len(COLOURS)]
        entries[name] = axes[0].plot(rows["level"], rows["coverage"], ".-", color=colour)[0]
    axes[0].set(xlim=(0, 1.02), ylim=(0, 1.02))
    canvas.label(axes[0], "level of the interval", "share of values inside")
    canvas.legend(axes[0], entries)
    return axes


def ode_defect(fit: Fitted, *, table: pd.DataFrame | None = None, ax: Any = None) -> NDArray:
    """One panel: each path's defect against its size. The corner that is flagged is shaded."""
    axes = canvas.panels(ax, 1)
    table, panel, entries = dynamics.ode_defect(fit) if table is None else table, axes[0], {}
    for index, (name, rows) in enumerate(table.groupby("state", sort=False)):
        colour = COLOURS[index % len(COLOURS)]
        entries[name] = canvas.dots(panel, rows["size"], rows["defect"].clip(upper=2), colour)
    right = 1.1 * max(panel.get_xlim()[1], 2 * dynamics.FLAGGED_SIZE)
    top = 1.1 * max(panel.get_ylim()[1], 1.4 * dynamics.FLAGGED_SHARE)
    corner = ([dynamics.FLAGGED_SIZE, right], dynamics.FLAGGED_SHARE, top)
    entries["flagged"] = canvas.band(panel, *corner, ALERT, 0.12)
    for row in table[table["flagged"]].nlargest(_NAMED, "size").itertuples():
        where = (row.size, min(row.defect, 2))
        panel.annotate(canvas.plain(row.subject, 12), where, fontsize="x-small", **canvas.LITERAL)
    panel.set(xlim=(-0.02 * right, right), ylim=(-0.02 * top, top))
    canvas.label(panel, "sum of the gaps, in state scales", "gaps over distance travelled")
    canvas.legend(panel, entries)
    return axes


def convergence(fit: Fitted, *, ax: Any = None) -> NDArray:
    """One panel: the loss by update, above its last value; after MCMC, each chain's trace."""
    axes, sampled = canvas.panels(ax, 1), getattr(fit.posterior, "sample_stats", {})
    state = "Converged" if fit.converged else "Not converged"
    if traced := next((name for name in ("lp", "energy") if name in sampled), None):
        axes[0].plot(sampled[traced].T, linewidth=0.6)
        canvas.label(axes[0], "draw", "log density" if traced == "lp" else traced, state)
        return axes
    losses = np.asarray(fit.losses, dtype=float)
    update, relative = np.flatnonzero(np.isfinite(losses)), fit.method != "mean_field"
    shown = losses[update] - (losses[update[-1:]] if relative else 0.0)
    axes[0].plot(update + 1, shown, ".-", color=POPULATION)
    axes[0].set_yscale("symlog", linthresh=1.0 if relative else 1e-3)
    axes[0].xaxis.get_major_locator().set_params(integer=True)
    name = "loss above its last value" if relative else "change in the paths"
    canvas.label(axes[0], "update", name, state)
    return axes
