"""Chains of NUTS that can be run on for as long as is needed."""

import time
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpy.typing import NDArray
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import build_adaptation_schedule
from tqdm import tqdm

from ...model.program import per_entry
from ..engine.runtime import each, working
from ..joint.posterior import JointPosterior
from .compiling import compiled
from .posterior import SampledPosterior
from .target import Target

DEPTH = 7
_ACCEPTANCE = 0.85


def inverse_mass(
    positions: Float[NDArray, "draw entry"], gradients: Float[NDArray, "draw entry"]
) -> Float[NDArray, "entry"]:
    """The sd of the positions over that of the gradients (Seyboldt, Carlson and Carpenter).

    For independent normals this is their variance exactly, however few and sticky the draws are.
    The positions' own covariance is not: it closes the directions that a chain has yet to explore.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = positions.std(0) / gradients.std(0)
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)


def _statistics(state: Any) -> dict[str, Array]:
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


class Chains:
    """Without `hyperparameters`, the scales of the field's prior stay at their best values."""

    def __init__(
        self,
        start: JointPosterior,
        seed: int,
        warmup: int,
        count: int,
        *,
        explicit: bool,
        hyperparameters: bool,
    ) -> None:
        hypers = start.problem.program.layout.hypers
        sampled = per_entry(hypers, lambda site: hyperparameters or site.kind != "field")
        with working():
            target = Target(start, explicit=explicit, sampled=sampled.astype(bool))
            origin, unravel = ravel_pytree(target.origin)
        # Staged, so that the two programs trace the model once between them.
        begin, advance = hmc(jax.jit(lambda flat: target.potential(unravel(flat))), algo="NUTS")
        settings = {"target_accept_prob": _ACCEPTANCE, "max_tree_depth": DEPTH, "step_size": 0.1}
        self._begin = compiled(
            lambda flat, key: begin(flat, warmup, adapt_mass_matrix=False, rng_key=key, **settings),
            quickly=True,
        )
        self._advance = compiled(advance, quickly=False)
        self._draw = compiled(lambda flat, *noise: target.draw(unravel(flat), *noise), quickly=True)
        rows = len(target.layout.residual_rows) + len(target.layout.states)
        self._noises = [(*target.place.rows.shape, n) for n in (target.chain_size, rows)]
        self._noises.append((target.nodes[0], target.classes))
        self._start, self._warmup, self._size = start, warmup, len(origin)
        self._rngs = [np.random.default_rng([seed, number]) for number in range(count)]
        self._states: list[Any] = [None] * count
        self._kept: list[list] = [[] for _ in range(count)]

    def _warm_up(self, rng: np.random.Generator, bar: tqdm) -> Any:
        flat = 0.3 * rng.standard_normal(self._size)
        state, seen = self._begin(flat, jax.random.key(rng.integers(2**31))), []
        # The step size is adapted afresh after each of these.
        ends = [window.end for window in build_adaptation_schedule(self._warmup)[:-1]]
        for step in range(self._warmup):
            state = self._advance(state)
            seen.append(jax.device_get((state.z, state.z_grad)))
            bar.update()
            if step in ends:
                variance = inverse_mass(*np.swapaxes(seen[step // 4 :], 0, 1))
                adapted = state.adapt_state._replace(
                    inverse_mass_matrix=variance,
                    mass_matrix_sqrt=variance**-0.5,
                    mass_matrix_sqrt_inv=variance**0.5,
                )
                state = state._replace(adapt_state=adapted)
        return state

    def extend(self, draws: int, bar: tqdm, deadline: float = np.inf) -> SampledPosterior:
        """All the draws, once each chain has this many or `time.monotonic` passes the deadline."""

        def run(number: int) -> None:
            rng, kept = self._rngs[number], self._kept[number]
            state = self._states[number] or self._warm_up(rng, bar)
            while len(kept) < draws and time.monotonic() < deadline:
                state = self._states[number] = self._advance(state)
                drawn = self._draw(state.z, *map(rng.standard_normal, self._noises))
                kept.append(jax.device_get((drawn, _statistics(state))))
                bar.update()

        chains = len(self._kept)
        each(run, range(chains))
        kept = [pair for chain in self._kept for pair in chain[: min(map(len, self._kept))]]
        values, statistics = jax.tree.map(lambda *parts: np.stack(parts), *kept)
        by_chain = {name: value.reshape(chains, -1) for name, value in statistics.items()}
        return SampledPosterior(self._start, values, chains, by_chain)
