"""What is fitted, what is scored, and what a method must offer."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

import megpode_ppl as mp
from megpode_ppl.data import SimulatedStudy
from megpode_ppl.predict.intervals import moments, tame

PAPER_SYSTEMS = ("linear", "lv", "vdp", "fhn", "pk", "sir", "lv_gp")
SYSTEMS = (*PAPER_SYSTEMS, "lv_covariates", "fhn_misspecified")
DESIGNS = ("forecast", "gap")
# No method was designed or tuned on a seed that is scored.
TUNING_SEED, FIRST_SEED = 100, 200
_NEW_SEEDS = 1_000_000

Times = Float[np.ndarray, "time"]


@dataclass(frozen=True)
class Case:
    """One fit. `observed` is the chance that a state is recorded at a sampling time.

    `effort` scales a method's limit on iterations, and is below 1 only for smoke tests.
    """

    method: str
    system: str
    design: str = "forecast"
    seed: int = FIRST_SEED
    subjects: int = 30
    samples: int = 20
    observed: float = 1.0
    effort: float = 1.0

    @property
    def name(self) -> str:
        return "-".join(map(str, astuple(self)))

    @property
    def tasks(self) -> tuple[str, ...]:
        """The fit that forecasts is also the one given new subjects."""
        return ("forecast", "new") if self.design == "forecast" else (self.design,)


class Forecast(NamedTuple):
    """The Gaussian law of a new measurement."""

    mean: Float[np.ndarray, "subject time state"]
    sd: Float[np.ndarray, "subject time state"]


def of_draws(paths: Float[np.ndarray, "subject draw time state"], noise: np.ndarray) -> Forecast:
    """Draws that ran away are left out by the rule that this package applies to its own."""
    by_state = []
    for own in np.moveaxis(np.asarray(paths, float), -1, 0):
        values = own.swapaxes(1, 2).reshape(-1, own.shape[1])
        by_state.append(moments(*tame(values, ~np.isfinite(values))[:2]))
    mean, sd = np.moveaxis(by_state, 0, -1).reshape(2, len(paths), -1, len(by_state))
    return Forecast(mean, np.hypot(sd, noise))


class Trained(Protocol):
    """`curve` pairs counts of iterations with the loss, and `notes` say how the search ended."""

    curve: Sequence[tuple[int, float]]
    notes: Sequence[str]

    def predict(self, times: Times) -> Forecast: ...

    def predict_population(self, times: Times) -> Float[np.ndarray, "time state"]: ...

    def predict_new(self, study: SimulatedStudy) -> Forecast: ...


Method = Callable[[SimulatedStudy, Case], Trained]


class Samples(NamedTuple):
    """A table as arrays. Short subjects repeat their last time, with nothing `seen` there.

    Cells that were not seen hold an interpolation, which is for starting values only.
    """

    times: Float[np.ndarray, "subject sample"]
    values: Float[np.ndarray, "subject sample state"]
    seen: Bool[np.ndarray, "subject sample state"]


def as_samples(study: SimulatedStudy) -> Samples:
    subjects = [rows for _, rows in study.table.groupby("id")]
    shape = (len(subjects), max(map(len, subjects)), len(study.states))
    times, values, seen = np.zeros(shape[:2]), np.zeros(shape), np.zeros(shape, dtype=bool)
    for index, rows in enumerate(subjects):
        times[index] = np.pad(rows["time"], (0, shape[1] - len(rows)), mode="edge")
        seen[index, : len(rows)] = rows[list(study.states)].notna()
        for state, name in enumerate(study.states):
            known = rows.dropna(subset=name)
            values[index, :, state] = (
                np.interp(times[index], known["time"], known[name])
                if len(known)
                else study.table[name].mean()
            )
    return Samples(times, values, seen)


def training_study(case: Case) -> SimulatedStudy:
    study = mp.simulate_study(
        case.system, seed=case.seed, subjects=case.subjects, samples=case.samples, task=case.design
    )
    table, states = study.table.copy(), list(study.states)
    hidden = np.random.default_rng([case.seed, 1]).random(table[states].shape) >= case.observed
    table[states] = table[states].mask(hidden)
    return replace(study, table=table.dropna(subset=states, how="all"))


def new_subjects(case: Case) -> SimulatedStudy:
    """Others from the same population, seen over the first 40% of the study and scored to 60%.

    They are sampled as densely as in training, so they have 40% as many samples on average. Anyone
    left with none is dropped, since two of the baselines start from a first measurement.
    """
    study = mp.simulate_study(
        case.system,
        seed=_NEW_SEEDS + case.seed,
        subjects=case.subjects,
        samples=round(0.8 * case.samples),
        task="gap",
    )
    table = study.table[study.table["time"] <= study.times[0]]
    kept = pd.Index(study.table["id"].unique()).isin(table["id"])
    return replace(study, table=table, truth=study.truth[kept], measured=study.measured[kept])
