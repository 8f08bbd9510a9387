"""Draws at the measurements: of the fitted subjects, or of new ones under the same design."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import special

from ..data.population import Observations, PopulationData, places, take
from ..infer.engine.posterior import Posterior, Random
from ..infer.fitted import Fitted
from ..numerics.likelihood import Arguments, Law, Measured
from ..numerics.likelihood.events import Hazard
from ..predict.plans import Targets
from ..predict.prediction import DRAWS
from ..predict.projection import Projected, Who, gather, project
from ..predict.stand_ins import typical_local
from .noises import KnownPopulation


class Expected(NamedTuple):
    """Draws of the expected value of each measurement in `seen`, and of its law's other arguments.

    `noise` is by output, and each of its arrays has a row for every measurement.
    """

    seen: Observations
    value: Float[NDArray, "observation draw"]
    noise: tuple[tuple[NDArray, ...], ...]
    failed: Bool[NDArray, "observation draw"]
    laws: tuple[Law, ...]

    def by_output(self) -> Iterator[tuple[NDArray, Measured, Law, Arguments]]:
        """An event's hazard counts from the value before it."""
        for index, law in enumerate(self.laws):
            rows = self.seen.output == index
            seen, arguments = take(self.seen, rows), (self.value, *self.noise[index])
            arguments = tuple(part[rows] for part in arguments)
            if isinstance(law, Hazard):
                paths = np.diff(np.c_[seen.subject, seen.occasion], axis=0, prepend=-1)
                arguments = law.since(arguments, ~paths.any(1))
            columns = (seen.value, seen.lower, seen.upper, rows[rows])
            if rows.any():
                yield rows, Measured._make(part[:, None] for part in columns), law, arguments

    def changed(self, change: Callable[[NDArray], NDArray]) -> "Expected":
        """With the same change to the draws of every array."""
        value, noise, failed = jax.tree.map(change, (self.value, self.noise, self.failed))
        return self._replace(value=value, noise=noise, failed=failed)

    def measure(self, rng: np.random.Generator) -> Float[NDArray, "observation draw"]:
        """New measurements, uncensored."""
        result = np.empty_like(self.value)
        for rows, _, law, arguments in self.by_output():
            result[rows] = law.measure(arguments, rng)
        return result

    def log_likelihood(self) -> Float[NDArray, "observation draw"]:
        """The log density of each raw value, or the log probability of its censoring interval."""
        result = np.empty_like(self.value)
        for rows, measured, law, arguments in self.by_output():
            result[rows] = law.log_likelihood(arguments, measured)
        return result

    def rank(self, rng: np.random.Generator) -> Float[NDArray, "observation"]:
        """The predictive distribution function at each value.

        For one that is whole or censored, it is at a random point of its step. A row that only
        opens the watch for an event has none.
        """
        result = np.empty(len(self.value))
        for rows, measured, law, arguments in self.by_output():
            low, high = (end.mean(1) for end in law.ranks(arguments, measured))
            opens = (law.kind == "event") & (high - low > 1 - 1e-6)
            result[rows] = np.where(opens, np.nan, low + (high - low) * rng.random(len(low)))
        return result


def censored(seen: Observations) -> NDArray:
    return seen.lower < seen.upper


def of_kind(fit: Fitted, *kinds: str) -> NDArray:
    """Marks the measurements whose likelihood is of one of these kinds."""
    laws = fit.posterior.problem.program.layout.laws
    return np.array([law.kind in kinds for law in laws])[fit.data.observations.output]


