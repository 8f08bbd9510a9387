"""A subject's dynamics and measurement, as functions of its coefficients.

States and time are standardised; inputs and outputs are in the data's own units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .likelihood import Arguments, Expansion, Law, Measured, Noise, expand
from .markov import MarkovPrior
from .schedule import Dosing, Forcing, Schedule, forcing, reorder
from .small import matmul
from .solver import exact_step

# The derivative of a matrix exponential costs size^3 for each parameter. Beyond this size, the
# collocation rule on a refined grid is cheaper.
_MOST_EXACT = 4


class Context(NamedTuple):
    """With no `occasion`, it is the first."""

    time: Float[Array, "..."]
    inputs: Float[Array, "... input"]
    occasion: Int[Array, "..."] | None = None


def context_of(schedule: Schedule, time: Array | None = None) -> Context:
    return Context(schedule.time if time is None else time, schedule.inputs, schedule.occasion)


class Outcome(NamedTuple):
    """An output's likelihood, unless that is a plain `Noise`. `scales` are its hyperparameters.

    `arguments` takes the output, the params and the context. For an event, the output comes as a
    pair with its rate of change, and for a likelihood `of_states` as a pair with those.
    """

    law: Law
    arguments: Callable[[Any, Array, Context], Arguments]
    scales: tuple[Array, ...] = ()
    of_states: bool = False


class Endpoint(NamedTuple):
    """One more value of each subject. From the params, `given` gives it and its law's arguments."""

    law: Law
    given: Callable[[Array], tuple[Array, Arguments]]


class Coefficients(NamedTuple):
    """All that is particular to a subject. The field is linear in `weights`, but not `params`."""

    params: Float[Array, "param"]
    weights: Float[Array, "weight"]


class Term(NamedTuple):
    """`size` features that drive some components of the field, with a weight for each pair.

    With a `mixing`, the weights are those of that matrix times the features.
    """

    features: Callable[[Array, Context], Array]
    components: tuple[int, ...]
    size: int
    mixing: Float[Array, "feature feature"] | None = None
    local: bool = False


class Record(NamedTuple):
    """A subject's data on its grid. `rows` lists the measured (node, output) cells, flattened.

    Its padding is one past the last cell.
    """

    schedule: Schedule
    measured: Measured
    rows: Int[Array, "row"]


