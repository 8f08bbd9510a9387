"""A fitted model's own density, in coordinates that the fit makes nearly spherical.

The weights are tightly pinned by the data, and where they are pinned moves with every
hyperparameter, so no fixed mass matrix serves. Instead the sampler moves unit normals, which the
fit's linearised posterior, under the current prior scales, carries to weights. That is only a
change of variables: its Jacobian is counted, and the density sampled is the model's own.
In a mixture, one unit normal is carried to a subject's effects in every class, and the classes
are summed out.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...model.program import class_effects, size
from ...numerics import blocks
from ..engine import linear
from ..engine.chains import effect_slopes
from ..engine.chunks import Chunk, by_node, by_subject
from ..engine.posterior import Population
from ..engine.priors import position_of, prior_at
from ..engine.runtime import each
from ..integrals.classes import spread_out, twin_nodes, weighted
from ..joint.posterior import JointPosterior
from ..joint.uncertainty import search_spread
from .density import Fixed, Unknowns, density, drawn_path
from .posterior import Draw
from .transition import Visit
from .whitening import Carried, Part, back_to_schur, carry_shared


class Position(NamedTuple):
    """The sampler's coordinates. `shocks` has no columns unless the paths are explicit."""

    hypers: Float[NDArray, "sampled"]
    shared: Float[NDArray, "shared"]
    local: Float[NDArray, "person local"]
    shocks: Float[NDArray, "node state"]


class _Linear(NamedTuple):
    """A chunk's linear model under the present hyperparameters."""

    chunk: Chunk
    condensed: linear.Condensed
    part: Part


class _Whitened(NamedTuple):
    """The model's own values at a position: the population's, and each chunk's."""

    population: Population
    shared: Carried
    models: list[_Linear]
    own: list[Carried]
    unknowns: list[Unknowns]


def _axes(start: JointPosterior, sampled: NDArray) -> NDArray:
    """A root of the hyperparameters' covariance: Laplace's where it is known, else a guess."""
    covariance = start.hyper_root @ start.hyper_root.T
    guessed = np.where(np.diag(covariance) > 0, 0.0, search_spread(start.problem) / 2)
    root = np.linalg.cholesky((covariance + np.diag(guessed**2))[np.ix_(sampled, sampled)])
    return np.eye(len(sampled))[:, sampled] @ root