def expect(
    posterior: Posterior, random: Random, who: Who = "fitted", seen: Observations | None = None
) -> Expected:
    """At the fitted measurements, or at others of the same subjects."""
    fitted = seen is None
    seen = posterior.problem.data.observations if seen is None else seen
    laws = posterior.problem.program.layout.laws
    if not len(seen.time):
        none = np.zeros((0, random.count))
        return Expected(seen, none, ((),) * len(laws), none > 0, laws)

    def kept(drawn: Projected) -> tuple:
        arguments = [drawn.arguments(index) for index in range(len(laws))]
        return (
            np.stack([own[0] for own in arguments], -1),
            tuple(own[1:] for own in arguments),
            drawn.failed,
        )

    local = typical_local(posterior) if who == "typical" else None
    asked = (posterior, Targets(*places(seen)), random, kept)
    outputs, noise, failed = gather(project(*asked, who=who, local=local, resmooth=not fitted))
    return Expected(seen, outputs[np.arange(len(seen.time)), :, seen.output], noise, failed, laws)


def check_count(name: str, count: int, least: int, most: int = 100_000) -> int:
    if not (isinstance(count, int | np.integer) and least <= count <= most):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {count!r}.")
    return int(count)


class Replicates(NamedTuple):
    """Whole simulated studies. `diverged` is the share of them that blew up by each measurement.

    Events are not simulated here. `event_rank` is as for `Expected.rank`, and is theirs alone.
    """

    values: Float[NDArray, "observation replicate"]
    diverged: Float[NDArray, "observation"]
    event_rank: Float[NDArray, "observation"]


def _given_events(expected: Expected, events: NDArray, rng: np.random.Generator) -> Expected:
    """Each subject's draws, resampled by how well they explain its events.

    Those who leave a study early are not like those who stay, and their replicates must not be.
    """
    subject, count = expected.seen.subject, expected.value.shape[1]
    total = np.zeros((subject.max() + 1, count))
    np.add.at(total, subject[events], expected.log_likelihood()[events])
    places = (np.arange(count) + rng.random()) / count
    chosen = [np.searchsorted(row, places) for row in special.softmax(total, 1).cumsum(1)]
    columns = rng.permuted(np.minimum(chosen, count - 1), axis=1)[subject]
    return expected.changed(lambda part: np.take_along_axis(part, columns, 1))


def replicating(fit: Fitted, *, population_uncertainty: bool) -> tuple[Posterior, type[Random]]:
    if population_uncertainty:
        return fit.posterior, Random
    # The chains' mean weights and mean scales do not make their mean field.
    flexible = fit.posterior.problem.program.layout.flexible
    return fit.posterior.at_best if flexible else fit.posterior, KnownPopulation


def replicate(fit: Fitted, count: int, *, population_uncertainty: bool) -> Replicates:
    """Every subject again, with its design and covariates but a fresh field, start and noise."""
    posterior, source = replicating(fit, population_uncertainty=population_uncertainty)
    values, failed, events = [], [], of_kind(fit, "event")
    ranks = np.full(len(events), np.nan)
    for block in range(-(-check_count("draws", count, 32) // DRAWS)):
        random = source(fit.seed + 1 + block, DRAWS, paired=False)
        expected, rng = (
            expect(posterior, random, "new"),
            random.stream("noise", fit.data.subjects[0]),
        )
        if events.any():
            ranks, expected = (
                np.where(events, expected.rank(rng), ranks),
                _given_events(expected, events, rng),
            )
        values.append(expected.measure(rng))
        failed.append(expected.failed)
    return Replicates(np.hstack(values)[:, :count], np.hstack(failed)[:, :count].mean(1), ranks)


def records(data: PopulationData, seen: Observations | None = None) -> pd.DataFrame:
    """The columns with which every table of measurements begins."""
    seen = data.observations if seen is None else seen
    return pd.DataFrame(
        {
            "subject": np.array(data.subjects, dtype=object)[seen.subject],
            "occasion": seen.occasion + 1,
            "time": seen.time,
            "output": np.array(data.outputs, dtype=object)[seen.output],
            "observed": seen.value,
            "censored": censored(seen),
        }
    )


def window(data: PopulationData) -> tuple[float, float]:
    """From the first record to the last measurement, or to the last dose if there is none."""
    seen, doses = data.observations.time, data.doses.time
    times = np.concatenate([seen, doses])
    if not len(times):
        return 0.0, 0.0
    return float(times.min()), float((seen if len(seen) else doses).max())
