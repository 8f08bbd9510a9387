"""Training curves, every stored score, and the ablations."""

from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .methods import METHODS, OURS
from .tables import METRICS, TASKS, Results
from .tasks import FIRST_SEED, PAPER_SYSTEMS

_DPI = 80
_TOP = 10.0
_LINEAR_WITHIN = {"nlpd": 2.0, "coverage_error": 0.05}


def _save(figure: Figure, names: list[str], path: Path) -> None:
    marks = [Line2D([], [], color=f"C{index}", linewidth=4) for index in range(len(names))]
    figure.legend(marks, names, loc="outside lower center", ncols=len(names), frameon=False)
    figure.savefig(path, dpi=_DPI)


def draw_curves(results: Results, path: Path) -> None:
    """Each baseline's first seed: solid for the forecast's fit, and dashed for the gap's."""
    baselines = [method for method in METHODS if method not in OURS]
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for axes, method in zip(figure.subplots(1, len(baselines)), baselines, strict=True):
        for case, result in results.items():
            if (case.method, case.seed) == (method, FIRST_SEED) and case.system in PAPER_SYSTEMS:
                style = "-" if case.design == "forecast" else "--"
                colour = f"C{PAPER_SYSTEMS.index(case.system)}"
                axes.plot(*zip(*result.curve, strict=True), style, color=colour, linewidth=1)
        if method == "gp_ode":
            axes.set_yscale("symlog")
        else:
            axes.set_ylim(top=min(1.0, axes.get_ylim()[1]))
        axes.set(title=method, xlabel="updates")
    figure.axes[0].set_ylabel("loss, nats per measurement")
    _save(figure, list(PAPER_SYSTEMS), path)


def draw_scores(frame: pd.DataFrame, path: Path) -> None:
    """A dot for each seed, grouped by system and coloured by method. Triangles are higher."""
    figure = Figure(figsize=(12, 11), layout="constrained")
    grid = figure.subplots(len(METRICS), len(TASKS), sharex=True, sharey="row")
    frame = frame.assign(index=frame["method"].map(list(METHODS).index))
    frame["place"] = frame["system"].map(PAPER_SYSTEMS.index) + (frame["index"] - 3.5) / 11
    for row, (metric, label) in zip(grid, METRICS.items(), strict=True):
        for axes, task in zip(row, TASKS, strict=True):
            own = frame[(frame["task"] == task) & np.isfinite(frame[metric])]
            for beyond, some in own.groupby(own[metric] > _TOP):
                heights, colours = some[metric].clip(upper=_TOP), some["index"].map("C{}".format)
                axes.scatter(
                    some["place"], heights, 9, list(colours), marker="^" if beyond else "o"
                )
            axes.set_xticks(range(len(PAPER_SYSTEMS)), PAPER_SYSTEMS)
            for edge in range(1, len(PAPER_SYSTEMS)):
                axes.axvline(edge - 0.5, color="0.85", linewidth=0.8)
        if metric in _LINEAR_WITHIN:
            row[0].set_yscale("symlog", linthresh=_LINEAR_WITHIN[metric])
        else:
            row[0].set_yscale("log")
        row[0].autoscale(axis="y")
        row[0].set_ylabel(label)
    for axes, title in zip(grid[0], TASKS.values(), strict=True):
        axes.set_title(title)
    _save(figure, list(METHODS), path)


def draw_ablations(scores: pd.DataFrame, path: Path) -> None:
    """A panel for each ablation: each setting's errors over those of its first setting."""
    errors = {"population_rmse": "population", "rmse": "subjects", "new_rmse": "new subjects"}
    groups = scores.groupby("Ablation", sort=False)
    rows = -(-len(groups) // 4)
    figure = Figure(figsize=(12, 0.5 + 2.6 * rows), layout="constrained")
    grid = figure.subplots(rows, 4, sharey=True, squeeze=False)
    for axes, (title, own) in zip(grid.flat, groups, strict=False):
        places = np.arange(len(own))
        for shift, name in enumerate(errors, -1):
            axes.plot(places + shift / 8, own[name] / own[name].iloc[0], "o")
        labels = [fill(label.split("=")[-1], 16) for label in own["Setting"]]
        axes.set_xticks(places, labels, fontsize=8, rotation=90 if len(own) > 4 else 0)
        axes.axhline(1, color="0.7", linewidth=0.8, zorder=0)
        axes.set(title=title.split()[0], yscale="log", xlim=(-0.5, len(own) - 0.5))
    for axes in grid.flat[len(groups) :]:
        axes.set_visible(False)
    figure.supylabel("RMSE, over that of the first setting")
    _save(figure, list(errors.values()), path)
