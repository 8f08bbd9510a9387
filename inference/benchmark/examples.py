"""Pictures of single studies: each system's data, and the fits of the misspecified one."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from megpode_ppl.data import SimulatedStudy
from megpode_ppl.data.examples.systems import SYSTEMS

from .baselines.saem import Saem
from .ours import Fitted
from .tasks import PAPER_SYSTEMS, Case, Trained, training_study

MISSPECIFIED = "fhn_misspecified"
_DPI = 80


def draw_systems(path: Path) -> None:
    """Every subject's samples, then the true paths that its forecast is scored on."""
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    for axes, name in zip(figure.subplots(2, 4).flat, (*PAPER_SYSTEMS, MISSPECIFIED), strict=True):
        study = training_study(Case("", name))
        for index, state in enumerate(study.states):
            colour = f"C{index}"
            axes.plot(study.table["time"], study.table[state], ".", c=colour, ms=2, label=state)
            axes.plot(study.times, study.truth[..., index].T, c=colour, linewidth=0.5, alpha=0.6)
        axes.plot(study.times, study.population, "k", linewidth=1.2)
        axes.set_title(name)
        axes.legend(markerscale=4, fontsize=8, handletextpad=0, framealpha=0.6)
    figure.supxlabel("time")
    figure.savefig(path, dpi=_DPI)


def _population_field(trained: Trained, points: np.ndarray) -> np.ndarray:
    if isinstance(trained, Saem):
        parameters = trained.population.typical[: len(trained.equations.names)]
        return np.column_stack(trained.equations.rates(points.T, *parameters))
    assert isinstance(trained, Fitted)
    return trained.fit.field(points)["mean"].to_numpy()


def _draw_field(axes: Axes, trained: Trained, study: SimulatedStudy) -> None:
    seen = study.table[list(study.states)].to_numpy()
    ticks = np.linspace(seen.min(axis=0), seen.max(axis=0), 9).T
    points = np.stack(np.meshgrid(*ticks), -1).reshape(-1, 2)
    system = SYSTEMS[MISSPECIFIED]
    true = system.field(points, np.zeros((len(points), system.effects)))
    axes.plot(*seen.T, ".", color="0.8", markersize=2, zorder=0)
    for rates, colour in ((true, "k"), (_population_field(trained, points), "C3")):
        axes.quiver(*points.T, *rates.T, color=colour, angles="xy", scale=30, width=0.005)
    axes.set(xlabel=study.states[0], ylabel=study.states[1])


def _draw_forecast(axes: Axes, trained: Trained, study: SimulatedStudy) -> None:
    """Of the subject whose error is this method's median."""
    mean, sd = trained.predict(study.times)
    order = np.square(mean - study.truth).mean(axis=(1, 2)).argsort()
    subject = order[len(order) // 2]
    rows = study.table[study.table["id"] == study.table["id"].unique()[subject]]
    for index, state in enumerate(study.states):
        middle, half = mean[subject, :, index], 1.96 * sd[subject, :, index]
        axes.plot(rows["time"], rows[state], ".", study.times, middle, color=f"C{index}")
        axes.fill_between(study.times, middle - half, middle + half, color=f"C{index}", alpha=0.25)
    axes.plot(study.times, study.truth[subject], "k:")
    axes.set_xlabel("time")


def draw_misspecified(fits: dict[str, Trained], study: SimulatedStudy, path: Path) -> None:
    figure = Figure(figsize=(13, 5.4), layout="constrained")
    columns = figure.subplots(2, len(fits), sharey="row", squeeze=False).T
    for (above, below), (name, trained) in zip(columns, fits.items(), strict=True):
        _draw_field(above, trained, study)
        _draw_forecast(below, trained, study)
        above.set_title(name, fontsize=10)
    figure.savefig(path, dpi=_DPI)
