"""The model for someone with no equations, written with the public primitives alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..design.study import Data, Study, view
from ..primitives.effects import random_effect, random_effects
from ..primitives.field import KernelChoice, automatic_kernel, hierarchical_field
from ..primitives.functions import Parameters
from ..primitives.gp.amplitudes import Block, Place
from ..primitives.gp.bases import Basis, Inducing, Shape
from ..primitives.gp.kernels import RBF, Kernel
from ..primitives.gp.rate_laws import Polynomial
from ..primitives.likelihoods import Errors
from ..primitives.observe import observe
from ..primitives.path import Route, collocation, iwp_trajectory
from ..primitives.sites import ModelError
from ..primitives.states import Domain, State, time_name, unused

HIDDEN_FORMS = ("depot", "velocity")
MOST_HIDDEN = 4


class _Pairs(tuple):
    """A mapping frozen as its items, so that equal options share compiled code."""


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _Pairs((key, _frozen(each)) for key, each in value.items())
    return tuple(value) if isinstance(value, list) else value


def thawed(value: Any) -> Any:
    return dict(value) if isinstance(value, _Pairs) else value


@dataclass(frozen=True)
class Clock(RBF):
    """Time's effect on the rate: an Ornstein-Uhlenbeck process, as a smooth one would ring.

    Beyond the data it keeps its mean over the last quarter of the study. Its very last value would
    carry one swing into the whole forecast, and if it faded, the rest of the field, which was
    fitted to work with it, would act alone.
    """

    def block(self, name: str, place: Place) -> Block:
        return super().block(name, place._replace(basis=Inducing(12, 6)))

    def shape(self, name: str, domain: Domain) -> Shape:
        spectrum = super().shape(name, domain).spectrum
        assert spectrum is not None
        end, length = domain.high[0], (domain.high - domain.low)[0]
        recent = end - length * np.linspace(0, 0.25, 5)

        def near(a: Array, b: Array) -> Array:
            return jnp.exp(-jnp.abs(a - b) / spectrum.lengthscale[0])

        def covariance(anchor: Array, time: Array) -> Array:
            beyond = jnp.clip((time[0] - end) / (0.02 * length), 0, 1)
            held = near(anchor[0], recent).mean()
            return (1 - beyond) * near(anchor[0], time[0]) + beyond * held

        return Shape(covariance)


class _Hidden(NamedTuple):
    """What unmeasured states add to the model."""

    states: tuple[State, ...] = ()
    mean: Any = None
    params: dict | None = None
    without_gp: tuple[str, ...] = ()
    kernel: Kernel | None = None


def _hidden_names(count: int, taken: Sequence[str]) -> list[str]:
    stem = unused("hidden", taken)
    return [stem] if count == 1 else [f"{stem}{number + 1}" for number in range(count)]


def _size(study: Study, output: int) -> Array:
    outputs = study.scaling.outputs
    return jnp.hypot(outputs.mean[output], outputs.sd[output])


def _depot(study: Study, names: list[str]) -> _Hidden:
    """A chain of stores that empty at one rate into the first output, which has its own decay.

    The first store starts at 1, or takes doses in units of the median dose, and so has no free
    scale or sign: `gain` is what it adds to the output in all.
    """
    dosed, measured = bool(study.description.routes), len(study.outputs)
    rate = 1 / study.scaling.time_unit
    params = random_effects(
        "depot",
        study,
        {
            "release": dist.LogNormal(jnp.log(4 * rate), 1.5),
            "decay": dist.LogNormal(jnp.log(0.4 * rate), 1.5),
            "gain": dist.LogNormal(jnp.log(2 * _size(study, 0)), 1.0),
        },
    )

    def mean(x: Array, p: Parameters) -> list[Array]:
        flows = p.release * x[measured:]
        change = jnp.append(0.0, flows[:-1]) - flows
        return [p.gain * flows[-1] - p.decay * x[0], *jnp.zeros(measured - 1), *change]

    states = [State(name, initial=0.0, scale=1.0, positive=True) for name in names]
    states[0] = replace(states[0], initial=0.0 if dosed else 1.0)
    # A linear term would be confounded with the decay.
    kernel = Polynomial(0) + RBF() if measured == 1 else None
    return _Hidden(tuple(states), mean, params, tuple(names), kernel)


def _velocity(study: Study, names: list[str], logged: Sequence[str]) -> _Hidden:
    """Each hidden state is an earlier state's rate of change, which fixes its scale and sign."""
    measured, scaling = len(study.outputs), study.scaling
    every = [*study.outputs, *names]

    def mean(x: Array, p: Parameters) -> list[Array]:
        rates = [jnp.zeros(())] * len(every)
        for index in range(len(names)):
            unit = scaling.outputs.sd[index] if index < measured else 1.0
            if every[index] in logged:
                unit = scaling.log_outputs.sd[index] * x[index]
            rates[index] = x[measured + index] * unit / scaling.time_unit
        return rates

    states = tuple(State(name, scale=1.0) for name in names)
    return _Hidden(states, mean, None, tuple(every[: len(names)]))


