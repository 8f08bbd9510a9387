"""NUTS on a fitted model's own density, in coordinates that the fit makes nearly spherical.

The weights are tightly pinned by the data, and where they are pinned moves with every
hyperparameter, so no fixed mass matrix serves. Instead the sampler moves unit normals, which the
fit's linearised posterior, under the current prior scales, carries to weights. That is only a
change of variables: its Jacobian is counted, and the density sampled is the model's own.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from numpyro.infer.hmc import hmc
from tqdm import tqdm

from ...design.padding import bounds, grid_whole, slots
from ...numerics import blocks, kalman, marginal
from ...numerics.collocation import linearise
from ...numerics.system import Coefficients, Record, restore
from ..engine import linear
from ..engine.chunks import Batch
from ..engine.posterior import Population
from ..engine.problem import Linearisation
from ..engine.program import Program, Run, execute, per_entry, size, split
from ..engine.runtime import compiled, each, working
from ..joint.posterior import JointPosterior
from ..joint.uncertainty import search_spread
from .posterior import Draw, SampledPosterior

DEPTH = 7
_ACCEPTANCE = 0.85
_DENSE_UP_TO = 60


class Position(NamedTuple):
    """The sampler's coordinates. `shocks` is empty unless the path is explicit."""

    hypers: Array
    shared: Array
    local: Array
    shocks: Array


@compiled()
def _innovations(program: Program, batch: Batch, at: Linearisation) -> Array:
    return linear.innovations(
        program, batch, at, linear.Conditions(0 * batch.weight, batch.weight)
    )[0]


class _Target:
    """The potential energy, and the way back from a position to the model's own values."""

    def __init__(self, start: JointPosterior, *, explicit: bool, sampled: NDArray) -> None:
        problem, at = start.problem, start.linearisation
        self.program, self.layout, count = problem.program, problem.program.layout, len(at.local)
        gridded = grid_whole(problem.data, problem.study.scaling, problem.grid, at.path)
        description = problem.study.description._replace(explicit=explicit)
        self.study = replace(problem.study, description=description, gridded=gridded)
        self.place = slots(bounds(problem.grid, count), np.arange(count), gridded.guess.shape[1])
        self.batch = Batch(problem.study, gridded.record, np.ones(count))
        self.at = Linearisation(at.point, at.local, at.path[self.place.rows])
        self.columns = np.asarray(_innovations(self.program, self.batch, self.at))
        self.prior = linear.natural_prior(problem, linear.prior_at(problem, at.point))
        known = (start.hyper_root**2).sum(1) ** 0.5
        sd = np.where(known > 0, known, 0.5 * search_spread(problem))
        self.axes = np.diag(sd)[:, sampled]
        self.chain_size = len(self.layout.states) * (1 if self.layout.normalised else 2)
        shocks = (*self.place.rows.shape, self.chain_size) if explicit and self._random() else (0,)
        shapes = ((sampled.sum(),), (len(self.prior[1]),), (count, size(self.layout.local)), shocks)
        self.origin = Position(*(np.zeros(shape) for shape in shapes))

    def _random(self) -> bool:
        """Whether the path has any freedom once the weights are given."""
        zeros = [np.zeros(size(sites)) for sites in self.layout.sites]
        noise = jax.eval_shape(lambda: _path_noise(self.program.run(self.batch.study, *zeros)))
        return bool(jax.tree.leaves(noise))

    def unpack(self, position: Position) -> tuple[Population, Array, Array]:
        """The population's values, the subjects' unit effects, and the log Jacobian."""
        hypers, weight = self.at.point.hypers + self.axes @ position.hypers, self.batch.weight
        at = jax.tree.map(jnp.asarray, self.at.with_hypers(hypers))
        batch = jax.tree.map(jnp.asarray, self.batch)
        rows = linear.all_rows(self.program, batch, at, jnp.asarray(self.columns))
        eliminated = blocks.eliminate(rows)
        schur = blocks.schur(rows, eliminated, weight)
        root = blocks.inverse_root((self.prior[0] + schur[:-1, :-1])[None])[0]
        shared = root @ (root.T @ (self.prior[1] - schur[:-1, -1]) + position.shared)
        local = blocks.local_mean(rows, eliminated, shared[:, None])
        local = (local + eliminated.root @ position.local[..., None])[..., 0]
        count = len(at.point.parameters)
        log_jacobian = jnp.log(jnp.diag(root)).sum() - eliminated.log_determinant.sum() / 2
        population = Population(hypers, at.point.parameters + shared[:count], shared[count:])
        return population, local, log_jacobian

    def run(self, population: Population, local: Array, shocks: Array) -> Run:
        layout = self.layout
        free = split(layout.hypers, population.hypers) | split(
            layout.parameters, population.parameters
        )
        free |= {f"{layout.observed}.shocks": shocks} if shocks.size else {}
        units = split(layout.shared, population.shared) | split(layout.local, local)
        return execute(self.program.model, self.study, free, units, {})

    def potential(self, position: Position) -> Array:
        population, local, log_jacobian = self.unpack(position)
        run = self.run(population, local, position.shocks)
        effects = ((population.shared**2).sum() + (local**2).sum()) / 2
        return effects - run.law.log_prob(run.law.observed) - run.log_prior() - log_jacobian

    def draw(self, position: Position, steps: Array, rows: Array) -> Draw:
        """The model's values at a position, with a path drawn given them if it was not sampled."""
        population, local, _ = self.unpack(position)
        law = self.run(population, local, position.shocks).law
        path = law.by_subject(law.observed).path

        def shaken(
            own: Coefficients, record: Record, path: Array, steps: Array, rows: Array
        ) -> Array:
            model = linearise(law.system, own, record, path)
            chain = marginal.given_coefficients(model)
            noise = (steps[..., None], rows[:, : chain.design.shape[1], None])
            move = kalman.sample_smoothed(chain, kalman.gains(chain), *noise)
            return path + restore(move[:, : path.shape[-1], 0], model.order)

        if not position.shocks.size:
            path = jax.vmap(shaken)(law.coefficients, self.batch.record, path, steps, rows)
        return Draw(population, local, path[self.place.real])


