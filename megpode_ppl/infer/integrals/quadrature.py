"""A subject's effects integrated out over nodes that are placed by its Laplace approximation.

With the mode m and a root R of the covariance there, the effects are z = m + R u, and

    L = log sum_q w_q exp(f(z_q) + |u_q|^2 / 2) + log det R,

where f is the log density of the data and the effects, and (u_q, w_q) is a rule for a standard
normal: Gauss-Hermite's, or a fixed sample. The gradient of L is the average of f's over the
nodes. A path must follow from its effects, so this does not apply to one with diffusion.
"""

from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ...model.program import Layout, per_entry
from ...numerics import blocks
from ...primitives.sites import ModelError
from ..engine import linear, paths
from ..engine.chains import linearised
from ..engine.chunks import Chunk
from ..engine.problem import Linearisation, Problem
from .classes import weighted

# Gauss-Hermite points on each axis, by the number of effects, and beyond that. Under "auto", more
# effects than are listed get so many draws.
_POINTS, _FEWEST, _DRAWS = {1: 21, 2: 9, 3: 6}, 4, 256
MOST_AXES = 6
# Entries of the chains that are held at once.
_ENTRIES = 1_000_000
# The blur of a drawn node, as a share of the posterior's sd.
_BLUR = 0.3
_RIDGE = 1e-3


class Rule(NamedTuple):
    nodes: Float[NDArray, "node local"]
    log_weights: Float[NDArray, "node"]


def integrated_effects(layout: Layout) -> NDArray:
    """Marks the unit effects that can move a fitted subject."""
    hypers = {site.name for site in layout.hypers}
    marks = per_entry(layout.local, lambda s: s.kind != "class" and not s.name.endswith("_unseen"))
    still = [
        np.array(site.fixed_sds) == 0
        if site.fixed_sds and site.name.removesuffix("effect") + "cholesky" not in hypers
        else np.zeros(np.prod(site.shape, dtype=int), bool)
        for site in layout.local
    ]
    return marks.astype(bool) & ~np.concatenate([np.zeros(0, bool), *still])


def usual_rule(problem: Problem) -> str | None:
    """None if there is nothing to integrate, or no way to."""
    axes = integrated_effects(problem.program.layout).sum()
    if problem.has_noise or not (axes and problem.program.layout.rolled):
        return None
    return "quadrature" if axes in _POINTS else "importance"


def _gauss_hermite(axes: int) -> Rule:
    points, weights = special.roots_hermitenorm(_POINTS.get(axes, _FEWEST))
    nodes = np.stack(np.meshgrid(*[points] * axes, indexing="ij"), -1).reshape(-1, axes)
    return Rule(nodes, reduce(np.add.outer, [np.log(weights / weights.sum())] * axes).ravel())


