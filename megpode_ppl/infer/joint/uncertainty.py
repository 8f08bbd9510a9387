"""What is not known about the noise, the variation between subjects and the GPs' amplitudes.

Laplace's approximation of their posterior gives their standard errors. It misses the skew of a
scale, and the wall that one meets above a value too small to matter. So intervals come from a width
on each side of each axis (Rue, Martino and Chopin 2009), and the draws behind predictions from
elliptical slice sampling, with Laplace's as the reference. The model linearised about the fit
stands in for the objective, as it costs a fifth as much, unless its own optimum lies far away.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ...model.program import Point, per_entry, size
from ...numerics.symmetric import eigh
from ...status import STATUS
from ..engine.communicator import Communicator
from ..engine.priors import Position
from ..engine.problem import Gaussian, Problem
from ..engine.runtime import working
from . import scales, steps
from .curvature import information
from .gradient import gradient, linear_slope
from .linear_model import LinearModel, Remainder, follow, relinearise
from .modes import Subjects
from .objective import objective
from .settings import SETTINGS


class Uncertainty(NamedTuple):
    """`root` is of the hyperparameters' Laplace covariance.

    Each component is a draw of `hypers`, with the `shared` posterior given it. With none, the
    hyperparameters are held at their best. `widths` has, for each column of the root, the
    posterior's sd on either side of the best, as a multiple of that column.
    """

    root: Float[NDArray, "hyper drawn"]
    hypers: Float[NDArray, "component hyper"]
    shared: Gaussian
    widths: Float[NDArray, "2 drawn"] | None = None

    def skewed(self, normal: Float[NDArray, "draw drawn"]) -> Float[NDArray, "draw drawn"]:
        """The same quantiles of the split normals that have these widths."""
        if self.widths is None:
            return normal
        below, above = self.widths
        side = np.where(special.ndtr(normal) < below / (below + above), -below, above)
        tail = special.ndtr(-np.sign(side) * normal) * (below + above) / (2 * np.abs(side))
        return -side * special.ndtri(tail)


def held(root: NDArray, shared: int) -> Uncertainty:
    none = Gaussian(np.zeros((0, shared)), np.zeros((0, shared, shared)))
    return Uncertainty(root, np.zeros((0, len(root))), none)


def search_spread(problem: Problem) -> NDArray:
    return np.minimum(problem.hypers.spread, 3 * problem.hypers.trust_radius)


def _reported(problem: Problem) -> NDArray:
    return per_entry(problem.program.layout.hypers, lambda site: site.kind in ("reported", "user"))


def _drawn(problem: Problem) -> NDArray:
    """The reported hyperparameters, and then the amplitudes that `scales` does not average over."""
    layout, reported = problem.program.layout, _reported(problem)
    amplitudes = per_entry(layout.hypers, lambda site: site.name.endswith(".amplitude"))
    averaged = [group.hyper for group in scales.groups(layout)]
    others = np.setdiff1d(np.flatnonzero(amplitudes > reported), averaged)
    return np.concatenate([np.flatnonzero(reported), others])


def strata(size: int, count: int, rng: np.random.Generator) -> Float[NDArray, "draw size"]:
    """Unit normals in a Latin hypercube: the spread of a few independent ones is out by a fifth."""
    values = special.ndtri((np.arange(count) + 0.5) / count)
    return rng.permuted(np.tile(values / values.std(), (size, 1)), axis=1).T


def elliptical_slice(
    excess: Callable[[NDArray], float], size: int, count: int, rng: np.random.Generator
) -> Float[NDArray, "draw size"]:
    """A chain from zero whose log density is a standard normal's plus `excess`.

    This is the sampler of Murray, Adams and MacKay (2010). It begins a quarter turn away, so draws
    are the proposals themselves where the excess is flat. After a few refusals the chain stays
    where it is, which bounds the work and leaves its law as it was.
    """
    chain, level = [np.zeros(size)], excess(np.zeros(size))
    for other in strata(size, count, rng):
        floor = level - rng.standard_exponential()
        angle, low, high = np.pi / 2, -3 * np.pi / 2, np.pi / 2
        for _ in range(SETTINGS.proposals):
            if (found := excess(new := chain[-1] * np.cos(angle) + other * np.sin(angle))) >= floor:
                level = found
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        else:
            new = chain[-1]
        chain.append(new)
    return np.array(chain[1:])


class _Surface(NamedTuple):
    """The log posterior of the hyperparameters: the objective if `exact`, else its linear model.

    The objective has the fit's `adjoint`, from which that of a point nearby is soon found.
    """

    problem: Problem
    point: Point
    subjects: Subjects
    weights: NDArray
    remainder: Remainder
    adjoint: Subjects | None = None

    @property
    def exact(self) -> bool:
        return self.adjoint is not None

    def model(self, change: NDArray) -> LinearModel | None:
        problem, point = self.problem, self.point._replace(hypers=self.point.hypers + change)
        subjects, rest = self.subjects, (self.weights, self.remainder)
        if problem.program.layout.non_centred and change.any():
            # Another sd takes the same unit effects far from the data, so they are found again.
            if (fitted := relinearise(problem, self.point, subjects, *rest)) is None:
                return None
            units = fitted.shared.mean[len(point.parameters) :]
            position = Position(point.hypers, point.parameters, units)
            if (found := objective(problem, position, subjects, SETTINGS.loosest)) is None:
                return None
            subjects = found[0].subjects
        return relinearise(problem, point, subjects, *rest)

    def value(self, model: LinearModel) -> float:
        if not self.exact:
            return model.value
        moved = follow(self.problem, model, model.shared.mean)
        found = objective(self.problem, *moved, SETTINGS.adapted)
        return found[0].value if found else -np.inf

    def slope(self, change: NDArray) -> NDArray:
        if (model := self.model(change)) is None:
            return 0 * change
        if self.adjoint is None:
            return np.nan_to_num(linear_slope(self.problem, model, self.remainder))
        moved = follow(self.problem, model, model.shared.mean)
        iterate = steps.begin(self.problem, *moved, self.adjoint)
        return iterate.slope.hypers if iterate else 0 * change

    def thinned(self) -> "_Surface":
        """In a large study, of evenly spaced subjects, who each count for several."""
        problem, seen = self.problem, self.problem.data.observations
        measured = np.zeros((problem.data.num_subjects, len(problem.data.outputs)), bool)
        measured[seen.subject, seen.output] = True
        every = measured.sum(0).min() // SETTINGS.most_subjects_for_components
        if every < 2 or problem.classes > 1:
            return self
        # Like designs come together, so that each has its share.
        order = np.lexsort([np.bincount(seen.subject, minlength=len(measured)), *measured.T])
        chosen = np.isin(np.arange(len(order)), order[every // 2 :: every])
        counted = Communicator(weight=1 / chosen.mean())
        return self._replace(
            problem=replace(problem.among(np.flatnonzero(chosen)), communicator=counted),
            subjects=self.subjects.among(problem, chosen),
            weights=self.weights[chosen],
            adjoint=self.adjoint and self.adjoint.among(problem, chosen),
        )

    def laplace(self) -> tuple[NDArray, NDArray]:
        """The slope at the fit, and a root of the covariance."""
        axes = np.diag(search_spread(self.problem))[:, _drawn(self.problem)]
        here, count = self.slope(0 * self.point.hypers), axes.shape[1]
        nudge = SETTINGS.differences[self.exact]
        bend = np.reshape([(here - self.slope(nudge * a)) @ axes for a in axes.T], (count, count))
        values, vectors = eigh((bend + bend.T) / (2 * nudge))
        # No direction is taken to be less certain than its prior. The symmetric root, unlike the
        # eigenvectors, changes little when the data do.
        return here, axes @ (vectors / np.sqrt(np.maximum(values, 1.0))) @ vectors.T


def _surface(
    problem: Problem,
    point: Point,
    subjects: Subjects,
    weights: NDArray,
    remainder: Remainder,
    adjoint: Subjects,
) -> _Surface:
    """The linear model, unless an sd moves the very point that it is linear about."""
    exact = problem.program.layout.non_centred
    return _Surface(problem, point, subjects, weights, remainder, adjoint if exact else None)


def _width(fall: Callable[[float], float]) -> float:
    """The sd of the normal whose log density has fallen by 2 where this one has. Secant steps."""
    width, power, last = 1.0, 2.0, None
    for _ in range(SETTINGS.width_steps):
        excess = np.log(np.clip(np.nan_to_num(fall(2 * width), nan=np.inf) / 2, 1e-3, 1e3))
        if last is not None:
            power = max((excess - last[1]) / np.log(width / last[0]), 1.0)
        last, width = (width, excess), width * np.exp(np.clip(-excess / power, -0.7, 0.7))
        if abs(excess) < SETTINGS.width_tolerance:
            break
    return width


def _widths(surface: _Surface, slope: NDArray, root: NDArray) -> Float[NDArray, "2 drawn"]:
    """Of the reported hyperparameters. The objective is flat, so the `slope` is taken out."""

    def value(change: NDArray) -> float:
        model = surface.model(change)
        return surface.value(model) - slope @ change if model else -np.inf

    widths, top = np.ones((2, root.shape[1])), value(0 * slope)
    for k, side in np.ndindex(int(_reported(surface.problem).sum()), 2):
        axis = (2 * side - 1) * root[:, k]
        widths[side, k] = _width(lambda z, axis=axis: top - value(z * axis))  # type: ignore[misc]
    return widths


def _misleads(problem: Problem, slope: NDArray, root: NDArray) -> bool:
    """Whether the linear model's optimum is off by more than the data and its own form allow."""
    allowed = np.maximum(
        np.linalg.norm(root, axis=1), SETTINGS.linear * problem.hypers.trust_radius
    )
    return bool((np.abs(root @ (slope @ root)) > allowed).any())


@STATUS.waiting("sampling the hyperparameters")
def hyper_uncertainty(
    problem: Problem,
    point: Point,
    subjects: Subjects,
    weights: NDArray,
    remainder: Remainder,
    adjoint: Subjects,
    *,
    mix: bool,
) -> Uncertainty:
    """The components are left out unless asked to `mix`, which needs a small fit that converged."""
    surface = _surface(problem, point, subjects, weights, remainder, adjoint)
    shared = len(point.parameters) + size(problem.program.layout.shared)
    with working():
        if not mix:
            return held(surface.thinned().laplace()[1], shared)
        here, root = surface.laplace()
        if not surface.exact and _misleads(problem, here, root):
            surface = surface._replace(adjoint=adjoint)
            here, root = surface.laplace()
        centre, count = surface.model(0 * point.hypers), root.shape[1]
        if not (count and centre):
            return held(root, shared)
        solved: dict[bytes, Gaussian] = {}

        def excess(unit: NDArray) -> float:
            """The objective is flat here, so the surface's own slope is taken out."""
            model = surface.model(root @ unit)
            if model is None:
                return -np.inf
            solved[unit.tobytes()] = model.shared
            return surface.value(model) - here @ root @ unit + unit @ unit / 2

        units = elliptical_slice(excess, count, SETTINGS.components, np.random.default_rng(0))
        hypers = point.hypers + units @ root.T
        parts = [
            scales.averaged(problem, own, solved[unit.tobytes()], seed, SETTINGS.chains_each)
            for seed, (own, unit) in enumerate(zip(hypers, units, strict=True))
        ]
        widths = _widths(surface, here, root)
    return Uncertainty(root, hypers, Gaussian(*map(np.array, zip(*parts, strict=True))), widths)