def _path_noise(run: Run) -> tuple:
    return run.system.diffusion, run.system.prior


def sample(
    start: JointPosterior,
    seed: int,
    warmup: int,
    draws: int,
    chains: int,
    explicit: bool,
    hyperparameters: bool,
    progress_bar: bool,
) -> SampledPosterior:
    """With `hyperparameters` false, the scales of the field's prior stay at their best values."""
    sampled = per_entry(
        start.problem.program.layout.hypers, lambda s: hyperparameters or s.kind != "field"
    )
    with working():
        target = _Target(start, explicit=explicit, sampled=sampled.astype(bool))
    begin, advance = hmc(target.potential, algo="NUTS")
    dense = sum(part.size for part in target.origin) <= _DENSE_UP_TO
    settings = {"target_accept_prob": _ACCEPTANCE, "max_tree_depth": DEPTH, "dense_mass": dense}
    begin_compiled = compiled(0)(
        lambda position, key: begin(position, warmup, step_size=0.1, rng_key=key, **settings)
    )
    advance_compiled, draw = compiled(0, work="much")(advance), compiled(0)(target.draw)
    shape = target.place.rows.shape
    rows = len(start.problem.data.outputs) + len(target.layout.states)

    def run_chain(number: int) -> list[tuple[Draw, dict]]:
        rng, kept = np.random.default_rng([seed, number]), []
        position = Position(*(0.3 * rng.standard_normal(part.shape) for part in target.origin))
        state = begin_compiled(position, jax.random.key(rng.integers(2**31)))
        for step in range(warmup + draws):
            state = jax.block_until_ready(advance_compiled(state))
            bar.update()
            if step >= warmup:
                noise = (rng.standard_normal((*shape, n)) for n in (target.chain_size, rows))
                kept.append(jax.device_get((draw(state.z, *noise), _statistics(state))))
        return kept

    with tqdm(
        total=chains * (warmup + draws), disable=not progress_bar, leave=False, desc="NUTS"
    ) as bar:
        kept = [pair for chain in each(run_chain, range(chains)) for pair in chain]
    values, statistics = jax.tree.map(lambda *parts: np.stack(parts), *kept)
    return SampledPosterior(
        start, values, chains, {k: v.reshape(chains, -1) for k, v in statistics.items()}
    )


def _statistics(state: Any) -> dict[str, Array]:
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }
