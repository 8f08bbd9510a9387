"""Draws at the measurements: of the fitted subjects, or of new ones under the same design."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from ..data.population import Observations, PopulationData, take
from ..infer.engine.posterior import Posterior, Random
from ..infer.fitted import Fitted
from ..predict.intervals import ErrorLaw, error_law
from ..predict.plans import Targets
from ..predict.prediction import DRAWS, typical_local
from ..predict.projection import Who, gather, project
from .noises import KnownPopulation


class Expected(NamedTuple):
    """Draws of the noise-free value of each measurement in `seen`, and of its error's law."""

    seen: Observations
    value: Float[NDArray, "observation draw"]
    noise: Float[NDArray, "observation draw 3"]
    failed: Bool[NDArray, "observation draw"]
    laws: tuple[tuple[bool, float], ...]

    def by_output(self) -> list[tuple[NDArray, Observations, ErrorLaw]]:
        rows = [self.seen.output == index for index in range(len(self.laws))]
        return [
            (own, take(self.seen, own), error_law(self.value[own], self.noise[own], law))
            for own, law in zip(rows, self.laws, strict=True)
        ]

    def measure(self, rng: np.random.Generator) -> Float[NDArray, "observation draw"]:
        """New measurements, uncensored."""
        result = np.empty_like(self.value)
        for rows, _, law in self.by_output():
            result[rows] = law.measure(rng)
        return result

    def log_likelihood(self) -> Float[NDArray, "observation draw"]:
        """The log density of each raw value, or the log probability of its censoring interval."""
        result = np.empty_like(self.value)
        for rows, seen, law in self.by_output():
            linked = law.link(seen.value)[:, None]
            with np.errstate(invalid="ignore", over="ignore"):
                density = law.log_pdf((linked - law.centre) / law.sd) - np.log(law.sd)
                density -= linked if law.log else 0.0
            hidden = censored(seen)
            part = law._replace(centre=law.centre[hidden], sd=law.sd[hidden])
            density[hidden] = _log_between(part, take(seen, hidden))
            result[rows] = density
        return result

    def rank(self, rng: np.random.Generator) -> Float[NDArray, "observation"]:
        """The predictive distribution function at each value; if censored, at a random point."""
        result = np.empty(len(self.value))
        for rows, seen, law in self.by_output():
            low, high = (law.cdf(u).mean(1) for u in _standard_limits(law, seen))
            result[rows] = low + (high - low) * rng.random(len(low))
        return result


def censored(seen: Observations) -> NDArray:
    return seen.lower < seen.upper


def _standard_limits(law: ErrorLaw, seen: Observations) -> list[NDArray]:
    return [(law.link(limit)[:, None] - law.centre) / law.sd for limit in (seen.lower, seen.upper)]


def _log_between(law: ErrorLaw, seen: Observations) -> NDArray:
    """Mirrored into the lower tail, where the log of the distribution function is accurate."""
    low, high = _standard_limits(law, seen)
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    with np.errstate(divide="ignore"):
        top = law.log_cdf(high)
        return top + np.log1p(-np.exp(law.log_cdf(low) - top))


def expect(
    posterior: Posterior, random: Random, who: Who = "fitted", seen: Observations | None = None
) -> Expected:
    """At the fitted measurements, or at others of the same subjects."""
    fitted = seen is None
    seen = posterior.problem.data.observations if seen is None else seen
    laws = posterior.problem.program.layout.laws
    if not len(seen.time):
        none = np.zeros((0, random.count, 3))
        return Expected(seen, none[..., 0], none, none[..., 0] > 0, laws)
    parts = project(
        posterior,
        Targets(*seen[:4]),
        random,
        lambda drawn: (drawn.outputs, drawn.noise, drawn.failed),
        who=who,
        local=typical_local(posterior) if who == "typical" else None,
        resmooth=not fitted,
    )
    (outputs, noise, failed), rows = gather(parts), np.arange(len(seen.time))
    value = np.clip(np.nan_to_num(outputs[rows, :, seen.output]), -1e100, 1e100)
    return Expected(seen, value, noise[rows, :, :, seen.output], failed, laws)


def check_count(name: str, count: int, least: int, most: int = 100_000) -> int:
    if not (isinstance(count, int | np.integer) and least <= count <= most):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {count!r}.")
    return int(count)


class Replicates(NamedTuple):
    """Whole simulated studies. `diverged` is the share of them that blew up by each measurement."""

    values: Float[NDArray, "observation replicate"]
    diverged: Float[NDArray, "observation"]


def replicate(fit: Fitted, count: int, *, population_uncertainty: bool) -> Replicates:
    """Every subject again, with its design and covariates but a fresh field, start and noise."""
    source, posterior = Random, fit.posterior
    if not population_uncertainty:
        # The chains' mean weights and mean scales do not make their mean field.
        flexible = posterior.problem.program.layout.flexible
        source, posterior = KnownPopulation, posterior.at_best if flexible else posterior
    values, failed = [], []
    for block in range(-(-check_count("draws", count, 32) // DRAWS)):
        random = source(fit.seed + 1 + block, DRAWS, paired=False)
        expected = expect(posterior, random, "new")
        values.append(expected.measure(random.stream("noise", fit.data.subjects[0])))
        failed.append(expected.failed)
    return Replicates(np.hstack(values)[:, :count], np.hstack(failed)[:, :count].mean(1))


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


def inputs_at(data: PopulationData, targets: Targets) -> Float[NDArray, "target input"]:
    """The time-varying inputs that hold at each target: the subject's latest, else its first."""
    rows = data.inputs
    if not data.input_names:
        return np.zeros((len(targets.time), 0))
    keys = [np.append(ours, theirs) for ours, theirs in zip(rows[:3], targets[:3], strict=True)]
    order = np.lexsort(keys[::-1])
    latest = np.empty(len(order), int)
    latest[order] = np.cumsum(order < len(rows.time)) - 1
    first = np.searchsorted(rows.subject, targets.subject)
    return rows.value[np.maximum(latest[len(rows.time) :], first).clip(max=len(rows.time) - 1)]
