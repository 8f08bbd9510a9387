"""A fitted model's own density, in coordinates that the fit makes nearly spherical.

The weights are tightly pinned by the data, and where they are pinned moves with every
hyperparameter, so no fixed mass matrix serves. Instead the sampler moves unit normals, which the
fit's linearised posterior, under the current prior scales, carries to weights. That is only a
change of variables: its Jacobian is counted, and the density sampled is the model's own.
In a mixture, one unit normal is carried to a subject's effects in every class, and the classes
are summed out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.padding import bounds, grid_whole, slots
from ...design.study import Study, Subjects
from ...model.program import Execution, Program, alone, class_effects, execute, size, split
from ...model.staging import pruned
from ...numerics import blocks, kalman, marginal
from ...numerics.collocation import linearise
from ...numerics.system import Coefficients, Record, restore
from ..engine import linear
from ..engine.posterior import Population
from ..engine.priors import position_of, prior_at
from ..engine.problem import Linearisation
from ..integrals.classes import spread_out
from ..joint.posterior import JointPosterior
from ..joint.uncertainty import search_spread
from .compiling import compiled
from .posterior import Draw


class Position(NamedTuple):
    """The sampler's coordinates. `shocks` is empty unless the path is explicit."""

    hypers: Array
    shared: Array
    local: Array
    shocks: Array


def _innovations(program: Program, study: Study, at: Linearisation, record: Record) -> Array:
    """One subject's whitened innovations, which are linear in its coefficients."""
    run = program.at(study, at.point, at.local)
    model = linearise(run.system, run.coefficients, record, at.path, interaction=1.0)
    filtered = kalman.kalman_filter(model.chain, kalman.gains(model.chain))
    found = restore(filtered.innovation, model.order)
    parts = jnp.split(found, [len(study.outputs)], 1)
    cells, rest = (part.reshape(-1, found.shape[-1]) for part in parts)
    return jnp.concatenate([cells.at[record.rows].get(mode="fill", fill_value=0.0), rest])


def _rows(program: Program, study: Study, at: Linearisation, columns: Array) -> blocks.Rows:
    """Those, as rows in the parameters and unit effects."""
    coefficients, pull = jax.vjp(
        lambda move: program.centred(study, at.point, at.local, move).coefficients, program.still()
    )
    *by_coefficients, constant = jnp.split(
        columns, [len(coefficients.params), columns.shape[1] - 1], 1
    )
    (slope,) = jax.vmap(pull)(Coefficients(*by_coefficients))
    shared = jnp.concatenate([slope.parameters, slope.shared], -1)
    return blocks.Rows(shared, slope.local, constant[:, 0] + slope.drop)


def _axes(start: JointPosterior, sampled: NDArray) -> NDArray:
    """A root of the hyperparameters' covariance: Laplace's where it is known, else a guess."""
    covariance = start.hyper_root @ start.hyper_root.T
    guessed = np.where(np.diag(covariance) > 0, 0.0, search_spread(start.problem) / 2)
    root = np.linalg.cholesky((covariance + np.diag(guessed**2))[np.ix_(sampled, sampled)])
    return np.eye(len(sampled))[:, sampled] @ root


def _with_data(density: Array, found: marginal.Marginal) -> Array:
    values = found.log_likelihood.reshape(density.shape)
    return density + jnp.where(jnp.isnan(values), -jnp.inf, values)