class Target:
    """The log density of a position, and the way back from one to the model's own values.

    Subjects are listed once for each class. Those copies make a person, who has one position.
    """

    def __init__(self, start: JointPosterior, *, explicit: bool, sampled: NDArray) -> None:
        problem, self.at = spread_out(start.problem, start.linearisation, start.classes)
        self.problem = problem = replace(problem, searched=True)
        layout, classes, count = problem.program.layout, problem.classes, problem.data.num_subjects
        self.shares = start.classes.probability.ravel() if start.classes else np.ones(count)
        self.in_class = np.tile(class_effects(layout, centred=False), (count // classes, 1))
        self.prior = linear.natural_prior(
            problem, prior_at(problem, position_of(problem, self.at.point))
        )
        self.axes, self.twins = _axes(start, sampled), twin_nodes(problem)
        self.person_node = np.empty(len(problem.grid), int)
        self.person_node[self.twins] = np.arange(len(self.twins))[:, None]
        self.fixed = [
            Fixed(c.record.schedule, c.record.measured, self.at.of(c).path, classes / count)
            for c in problem.chunks
        ]
        self.held = {} if layout.flexible or layout.noisy else self._at_fit()
        self.chain_size = len(layout.states) * (1 if layout.normalised else 2)
        self.shapes = (
            (sampled.sum(),),
            (len(self.prior[1]),),
            (count // classes, size(layout.local)),
            (len(self.twins), self.chain_size * (explicit and layout.noisy)),
        )
        self.ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        self.size = int(self.ends[-1])

    def _at_fit(self) -> dict[int, linear.Condensed]:
        problem = self.problem
        return {id(c): linear.condense(problem, c, self.at.of(c)) for c in problem.chunks}

    def holding(self) -> "Target":
        """Whitened as if the noise, the diffusion and the kernels' features were the fit's.

        That halves the cost of a gradient, but serves only where they hardly move the weights.
        """
        other = copy(self)
        other.held = self.held or self._at_fit()
        return other

    def _position(self, flat: NDArray) -> Position:
        return Position(*map(np.reshape, np.split(flat, self.ends[:-1]), self.shapes))

    def _linear(self, chunk: Chunk, hypers: NDArray) -> _Linear:
        problem, at = self.problem, self.at.of(chunk).with_hypers(hypers)
        if (model := self.held.get(id(chunk))) is None:
            model = linear.condense(problem, chunk, at)
        else:
            effects = effect_slopes(problem.program, chunk.study, at.point, at.local)
            rows = effects.rows(model.columns, self.in_class.shape[1])
            model = model._replace(effects=effects, rows=rows, eliminated=blocks.eliminate(rows))
        shares = self.shares[chunk.subjects, None, None]
        return _Linear(chunk, model, Part(model.rows, model.eliminated, shares))

    def _whitened(self, position: Position) -> _Whitened:
        point, classes = self.at.point, self.problem.classes
        hypers = point.hypers + self.axes @ position.hypers
        models = each(lambda chunk: self._linear(chunk, hypers), self.problem.chunks)
        shared = carry_shared([model.part for model in models], self.prior, position.shared)
        change, units = np.split(value := shared.value[0], [len(point.parameters)])
        found = _Whitened(
            Population(hypers, point.parameters + change, units), shared, models, [], []
        )
        for chunk, _, part in models:
            found.own.append(part.carry(value, position.local[chunk.subjects // classes]))
            given, shocks = self.in_class[chunk.subjects], None
            if position.shocks.size:
                shocks = position.shocks[self.person_node[chunk.place.rows]]
            local = np.where(given != 0, given, found.own[-1].value)
            found.unknowns.append(Unknowns(found.population, local, shocks, 1.0))  # type: ignore[arg-type]
        return found

    def _by_class(self, found: _Whitened, parts: list) -> Float[NDArray, "person class"]:
        """The subjects' densities, with their effects' and their Jacobians."""
        whole = (
            part + own.log_jacobian - (own.value**2).sum(1) / 2
            for part, own in zip(parts, found.own, strict=True)
        )
        values = by_subject(self.problem.chunks, whole, len(self.shares))
        return np.where(np.isnan(values), -np.inf, values).reshape(-1, self.problem.classes)

    def _slopes(self, chunk: Chunk, at: Unknowns, fixed: Fixed) -> Unknowns:
        given, ones = (self.problem.program, chunk.study, at, fixed), np.ones(len(chunk.subjects))
        return density.pull_back(*given, weights=ones, lengths=chunk.lengths)[0]

    def _in_hypers(self, model: _Linear, on_rows: blocks.Rows, hypers: NDArray) -> NDArray:
        """The slope that comes through the whitening."""
        (chunk, condensed, _), problem = model, self.problem
        on_columns, on_effects = condensed.effects.through_rows(condensed.columns, on_rows)
        if id(chunk) not in self.held:
            slope = linear.pull_back(problem, chunk, condensed, on_columns, on_effects, alone=True)
            return slope.point.hypers.sum(0)
        at = self.at.of(chunk).with_hypers(hypers)
        given = (problem.program, chunk.study, at.point, at.local)
        return effect_slopes.pull_back(*given, weights=on_effects)[0].hypers.sum(0)

    def visit(self, flat: NDArray) -> Visit:
        problem, position = self.problem, self._position(flat)
        found = self._whitened(position)
        slopes = each(
            lambda given: self._slopes(*given),
            zip(problem.chunks, found.unknowns, self.fixed, strict=True),
        )
        values = self._by_class(found, [slope.one for slope in slopes])
        totals = np.logaddexp.reduce(values, 1)
        weights, units = np.exp(values - totals[:, None]).ravel(), found.population.shared
        total = totals.sum() + found.shared.log_jacobian[0]
        total -= (units @ units + (position.shocks**2).sum()) / 2
        if not np.isfinite(total):
            return Visit(flat, -np.inf, np.zeros(self.size))
        on_local, on_shocks = np.zeros(position.local.shape), -position.shocks
        on_shared = np.concatenate([0 * found.population.parameters, -units])
        on_hypers, on_rows = np.zeros(len(self.axes)), []
        for (chunk, _, part), own, slope in zip(found.models, found.own, slopes, strict=True):
            weight, free = weights[chunk.subjects], self.in_class[chunk.subjects] == 0
            hypers, *shared = (weighted(weight, each).sum(0) for each in slope.population)
            pull = weighted(weight, np.where(free, slope.local, 0.0) - own.value)
            on_units, more, rows = part.through_own(own, found.shared.value[0], pull, weight)
            on_hypers, on_shared = on_hypers + hypers, on_shared + np.concatenate(shared) + more
            np.add.at(on_local, chunk.subjects // problem.classes, on_units)
            on_rows.append(rows)
            if slope.shocks is not None:
                nodes = self.person_node[chunk.place.rows[real := chunk.place.real]]
                np.add.at(on_shocks, nodes, weighted(weight, slope.shocks)[real])
        on_shared, on_schur = back_to_schur(found.shared, on_shared)

        def through_whitening(pair: tuple[_Linear, blocks.Rows]) -> NDArray:
            rows = pair[0].part.through_shared(on_schur, pair[1])
            return self._in_hypers(pair[0], rows, found.population.hypers)

        on_hypers += sum(each(through_whitening, zip(found.models, on_rows, strict=True)))
        parts = (on_hypers @ self.axes, on_shared, on_local.ravel(), on_shocks.ravel())
        return Visit(flat, float(total), np.concatenate(parts))

    def draw(self, flat: NDArray, rng: np.random.Generator) -> Draw:
        """The model's values at a position, with a class and a path drawn given them."""
        problem, found = self.problem, self._whitened(self._position(flat))
        layout, paths, densities = problem.program.layout, [], []
        widths = (self.chain_size, len(layout.residual_rows) + len(layout.states))
        for chunk, at, fixed in zip(problem.chunks, found.unknowns, self.fixed, strict=True):
            given = (problem.program, chunk.study, at, fixed)
            noise = (rng.standard_normal((*chunk.place.rows.shape, width)) for width in widths)
            paths.append(drawn_path(*given, *noise, lengths=chunk.lengths))
            densities.append(density(*given, lengths=chunk.lengths) if problem.classes > 1 else 0)
        merit = self._by_class(found, densities)
        drawn = (merit + rng.gumbel(size=merit.shape)).argmax(1)
        local = by_subject(problem.chunks, (at.local for at in found.unknowns), len(self.shares))
        person = problem.grid["subject"][self.twins[:, 0]] // problem.classes
        nodes = self.twins[np.arange(len(person)), drawn[person]]
        path = by_node(problem.chunks, paths, len(problem.grid))[nodes]
        return Draw(found.population, local[problem.classes * np.arange(len(drawn)) + drawn], path)