def _sample(axes: int) -> Rule:
    """Mirrored Sobol points, a little wider than the normal, and with its first two moments."""
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(axes, seed=0).random(_DRAWS // 2))
    nodes = np.vstack([half, -half])
    width = 1 + 0.5 / np.sqrt(axes)
    log_weights = special.log_softmax((1 - width**2) * (nodes**2).sum(1) / 2)
    moments = nodes.T * np.exp(log_weights) @ nodes
    return Rule(np.linalg.solve(np.linalg.cholesky(moments), nodes.T).T, log_weights)


def _on_axes(axes: int) -> Rule:
    """The fewest points with the first three moments. They give a gradient, but a poor value."""
    nodes = np.sqrt(axes) * np.vstack([np.eye(axes), -np.eye(axes)])
    return Rule(nodes, np.full(2 * axes, -np.log(2 * axes)))


_RULES = {"quadrature": _gauss_hermite, "importance": _sample, "axes": _on_axes}


@cache
def _rule(name: str, marks: tuple[bool, ...]) -> Rule:
    nodes, log_weights = _RULES[name](sum(marks))
    return Rule(nodes @ np.eye(len(marks))[list(marks)], log_weights)


def rule_of(problem: Problem) -> Rule:
    return _rule(problem.integration, tuple(integrated_effects(problem.program.layout).tolist()))


class _Block(NamedTuple):
    """A chunk's subjects again for each of some nodes, at those nodes' `units`."""

    chunk: Chunk
    at: Linearisation
    units: Float[NDArray, "row local"]


def _blocks(
    problem: Problem, chunk: Chunk, mode: linear.Condensed, mean: NDArray, nodes: NDArray
) -> Iterator[_Block]:
    at, centre = mode.about.at, blocks.local_mean(mode.rows, mode.eliminated, mean[:, None])
    most = max(_ENTRIES // mode.linearised.chain.offset.size, 1)
    for some in np.array_split(nodes, -(-len(nodes) // most)):
        units = centre + mode.eliminated.root @ some.T
        local = at.local[..., None] + mode.effects.change(mean[:, None], units)[1]
        rows = np.tile(np.arange(len(units)), len(some))
        place, record, lengths = jax.tree.map(
            lambda part, rows=rows: part[rows], (chunk.place, chunk.record, chunk.lengths)
        )
        wide = Chunk(chunk.subjects[rows], place, chunk.study.take(rows), record, lengths)
        units, local = (np.moveaxis(x, -1, 0).reshape(len(rows), -1) for x in (units, local))
        yield _Block(wide, Linearisation(at.point, local, at.path[rows]), units)


def _log_density(problem: Problem, block: _Block) -> NDArray:
    model = linearised(problem, block.chunk, paths.solved(problem, block.chunk, block.at))
    squares = (model.chain.target[..., -1] ** 2).sum((1, 2)) + (block.units**2).sum(1)
    return model.constant - squares / 2 + 0 * model.defect.sum((1, 2))


def _at_nodes(
    problem: Problem, block: _Block, mean: NDArray
) -> tuple[linear.Condensed, NDArray, NDArray, NDArray]:
    """The linear model and its negated residuals; and f, with its slope in the unit effects."""
    chunk, units = block.chunk, block.units
    model = linear.condense_about(problem, chunk, paths.solved(problem, chunk, block.at))
    rows = model.rows
    pull = -(rows.residual + rows.shared @ mean + (rows.local @ units[..., None])[..., 0])
    value = model.linearised.constant - ((pull**2).sum(1) + (units**2).sum(1)) / 2
    return model, pull, value, (pull[:, None] @ rows.local)[:, 0] - units


def _with_slopes(problem: Problem, block: _Block, mean: NDArray) -> tuple[NDArray, ...]:
    """f, and its derivatives in the hyperparameters, the shared block and the unit effects."""
    model, pull, value, by_units = _at_nodes(problem, block, mean)
    on_rows = blocks.Rows(pull[..., None] * mean, pull[..., None] * block.units[:, None], pull)
    slope = linear.pull_back(
        problem, block.chunk, model, *model.effects.through_rows(model.columns, on_rows)
    )
    return value, slope.point.hypers, (pull[:, None] @ model.rows.shared)[:, 0], by_units


def _log_terms(rule: Rule, density: NDArray) -> Float[NDArray, "subject node"]:
    density = np.where(np.isfinite(density), density, -np.inf).reshape(len(rule.nodes), -1)
    return density.T + rule.log_weights + (rule.nodes**2).sum(1) / 2


def log_terms(
    problem: Problem, chunk: Chunk, mode: linear.Condensed, mean: NDArray, rule: Rule
) -> Float[NDArray, "subject node"]:
    """The logs of the terms of each subject's likelihood."""
    parts = [_log_density(problem, b) for b in _blocks(problem, chunk, mode, mean, rule.nodes)]
    return _log_terms(rule, np.concatenate(parts)) - mode.eliminated.log_determinant[:, None] / 2


def integrate(
    problem: Problem, chunk: Chunk, mode: linear.Condensed, mean: NDArray
) -> tuple[Float[NDArray, "subject"], Float[NDArray, "subject hyper+shared"]]:
    """Each subject's log likelihood, and its gradient.

    The derivatives of f in the effects average to zero, so they serve as control variates: what
    they explain of the other derivatives is left out, and most of the rule's error with it.
    """
    rule = rule_of(problem)
    parts = [
        _with_slopes(problem, b, mean) for b in _blocks(problem, chunk, mode, mean, rule.nodes)
    ]
    density, by_hypers, by_shared, by_units = map(np.concatenate, zip(*parts, strict=True))
    finite = np.isfinite(by_hypers.sum(1) + by_shared.sum(1) + by_units.sum(1))
    terms = _log_terms(rule, np.where(finite, density, np.nan))
    weights = special.softmax(terms, 1).T.ravel()
    joined = np.hstack([np.ones((len(weights), 1)), by_units, by_hypers, by_shared])
    rows = weighted(np.sqrt(weights), joined).reshape(len(rule.nodes), len(terms), -1)
    known, wanted = np.split(rows.swapaxes(0, 1), [1 + by_units.shape[1]], -1)
    # Where one node has nearly all the weight, the ridge leaves the plain average.
    ridge = np.diag(np.append(0.0, np.full(by_units.shape[1], _RIDGE)))
    gram = np.nan_to_num(known.mT @ known, nan=1.0)
    fitted = np.linalg.solve(gram + ridge * (1 + gram), known.mT @ wanted)
    return special.logsumexp(terms, 1) - mode.eliminated.log_determinant / 2, fitted[:, 0]


def laplace_error(problem: Problem, chunk: Chunk, mode: linear.Condensed, mean: NDArray) -> NDArray:
    """Roughly what each subject's Laplace approximation lacks, by three points on each axis."""
    axes = (
        np.sqrt(3) * np.eye(mode.rows.local.shape[-1])[integrated_effects(problem.program.layout)]
    )
    nodes = np.vstack([0 * axes[:1], axes, -axes])
    terms = log_terms(problem, chunk, mode, mean, Rule(nodes, np.zeros(len(nodes))))
    ratios = np.exp(terms[:, 1:] - terms[:, :1]).reshape(len(terms), 2, -1)
    return np.log((4 + ratios.sum(1)) / 6).sum(1)


def can_be_corrected(problem: Problem) -> bool:
    """Whether points on the axes can take the skew of subjects' posteriors into account.

    With more effects than quadrature takes, they can overshoot by as much as they would mend.
    """
    return usual_rule(problem) == "quadrature"


def mean_less_mode(
    problem: Problem, chunk: Chunk, mode: linear.Condensed, mean: NDArray
) -> Float[NDArray, "subject local"]:
    """Of u, to first order. The slope of f averages to zero, so u plus that slope has u's mean,
    and hardly varies."""
    rule = _rule("axes", tuple(integrated_effects(problem.program.layout).tolist()))
    parts = [
        _at_nodes(problem, b, mean)[2:] for b in _blocks(problem, chunk, mode, mean, rule.nodes)
    ]
    density, by_units = map(np.concatenate, zip(*parts, strict=True))
    weights = special.softmax(_log_terms(rule, density), 1)
    slopes = by_units.reshape(len(rule.nodes), len(weights), -1).swapaxes(0, 1)
    found = weights[:, None] @ (rule.nodes + np.nan_to_num(slopes) @ mode.eliminated.root)
    return np.nan_to_num(found[:, 0]).clip(-1, 1)


def redrawn(rule: Rule, weights: NDArray, luck: NDArray, noise: NDArray) -> NDArray:
    """Normal `noise`, by (subject, draw, local), turned into draws of u from these weights.

    `luck` is normal too, and picks a node. That is blurred in a way that keeps the variance.
    """
    ends = weights.cumsum(1)[:, None, :-1]
    picked = rule.nodes[(special.ndtr(luck)[..., None] > ends).sum(-1)]
    centre = (weights @ rule.nodes)[:, None]
    sd = np.sqrt(((weights @ rule.nodes**2)[:, None] - centre**2).clip(0))
    drawn = centre + np.sqrt(1 - _BLUR**2) * (picked - centre) + _BLUR * sd * noise
    return np.where(rule.nodes.any(0), drawn, noise)


def check_integrals(problem: Problem, asked: str) -> None:
    axes = integrated_effects(problem.program.layout).sum()
    if asked in ("quadrature", "importance") and axes and not usual_rule(problem):
        raise ModelError(
            f"integration={asked!r} needs paths that follow from their effects: equations with no "
            "diffusion. Use fit.mcmc() to integrate over noisy paths."
        )
    if asked == "quadrature" and axes > MOST_AXES:
        raise ModelError(
            f"Quadrature serves up to {MOST_AXES} effects, and this model has {axes}. "
            'Use integration="importance".'
        )
