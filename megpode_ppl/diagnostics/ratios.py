"""Importance ratios of the model's density to the fit's Gaussian: a check that needs no MCMC.

The hyperparameters are held at their best values. A subject's effects are drawn given the best
population. The population's parameters and weights are drawn with every subject integrated out
afresh, by Laplace's method.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ..infer.engine import linear
from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.posterior import Random
from ..infer.engine.priors import Position, prior_at
from ..infer.engine.problem import Linearisation, Problem
from ..infer.engine.runtime import each, working
from ..infer.fitted import Fitted
from ..infer.joint.linear_model import follow, no_remainder, relinearise
from ..infer.joint.modes import Modes, Subjects, as_subjects, find_modes, joined, respond
from ..infer.joint.objective import objective
from ..infer.joint.posterior import JointPosterior
from ..infer.joint.settings import SETTINGS
from ..model.program import size
from ..model.staging import models_unchanged
from ..numerics import blocks
from ..primitives.sites import ModelError
from .measurements import check_count
from .subsets import gaussian, thinned

DRAWS = 200
# The shape k does not depend on how far apart the ratios are, so it counts only if they are.
LEAST_EFFICIENCY = 0.5
_MOST_SUBJECTS = 64
# A path is solved once Newton's step, in standardised units, is under this; its error is far less.
_SOLVED, _MOST_STEPS = 3e-3, 8


def most_k(draws: int) -> float:
    """The largest shape that so many draws can cope with: ArviZ's `good_k`."""
    return min(1 - 1 / np.log10(draws), 0.7)


def pareto_k(log_ratios: Float[NDArray, "draw"]) -> float:
    """The shape of the ratios' upper tail, as in Vehtari et al. (2024); NaN if they are all alike.

    It is the posterior mean of Zhang and Stephens (2009), drawn a little toward 0.5.
    """
    count = int(np.ceil(min(len(log_ratios) / 5, 3 * len(log_ratios) ** 0.5)))
    top = np.sort(log_ratios)[-count - 1 :]
    if not np.isfinite(top).all():
        return np.inf
    if np.ptp(top) < 1e-6:
        return np.nan
    ratios = np.exp(np.maximum(top - top[-1], -300.0))
    excess, points = ratios[1:] - ratios[0], 30 + int(count**0.5)
    quartile = max(excess[int(count / 4 + 0.5) - 1], 1e-130)
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    weights = special.softmax(count * (np.log(-rates / shapes) - shapes - 1))
    return float((np.log1p(-(weights @ rates) * excess).sum() + 5) / (count + 10))


def _best(problem: Problem, at: Linearisation) -> Position:
    """A fit keeps its centred shared effects. Of the unit ones that give them, it had the least."""
    units = np.eye(size(problem.program.layout.shared))
    if not len(units):
        return Position(at.point.hypers, at.point.parameters, np.zeros(0))
    matrix = np.transpose(
        [
            prior_at(problem, Position(at.point.hypers, at.point.parameters, u)).centred
            for u in units
        ]
    )
    sizes = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    solved = np.linalg.lstsq(matrix / sizes[:, None], at.point.shared / sizes, rcond=None)
    return Position(at.point.hypers, at.point.parameters, solved[0])


def _modes(problem: Problem, chunk: Chunk, at: Linearisation, mean: NDArray) -> Modes:
    own = at.of(chunk)
    model = linear.condense(problem, chunk, own)
    units = blocks.local_mean(model.rows, model.eliminated, mean[:, None])[..., 0]
    start = as_subjects(problem, at).of(chunk)._replace(units=units)
    return find_modes(problem, chunk, at.point, start, mean, SETTINGS.adapted)