class Target:
    """The potential energy, and the way back from a position to the model's own values."""

    def __init__(self, start: JointPosterior, *, explicit: bool, sampled: NDArray) -> None:
        problem, at = spread_out(start.problem, start.linearisation, start.classes)
        self.classes, self.no_effects = (
            problem.classes,
            class_effects(problem.program.layout, centred=False),
        )
        self.roots = np.sqrt(start.classes.probability.ravel()) if start.classes else None
        self.program, self.layout, count = problem.program, problem.program.layout, len(at.local)
        gridded = grid_whole(problem.data, problem.study.scaling, problem.grid, at.path)
        description = problem.study.description._replace(explicit=explicit)
        self.study = replace(problem.study, description=description, gridded=gridded)
        self.place = slots(bounds(problem.grid, count), np.arange(count), gridded.guess.shape[1])
        self.plain, self.record = problem.study, gridded.record
        self.at = Linearisation(at.point, at.local, at.path[self.place.rows])
        # The diffusion and a kernel's features decide how tightly the data pin the weights.
        moving = self.layout.flexible or self.layout.noisy
        fixed = compiled(partial(self._by_subject, _innovations), quickly=True)
        self.columns = None if moving else np.asarray(fixed(at.point.hypers, self.record))
        self.prior = linear.natural_prior(
            problem, prior_at(problem, position_of(problem, at.point))
        )
        self.axes = _axes(start, sampled)
        self.chain_size = len(self.layout.states) * (1 if self.layout.normalised else 2)
        self.nodes = (count // self.classes, self.place.rows.shape[1])
        shocks = (*self.nodes, self.chain_size) if explicit and self.layout.noisy else (0,)
        shapes = (
            (sampled.sum(),),
            (len(self.prior[1]),),
            (count // self.classes, size(self.layout.local)),
            shocks,
        )
        self.origin = Position(*(np.zeros(shape) for shape in shapes))

    def _by_subject(self, function: Callable, hypers: Array, given: Any) -> Any:
        point = self.at.point._replace(hypers=hypers)

        def one(subject: Subjects, local: Array, path: Array, own: Any) -> Any:
            at = Linearisation(point, local, path)
            return function(self.program, alone(self.plain, subject), at, own)

        return jax.vmap(pruned(one))(self.plain.subjects, self.at.local, self.at.path, given)

    def unpack(self, position: Position) -> tuple[Population, Array, Array]:
        """The population's values; each subject's unit effects, in each class; and their log
        density and Jacobian, by (subject, class), with a share of the population's."""
        at, columns = self.at, self.columns
        hypers = at.point.hypers + self.axes @ position.hypers
        columns = (
            self._by_subject(_innovations, hypers, self.record) if columns is None else columns
        )
        rows = self._by_subject(_rows, hypers, columns)
        eliminated = blocks.eliminate(rows)
        weighted = (rows, eliminated)
        if self.roots is not None:
            weighted = jax.tree.map(lambda part: (part.T * self.roots).T, weighted)
        schur = blocks.schur(*weighted)
        root = blocks.inverse_root((self.prior[0] + schur[:-1, :-1])[None])[0]
        shared = root @ (root.T @ (self.prior[1] - schur[:-1, -1]) + position.shared)
        local = blocks.local_mean(rows, eliminated, shared[:, None])
        local = (local + eliminated.root @ position.local.repeat(self.classes, 0)[..., None])[
            ..., 0
        ]
        own = -((local**2).sum(1) + eliminated.log_determinant).reshape(-1, self.classes) / 2
        given = np.tile(self.no_effects, (len(own), 1))
        count = len(at.point.parameters)
        common = jnp.log(jnp.diag(root)).sum() - (shared[count:] ** 2).sum() / 2
        population = Population(hypers, at.point.parameters + shared[:count], shared[count:])
        return population, jnp.where(given != 0, given, local), own + common / len(own)

    def run(self, population: Population, local: Array, shocks: Array) -> Execution:
        layout = self.layout
        free = split(layout.hypers, population.hypers) | split(
            layout.parameters, population.parameters
        )
        free |= {f"{layout.observed}.shocks": shocks.repeat(self.classes, 0)} if shocks.size else {}
        units = split(layout.shared, population.shared) | split(layout.local, local)
        return execute(self.program.model, layout.native, self.study, free, units, {})

    def potential(self, position: Position) -> Array:
        population, local, density = self.unpack(position)
        run = self.run(population, local, position.shocks)
        density = _with_data(density, run.law.by_subject(run.law.observed))
        # The shocks were counted once for each class.
        again = (self.classes - 1) * (position.shocks**2).sum() / 2
        return -jax.nn.logsumexp(density, 1).sum() - run.log_prior() - again

    def draw(self, position: Position, steps: Array, rows: Array, luck: Array) -> Draw:
        """The model's values at a position, with a class and a path drawn given them."""
        population, local, density = self.unpack(position)
        law = self.run(population, local, position.shocks).law
        found = law.by_subject(law.observed)
        path, merit = (
            found.path,
            _with_data(density, found) - jnp.log(-jax.scipy.special.log_ndtr(luck)),
        )
        chosen = self.classes * jnp.arange(len(merit)) + merit.argmax(1)

        def shaken(
            own: Coefficients, record: Record, path: Array, steps: Array, rows: Array
        ) -> Array:
            model = linearise(law.system, own, record, path, interaction=1.0)
            chain = marginal.given_coefficients(model)
            noise = (steps[..., None], rows[:, : chain.design.shape[1], None])
            move = kalman.sample_smoothed(chain, kalman.gains(chain), *noise)
            return path + restore(move[:, : path.shape[-1], 0], model.order)

        if not position.shocks.size:
            path = jax.vmap(shaken)(law.coefficients, self.record, path, steps, rows)
        return Draw(population, local[chosen], path[chosen][self.place.real[:: self.classes]])