def _joint_covariance(problem: Problem, iterate: steps.Iterate, drawn: NDArray) -> NDArray:
    """Of a step in the `drawn` hyperparameters and the shared block, by differences of slopes.

    The shared effects keep the curvature of the linear model.
    """
    count, slope = len(iterate.slope.hypers), iterate.slope
    sd = np.diag(information(problem, slope))[drawn] ** -0.5
    sd = np.append(np.minimum(sd, search_spread(problem)[drawn]), np.ones(len(slope.shared)))
    axes = np.eye(len(slope.whitened))[
        np.append(drawn, np.arange(count, len(slope.whitened))).astype(int)
    ]
    axes, bend = sd[:, None] * axes, np.eye(len(sd))
    moved = len(drawn) + len(problem.parameters.start)
    for k, axis in enumerate(axes[:moved]):
        nudged = iterate._replace(step=axis)
        share = SETTINGS.nudge * steps.longest(problem, nudged)
        found = steps.attempt(problem, nudged, share, near=SETTINGS.adapted / 10)
        if there := found and gradient(problem, *found, slope.adjoint, 1e-3):
            bend[k] = axes @ (slope.whitened - there.whitened) / share
    bend[moved:, :moved] = bend[:moved, moved:].T
    values, vectors = eigh((bend + bend.T) / 2)
    vectors = sd[:, None] * vectors
    return vectors / np.maximum(values, SETTINGS.flattest) @ vectors.T


@STATUS.waiting("finding the intervals")
def joint_uncertainty(problem: Problem, iterate: steps.Iterate) -> Uncertainty:
    """From the objective's own curvature, for a fit whose linear model has another."""
    here, drawn = iterate.here, _drawn(problem).astype(int)
    where = (problem, here.point, here.subjects, here.weights)
    surface = _surface(*where, iterate.slope.remainder, iterate.slope.adjoint)
    with working():
        covariance, count = _joint_covariance(problem, iterate, drawn), len(drawn)
        lower = np.linalg.cholesky(covariance)
        root = np.eye(len(here.point.hypers))[:, drawn] @ lower[:count, :count]
        units = strata(count, SETTINGS.components, np.random.default_rng(0))
        if count < len(units):
            units = np.linalg.solve(np.linalg.cholesky(units.T @ units / len(units)), units.T).T
        hypers, parts = here.point.hypers + units @ root.T, []
        for own, unit in zip(hypers, units, strict=True):
            model = surface.model(root @ unit)
            mean, spread = model.shared if model else (here.position.mean, here.root)
            step = lower[count:, :count] @ unit - iterate.slope.whitened[len(own) :]
            parts.append((mean + spread @ step, spread @ lower[count:, count:]))
        # The linear model has another curvature, but much the same skew.
        widths = _widths(surface, *surface.laplace())
    return Uncertainty(root, hypers, Gaussian(*map(np.array, zip(*parts, strict=True))), widths)
