"""The scales of the shared field's features, searched and averaged over by Gibbs sampling.

Features overlap, so the evidence has a peak for each small set of them that explains the data, and
gradient steps stay on the first that they meet. But once the subjects of a linear model are
summed, the evidence is a closed form in these scales, and each is cheap to redraw given the others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.linalg import lapack

from ...model.program import Layout, size, split
from ...numerics.symmetric import eigh
from ..engine.problem import Gaussian, Problem
from .settings import SETTINGS


class Group(NamedTuple):
    """One hyperparameter, and the entries of the shared block whose prior sd it is."""

    hyper: int
    units: slice


def groups(layout: Layout) -> list[Group]:
    indices, found = split(layout.hypers, np.arange(size(layout.hypers))), []
    start = size(layout.parameters)
    for site in layout.shared:
        at = start
        for name, count in site.scaled_by:
            hypers = np.ravel(indices.get(name or "", []))
            edges = at + np.linspace(0, count, len(hypers) + 1).round().astype(int)
            found += [Group(int(h), slice(*edges[n : n + 2])) for n, h in enumerate(hypers)]
            at += count
        start += size((site,))
    return found


class Solved(NamedTuple):
    """Each chain's posterior, with the log determinant of its precision over the prior's."""

    mean: Float[NDArray, "chain shared"]
    covariance: Float[NDArray, "chain shared shared"]
    log_determinant: Float[NDArray, "chain"]


class Options(NamedTuple):
    """The log scales on offer, the present one first, and the precision that each would add.

    `merit` is twice what does not depend on the data: the log prior, and a draw's random part.
    """

    value: Float[NDArray, "group chain option"]
    added: Float[NDArray, "group chain option"]
    merit: Float[NDArray, "group chain option"]


def _invert(information: NDArray, prior: NDArray, inverse: NDArray) -> float:
    """Write the inverse of `information` plus a diagonal, and give that sum's log determinant.

    If rounding has left the sum indefinite, its diagonal stands in for it.
    """
    precision = information.copy(order="F")
    np.fill_diagonal(precision, np.diag(information) + prior)
    lower, failed = lapack.dpotrf(precision, lower=1, overwrite_a=1)
    lower = np.diag(np.sqrt(np.diag(information).clip(0) + prior)) if failed else lower
    log_determinant = 2 * np.log(np.diag(lower)).sum()
    half = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
    np.add(half, half.T, out=inverse)
    np.fill_diagonal(inverse, np.diag(half))
    return log_determinant


class Scales:
    """The shared block under other scales, in the units of `shared`, solved at `origin`."""

    def __init__(self, problem: Problem, origin: NDArray, shared: Gaussian, seed: int = 0) -> None:
        self.prior, self.origin = problem.hypers, origin
        self.groups, self.rng = groups(problem.program.layout), np.random.default_rng(seed)
        self.indices = np.array([group.hyper for group in self.groups], dtype=int)
        self.members = np.zeros((len(self.groups), len(shared.mean)))
        for members, group in zip(self.members, self.groups, strict=True):
            members[group.units] = 1.0
        half = np.linalg.inv(shared.root)
        self.information = np.asfortranarray(half.T @ half - np.eye(len(half)))
        self.information_vector = half.T @ (half @ shared.mean)

    def tame(self) -> None:
        """Where the data say less than the prior, allow no more pull than their noise could give.

        The rest is the slope of the log determinants, which holds only nearby. With no curvature
        beside it, it would carry a larger scale's weights off without bound.
        """
        values, vectors = eigh(self.information)
        most = np.where(values < 1, SETTINGS.most_pull * np.sqrt(values.clip(0)), np.inf)
        self.information_vector = vectors @ (self.information_vector @ vectors).clip(-most, most)

    def solve(self, hypers: Float[NDArray, "chain hyper"]) -> Solved:
        log_prior = 2 * (self.origin - hypers)[:, self.indices] @ self.members
        covariance = np.empty((len(hypers), *self.information.shape))
        pairs = zip(np.exp(log_prior), covariance, strict=True)
        log_determinant = [_invert(self.information, *pair) for pair in pairs] - log_prior.sum(1)
        return Solved(covariance @ self.information_vector, covariance, log_determinant)

    def score(self, hypers: NDArray, solved: Solved) -> Float[NDArray, "chain"]:
        """The log evidence plus the log prior, up to a constant."""
        cost = (((hypers - self.prior.centre) / self.prior.spread) ** 2).sum(1)
        return (solved.mean @ self.information_vector - solved.log_determinant - cost) / 2

    def _options(self, hypers: NDArray, heat: NDArray) -> Options:
        start, centre, spread, origin = (
            values[self.indices, None, None]
            for values in (self.prior.start, self.prior.centre, self.prior.spread, self.origin)
        )
        # The ascent can take a scale above every value on offer, and they must then reach it.
        grid = centre + spread * SETTINGS.scale_grid
        grid = np.repeat(grid + (origin - grid[..., -1:]).clip(0), len(hypers), 1)
        ceiling = np.maximum(start + SETTINGS.most_scale_growth, origin + SETTINGS.linear)
        value = np.concatenate([hypers.T[self.indices, :, None], grid], -1)
        precision = np.exp(2 * (origin - value))
        merit = -(((value - centre) / spread) ** 2) - 2 * self.members.sum(1)[:, None, None] * value
        merit -= 2 * heat[:, None] * np.log(self.rng.standard_exponential(value.shape))
        merit[..., 1:][grid >= ceiling] = -np.inf
        merit[:, heat > 0, 0] = -np.inf
        return Options(value, precision - precision[..., :1], merit)

    def round(self, hypers: NDArray, solved: Solved, heat: NDArray, *, shuffle: bool) -> NDArray:
        """Redraw each scale from its posterior to the power 1 / heat; at zero, take the best.

        A group's units have variances c and means m along their principal axes. After each group,
        the covariance is the solved one less `damped`^T `across`, which is never formed whole.
        """
        hypers, mean, used = hypers.copy(), solved.mean.copy(), 0
        options, chains = self._options(hypers, heat), np.arange(len(hypers))
        across, damped = np.empty((2, *solved.covariance.shape))
        count = len(self.groups)
        for number in self.rng.permutation(count) if shuffle else range(count):
            index, units = self.groups[number]
            rows = solved.covariance[:, units] - damped[:, :used, units].mT @ across[:, :used]
            c, m, added = rows[:, :, units], mean[:, units, None], options.added[number][:, None]
            if c.shape[1] > 1:
                c, vectors = eigh(c)
                rows, m, c = vectors.mT @ rows, vectors.mT @ m, c[..., None]
            kept = np.maximum(1 + added * c, 1e-12)
            gain = added / kept
            chosen = (options.merit[number] - (np.log(kept) + gain * (m * m)).sum(1)).argmax(1)
            hypers[:, index] = options.value[number, chains, chosen]
            new, used = slice(used, used + c.shape[1]), used + c.shape[1]
            across[:, new], damped[:, new] = rows, gain[chains, :, chosen, None] * rows
            mean -= (m.mT @ damped[:, new])[:, 0]
        return hypers


def better_scales(problem: Problem, origin: NDArray, shared: Gaussian) -> tuple[NDArray, float]:
    """The hyperparameters at the highest peak found, and their gain in log evidence and prior.

    Two chains start where the fit is, one of them only ever climbing. The others start with every
    feature off, and first meet the features in their order: simplest first.
    """
    scales, hypers = Scales(problem, origin, shared), np.tile(origin, (SETTINGS.chains, 1))
    if not scales.groups:
        return origin, 0.0
    indices, hot = scales.indices, 1.0 * (np.arange(SETTINGS.chains) > 0)
    hypers[2:, indices] = (problem.hypers.centre - problem.hypers.spread / 2)[indices]
    solved = scales.solve(hypers)
    before = scales.score(hypers, solved)[0]
    for number, heat in enumerate(SETTINGS.temperatures):
        hypers = scales.round(hypers, solved, heat * hot, shuffle=number > 0)
        solved = scales.solve(hypers)
    gain = np.nan_to_num(scales.score(hypers, solved) - before, nan=-np.inf)
    return hypers[gain.argmax()], float(gain.max())


def _given_parameters(mixture: Gaussian, best: Gaussian, count: int) -> Gaussian:
    """The parameters as in `best`, and the weights as in the `mixture` given them.

    Under a large scale, a feature can cancel a large change in a parameter, but only in the linear
    model. Draws from far along that ridge would have the wrong field.
    """
    slope = mixture.root @ np.linalg.pinv(mixture.root[:count])
    rest = mixture.root - slope @ mixture.root[:count]
    mean = mixture.mean + slope @ (best.mean - mixture.mean)[:count]
    own = slope @ best.root[:count]
    return Gaussian(mean, _root(rest @ rest.T + own @ own.T))


def _root(covariance: NDArray) -> NDArray:
    """The symmetric one, which changes little when the covariance does."""
    values, vectors = eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def averaged(
    problem: Problem,
    origin: NDArray,
    shared: Gaussian,
    seed: int = 0,
    chains: int = SETTINGS.chains,
) -> Gaussian:
    """The mean and covariance of the shared block, with the scales integrated out."""
    if not groups(problem.program.layout):
        return shared
    scales, hypers = Scales(problem, origin, shared, seed), np.tile(origin, (chains, 1))
    scales.tame()
    solved, means, within = scales.solve(hypers), [], np.zeros_like(shared.root)
    for _ in range(SETTINGS.averaged_rounds):
        hypers = scales.round(hypers, solved, np.ones(chains), shuffle=True)
        solved = scales.solve(hypers)
        means.append(solved.mean)
        within += solved.covariance.mean(0) / SETTINGS.averaged_rounds
    mean = np.vstack(means)
    mixture = Gaussian(mean.mean(0), _root(within + np.cov(mean.T, bias=True)))
    count = size(problem.program.layout.parameters)
    return _given_parameters(mixture, shared, count) if count else mixture