@dataclass(frozen=True)
class DefaultModel:
    """`mp.fit` fits this model function, and chooses the options that it is not given.

    Args:
        shared, local, basis, depends_on: as for `hierarchical_field`.
        error: as for `observe`.
        log: outputs, or True for all, whose dynamics are learned on the log scale.
        time: whether the field has a Gaussian process in time as well.
        hidden: the number of unmeasured states.
        hidden_form: "depot" for stores that feed the first output, or "velocity" for derivatives.
        positive: outputs, or True for all, that are never predicted below zero.
        initial: known initial values, by output.
        start_covariates: whether covariates act on the start, as well as on the field.
    """

    shared: KernelChoice = "auto"
    local: KernelChoice = "auto"
    basis: str | Basis = "inducing"
    depends_on: Mapping[str, Sequence[str]] | None = None
    error: Errors = "additive"
    log: bool | Sequence[str] = False
    time: bool = False
    hidden: int = 0
    hidden_form: str = "depot"
    positive: bool | Sequence[str] = False
    initial: Mapping[str, float] | None = None
    start_covariates: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.hidden, int) and 0 <= self.hidden <= MOST_HIDDEN):
            raise ModelError(f"hidden must be from 0 to {MOST_HIDDEN}, not {self.hidden!r}.")
        if self.hidden_form not in HIDDEN_FORMS:
            raise ModelError(
                f"hidden_form is {' or '.join(HIDDEN_FORMS)}, not {self.hidden_form!r}."
            )
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, _frozen(value))

    def outputs_of(self, option: str, outputs: tuple[str, ...]) -> tuple[str, ...]:
        """The outputs that an option names."""
        chosen = thawed(getattr(self, option)) or ()
        chosen = outputs if chosen is True else (chosen,) if isinstance(chosen, str) else chosen
        for name in chosen:
            if name not in outputs:
                raise ModelError(f"{option}= names {name!r}; the outputs are {', '.join(outputs)}.")
        return tuple(chosen)

    def _kernel(self, choice: KernelChoice, hidden: _Hidden, study: Study) -> KernelChoice:
        names = [*study.outputs, *(s.name for s in hidden.states), *study.description.inputs]
        laws = study.description.formulation.rate_laws
        if choice is None or (laws and not (self.time or self.hidden)):
            return choice
        if not isinstance(choice, Kernel):
            choice = (hidden.kernel or automatic_kernel(len(names))) if laws else RBF()
        return choice + Clock(inputs=[time_name(names)]) if self.time else choice

    def _routes(self, study: Study, hidden: _Hidden) -> dict[str | int, str | Route]:
        """Doses enter a hidden state if there is one, and the data say how much a dose is worth."""
        routes: dict[str | int, str | Route] = {}
        for number, label in enumerate(study.description.routes):
            if hidden.states:
                state, worth = hidden.states[0].name, jnp.ones(())
            else:
                index = study.outputs.index(label) if label in study.outputs else 0
                state, worth = study.outputs[index], _size(study, index)
            scale = worth / study.scaling.dose_unit
            if number or hidden.params is None:
                name = f"dose_scale{number + 1 if number else ''}"
                scale = random_effect(name, study, dist.LogNormal(jnp.log(scale), 1.5))
            routes[label] = Route(state, bioavailability=scale)
        return routes

    def __call__(self, data: Data) -> None:
        study = view(data)
        logged, positive, known = (
            self.outputs_of(o, study.outputs) for o in ("log", "positive", "initial")
        )
        hidden, names = _Hidden(), _hidden_names(self.hidden, study.outputs)
        if self.hidden:
            depot = self.hidden_form == "depot"
            hidden = _depot(study, names) if depot else _velocity(study, names, logged)
        initial = thawed(self.initial)
        states = [
            State(
                name,
                initial[name] if name in known else None,
                None,
                name in positive,
                name in logged,
            )
            for name in study.outputs
        ]
        states += hidden.states
        basis, form = self.basis, study.description.formulation
        if form.inducing and basis == "inducing":
            basis = Inducing(shared=form.inducing, local=form.inducing)
        patterns = self.local == "auto" and self.shared and hidden.kernel is None
        field = hierarchical_field(
            "f",
            data,
            states=states,
            shared=self._kernel(self.shared, hidden, study),
            local=self._kernel(self.local, hidden, study),
            mean=hidden.mean,
            params=hidden.params,
            basis=basis,
            depends_on=(thawed(self.depends_on) or {}) | dict.fromkeys(hidden.without_gp, ()),
            rank=form.rank if patterns else 0,
        )
        doses, shifted = self._routes(study, hidden), self.start_covariates
        path = iwp_trajectory("x", data, states=states, doses=doses, covariates=shifted)
        observe("y", collocation("ode", path, field), data, error=thawed(self.error))
