"""Simulated studies of the paper's systems, with the truth to score a fit against."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..limits import check_limit
from ..names import listing
from ..population import DataError, Floats
from .systems import SYSTEMS, System

_TARGETS = 20
_SOLVED_TOGETHER = 100


@dataclass(frozen=True, eq=False)
class SimulatedStudy:
    """`table` is for fitting: id, time, a column per state, and any covariates.

    The rest is for scoring at `times`. `truth` and `measured` (the truth with new noise) are
    [subject, time, state]. `population` is [time, state], with no effects and the mean start.
    """

    table: pd.DataFrame
    times: Floats
    truth: Floats
    measured: Floats
    population: Floats
    states: tuple[str, ...]
    covariates: tuple[str, ...]


def simulate_study(
    system: str,
    *,
    seed: int = 0,
    subjects: int = 30,
    samples: int = 20,
    noise: float = 0.05,
    task: Literal["forecast", "gap"] = "forecast",
) -> SimulatedStudy:
    """Sample each subject at its own uniform times up to the system's horizon T.

    "forecast" is scored on (T, 1.5 T]. "gap" takes no samples in [0.4 T, 0.6 T], and is scored
    there. The equations are the paper's, and the parameter values ours (see `systems.py`).
    """
    if system not in SYSTEMS:
        raise DataError(f"No system is named {system!r}. Choose from {listing(SYSTEMS)}.")
    if task not in ("forecast", "gap"):
        raise DataError(f"task= must be 'forecast' or 'gap', not {task!r}.")
    if subjects < 1 or samples < 1 or not noise >= 0:
        raise DataError("subjects= and samples= must be at least 1, and noise= at least 0.")
    check_limit("subjects", subjects)
    check_limit("rows", subjects * samples)
    model, random = SYSTEMS[system], np.random.default_rng(seed)
    starts = random.normal(model.start, model.start_sd, (subjects, len(model.states)))
    covariates = random.uniform(-1, 1, (subjects, len(model.covariates)))
    effects = np.hstack([random.normal(size=(subjects, model.effects)), covariates])
    sampled, targets = _design(task, np.sort(random.random((subjects, samples))))
    sampled, targets = model.horizon * sampled, model.horizon * targets

    paths = _solve(model, starts, effects, np.hstack([sampled, np.tile(targets, (subjects, 1))]))
    noisy = random.normal(paths, noise)
    typical = _solve(model, np.array([model.start]), np.zeros_like(effects[:1]), targets[None])
    width = len(str(subjects))
    columns = {
        "id": np.repeat([f"s{n + 1:0{width}}" for n in range(subjects)], samples),
        "time": sampled.ravel(),
        **{name: noisy[:, :samples, n].ravel() for n, name in enumerate(model.states)},
        **{name: covariates[:, n].repeat(samples) for n, name in enumerate(model.covariates)},
    }
    return SimulatedStudy(
        table=pd.DataFrame(columns),
        times=targets,
        truth=paths[:, samples:],
        measured=noisy[:, samples:],
        population=typical[0],
        states=model.states,
        covariates=model.covariates,
    )


def _design(task: str, uniform: Floats) -> tuple[Floats, Floats]:
    """Sampling times and target times, as fractions of the horizon."""
    if task == "forecast":
        return uniform, 1 + np.arange(1, _TARGETS + 1) / (2 * _TARGETS)
    return 0.8 * uniform + 0.2 * (uniform > 0.5), np.linspace(0.4, 0.6, _TARGETS)


def _solve(model: System, starts: Floats, effects: Floats, times: Floats) -> Floats:
    """Each subject's states at its own `times`, as [subject, time, state]."""
    batches = (slice(n, n + _SOLVED_TOGETHER) for n in range(0, len(starts), _SOLVED_TOGETHER))
    return np.concatenate([_solve_batch(model, starts[b], effects[b], times[b]) for b in batches])


def _solve_batch(model: System, starts: Floats, effects: Floats, times: Floats) -> Floats:
    from scipy.integrate import solve_ivp  # slow to import, and reading a table never needs it

    solution = solve_ivp(
        lambda _, flat: model.field(flat.reshape(starts.shape), effects).ravel(),
        (0.0, times.max()),
        starts.ravel(),
        method="DOP853",
        dense_output=True,
        rtol=1e-9,
        atol=1e-11,
    )
    if not solution.success:
        raise RuntimeError(f"The simulation failed: {solution.message} Try another seed.")
    everyone = solution.sol(times.ravel()).reshape(*starts.shape, *times.shape)
    return np.einsum("sdst->std", everyone)