@dataclass(frozen=True, eq=False)
class System:
    """`slack` selects the published model, in which v - f(x) has that sd at every node.

    Otherwise the collocation rule is the law of each step, with white noise of sd `diffusion` and
    whatever doubt `prior` leaves about a step whose end slopes are known.

    `dosing` takes doses' routes, the params, and the doses' contexts. The flags leave out code:
    whether a dose may act late, be at steady state, be both, add its steady state, or take
    it on a path that is `continued`. If the `mean` holds corrections, `declared` is the mean
    without them. A system is `mechanistic` if its mean is meant to be the field, so that its paths
    are solved, and `linear` if the field is affine in the state and does not depend on time.
    A state `regrows` if its rate may be such as to bring it back from almost nothing.
    `relaxing` is the rate at which each is drawn back to a level, where that is declared.
    With a `basis`, each term loses its `overlaps` with that, as `gp.orthogonal` explains.
    """

    mean: Callable[[Array, Array, Context], Array]
    terms: tuple[Term, ...]
    start: Callable[[Array], Array]
    dosing: Callable[[Array, Array, Context], Dosing] | None
    output: Callable[[Array, Array, Context], Array]
    noises: tuple[Noise | Outcome, ...]
    restart_sd: Float[Array, "state"]
    diffusion: Float[Array, "state"] | None
    slack: Float[Array, "state"] | None
    prior: MarkovPrior | None
    positive_floor: Float[Array, "state"]
    mechanistic: bool = False
    linear: bool = False
    regrows: Bool[Array, "state"] | bool = False
    relaxing: Float[Array, "state"] | None = None
    delayed: bool = False
    steady: bool = False
    wraps: bool = False
    superposed: bool = False
    continued: bool = False
    censored: bool = False
    declared: Callable[[Array, Array, Context], Array] | None = None
    endpoints: tuple[Endpoint, ...] = ()
    basis: Callable[[Array, Context], Array] | None = None
    overlaps: tuple[Float[Array, "direction weight"], ...] = ()

    @property
    def size(self) -> int:
        return len(self.restart_sd)

    @property
    def noisy(self) -> bool:
        return self.diffusion is not None or self.prior is not None

    @property
    def exact(self) -> bool:
        """Whether a step's derivatives are exact too, so that no grid is too coarse."""
        return self.linear and not self.noisy and self.size <= _MOST_EXACT

    @property
    def residual_rows(self) -> tuple[bool, ...]:
        """For each of a node's rows, whether it holds an error's standardised residual.

        Each output's first row comes first. Their other rows follow, and then the endpoints'.
        """
        more = sum(each.law.rows - 1 for each in self.noises if isinstance(each, Outcome))
        more += sum(each.law.rows for each in self.endpoints)
        return (*(isinstance(each, Noise) for each in self.noises), *[False] * more)

    def taking(self, old: Callable[[Array], Array]) -> "System":
        """The same system with other params, from which `old` gives the present ones."""

        def moved(function: Any) -> Any:
            return function and (lambda x, params, context: function(x, old(params), context))

        def at_end(each: Endpoint) -> Endpoint:
            return each._replace(given=lambda params: each.given(old(params)))

        noises = (
            each._replace(arguments=moved(each.arguments)) if isinstance(each, Outcome) else each
            for each in self.noises
        )
        return replace(
            self,
            **{key: moved(getattr(self, key)) for key in ("mean", "dosing", "output", "declared")},
            start=lambda params: self.start(old(params)),
            noises=tuple(noises),
            endpoints=tuple(map(at_end, self.endpoints)),
        )

    def arguments(
        self,
        index: int,
        x: Array,
        coefficients: Coefficients,
        context: Context,
        before: Array | float = 0.0,
    ) -> Arguments:
        """Those of an output's law, at one state. A cumulative hazard counts from `before`."""
        noise, params = self.noises[index], coefficients.params

        def output(x: Array, time: Array) -> Array:
            return self.output(x, params, context._replace(time=time))[index]

        if isinstance(noise, Noise):
            return (output(x, context.time), *noise.numbers)
        if noise.of_states:
            return noise.arguments((output(x, context.time), x), params, context)
        if noise.law.kind != "event":
            return noise.arguments(output(x, context.time), params, context)
        pace = (self.drift(x, coefficients, context), jnp.ones_like(context.time))
        total, rate = jax.jvp(output, (x, context.time), pace)
        return noise.arguments((total - before, rate), params, context)

    def features(self, x: Array, context: Context) -> tuple[Array, ...]:
        """Each term's, and then any basis."""
        own = tuple(term.features(x, context) for term in self.terms)
        return own if self.basis is None else (*own, self.basis(x, context))

    def mixed(self, features: tuple[Array, ...]) -> tuple[Array, ...]:
        """The same, with each term's as its weights take them."""
        pairs = zip(self.terms, features, strict=False)
        mixed = (own if term.mixing is None else own @ term.mixing.T for term, own in pairs)
        return (*mixed, *features[len(self.terms) :])

    def weighted(self, total: Array, weights: Array, features: tuple[Array, ...]) -> Array:
        """`total`, whose last axis is the state, plus each term's weights times its features."""
        ends = np.cumsum([len(term.components) * term.size for term in self.terms], dtype=int)
        for term, own, block in zip(self.terms, features, jnp.split(weights, ends), strict=False):
            rows = block.reshape(-1, term.size)
            rows = rows if term.mixing is None else rows @ term.mixing
            part = (rows * own[..., None, :]).sum(-1)
            if len(term.components) < self.size:
                part = jnp.zeros_like(total).at[..., np.array(term.components)].set(part)
            total = total + part
        if len(features) > len(self.terms):
            total -= (features[-1] * (jnp.hstack(self.overlaps) @ weights)).sum(-1)
        return total

    def drift(self, x: Array, coefficients: Coefficients, context: Context) -> Array:
        mean = self.mean(x, coefficients.params, context)
        return self.weighted(mean, coefficients.weights, self.features(x, context))

    def linear_step(
        self, params: Array, context: Context, inflow: Array, length: Array
    ) -> tuple[Array, Array]:
        """The `exact_step` of a system that is `linear`."""
        zero = jnp.zeros(self.size, inflow.dtype)
        matrix, rate = jax.jacfwd(lambda x: (self.mean(x, params, context),) * 2, has_aux=True)(
            zero
        )
        return exact_step(matrix, rate + inflow, length)

    def weight_columns(self, *parts: tuple[Array, tuple[Array, ...]]) -> list[Array]:
        """The sum of M df/dweights over (M, features) pairs, one block of columns per term."""
        blocks = []
        along = None if self.basis is None else sum(matmul(m, f[-1]) for m, f in parts)
        for index, term in enumerate(self.terms):
            whole = len(term.components) == self.size
            chosen = slice(None) if whole else np.array(term.components)
            products = [m[..., chosen, None] * f[index][..., None, None, :] for m, f in parts]
            block = sum(products[1:], products[0])
            block = block.reshape(*block.shape[:-2], -1)
            blocks.append(block if along is None else block - along @ self.overlaps[index])
        return blocks

    def _doses(self, schedule: Schedule, params: Array) -> Dosing:
        assert self.dosing is not None
        given = Context(schedule.given_time, schedule.given_inputs, schedule.occasion)
        return self.dosing(schedule.route, params, given)

    def arrange(self, schedule: Schedule, params: Array) -> tuple[Schedule, Array | None]:
        """The schedule in the order in which things happen, and that order if it can differ."""
        if self.dosing is None or not self.delayed:
            return schedule, None
        return reorder(schedule, self._doses(schedule, params), self.wraps)

    def forcing(self, schedule: Schedule, params: Array) -> Forcing:
        if self.dosing is None:
            nothing = jnp.zeros((len(schedule.time), self.size))
            return Forcing(schedule.time, nothing, nothing)
        return forcing(schedule, self._doses(schedule, params), self.wraps, self.continued)

    def outputs(self, path: Array, params: Array, context: Context) -> Array:
        return jax.vmap(self.output, (0, None, 0))(path, params, context)

    def expand(
        self,
        outputs: Array,
        measured: Measured,
        far: Array | bool = False,
        interaction: Array | float = 0.0,
    ) -> Expansion:
        """Each cell's log likelihood, as a quadratic about these outputs; zero for an `Outcome`."""
        parts = [
            expand(
                noise,
                outputs[..., index],
                Measured(*(column[..., index] for column in measured)),
                censored=self.censored,
                far=far,
                interaction=interaction,
            )
            if isinstance(noise, Noise)
            else [jnp.zeros(outputs.shape[:-1])] * 3
            for index, noise in enumerate(self.noises)
        ]
        return Expansion(*(jnp.stack(columns, -1) for columns in zip(*parts, strict=True)))


def permute(values: Array, order: Array | None) -> Array:
    return values if order is None else values[order]


def restore(values: Array, order: Array | None) -> Array:
    """Undo `permute`."""
    return values if order is None else values[jnp.argsort(order)]


def restarts(schedule: Schedule) -> Bool[Array, "node"]:
    """Starts of later occasions, where the path departs afresh from the subject's own start."""
    return schedule.first & (schedule.occasion > 0) & (schedule.cycle_end < 0)