def _of_subjects(
    problem: Problem, chunk: Chunk, at: Linearisation, mean: NDArray, random: Random
) -> tuple[Subjects, Float[NDArray, "subject draw"]]:
    modes = _modes(problem, chunk, at, mean)
    noise = random.each("importance", modes.subjects.units.shape[1:], problem, chunk)
    drawn = modes.subjects.units[:, None] + noise @ modes.condensed.eliminated.root.mT

    def log_density(units: NDArray) -> NDArray:
        own, model = modes.subjects._replace(units=units), modes.condensed
        response = respond(problem, own, model, mean)
        for _ in range(_MOST_STEPS):
            own = response.start._replace(path=own.path + response.repair.path)
            model = linear.condense(problem, chunk, own.about(at.point))
            response = respond(problem, own, model, mean)
            left = np.abs(response.repair.path * chunk.place.real[..., None]).max((1, 2))
            if not (left > _SOLVED).any():
                break
        value = -response.cost - model.gains.log_determinant / 2
        return np.where(left < SETTINGS.largest_move, value, -np.inf)

    densities = np.stack([log_density(units) for units in drawn.swapaxes(0, 1)], 1)
    return modes.subjects, densities + (noise**2).sum(2) / 2


def _of_population(
    problem: Problem, at: Linearisation, best: Position, modes: Subjects, random: Random
) -> Float[NDArray, "draw"]:
    model = relinearise(problem, at.point, modes, np.ones(len(at.local)), no_remainder(at.point))
    assert model is not None

    def log_ratio(unit: NDArray) -> float:
        moved = follow(problem, model, best.mean + model.shared.root @ unit)
        if (found := objective(problem, *moved, SETTINGS.loosest)) is None:
            return -np.inf
        return found[0].value - np.log(np.diag(found[0].root)).sum() + unit @ unit / 2

    return np.array([log_ratio(unit) for unit in random.normal("importance", best.mean.shape)])


def _summarised(log_ratios: NDArray, level: str, axes: tuple[str, ...]) -> dict[str, tuple]:
    with np.errstate(invalid="ignore"):
        centred = log_ratios - special.logsumexp(log_ratios, -1, 1 / log_ratios.shape[-1], True)
    efficiency = np.nan_to_num(1 / np.exp(2 * centred).mean(-1))
    k = np.apply_along_axis(pareto_k, -1, log_ratios)
    return {
        f"{level}_log_ratio": ((*axes, "draw"), centred),
        f"{level}_pareto_k": (axes, k),
        f"{level}_efficiency": (axes, efficiency),
        f"{level}_doubtful": (
            axes,
            (k > most_k(log_ratios.shape[-1])) & (efficiency < LEAST_EFFICIENCY),
        ),
    }


def applies(fit: Fitted) -> bool:
    """Only to a fit that rests on one Gaussian for each subject."""
    own = fit.posterior.gaussian
    plain = own.problem.integration == "laplace" and not own.problem.program.layout.native.classes
    return isinstance(own, JointPosterior) and plain


@models_unchanged()
def importance(fit: Fitted, *, draws: int = DRAWS) -> xr.Dataset:
    """How near the fit's Gaussian is to the posterior, for each `subject_*` and the `population_*`.

    `log_ratio` holds the draws, scaled so that the ratios average 1. `efficiency` is their
    effective share, and `pareto_k` the shape of their tail. A Gaussian is `doubtful` if k is over
    1 - 1 / log10(draws) or 0.7, and the efficiency under a half. Subjects that were adapted have no
    population's ratios.
    """
    if not applies(fit):
        raise ModelError(
            'Importance ratios check the Laplace approximation of method="joint". A fit by another '
            "method, by quadrature or of a mixture has none: use validate."
        )
    problem = replace(fit.posterior.problem, interaction=True)
    at = fit.posterior.linearisation
    random = Random(fit.seed, check_count("draws", draws, 50), paired=False)
    with working(), np.errstate(invalid="ignore", over="ignore"):
        best = _best(problem, at)
        parts = each(lambda c: _of_subjects(problem, c, at, best.mean, random), problem.chunks)
        modes, ratios = zip(*parts, strict=True)
        own = by_subject(problem.chunks, ratios, fit.data.num_subjects)
        values = _summarised(own, "subject", ("subject",))
        if fit.basis is None and len(best.mean):
            common = _of_population(problem, at, best, joined(problem, modes), random)
            values |= _summarised(common, "population", ())
    return xr.Dataset(values, {"subject": list(fit.data.subjects), "draw": np.arange(draws)})


def of_some(fit: Fitted) -> xr.Dataset:
    """In seconds: of evenly spaced subjects, and of the population only if those are all."""
    return importance(thinned(gaussian(fit), _MOST_SUBJECTS), draws=DRAWS // 2)
