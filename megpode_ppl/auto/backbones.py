"""Models for someone with no equations, whose forecasts cannot run away or turn negative.

A saved fit holds only their options, so what an option stands for must never change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from ..design.study import Data, Study, view
from ..primitives.compartments import Compartments, compartments, levels, numbered, pace
from ..primitives.effects import Prior, random_effects
from ..primitives.field import hierarchical_field
from ..primitives.functions import Parameters
from ..primitives.kernels import Kernel
from ..primitives.learned.function import learned_factor
from ..primitives.learned.shapes import Ramps
from ..primitives.likelihoods import (
    Bernoulli,
    Binomial,
    Likelihood,
    NegativeBinomial,
    Ordinal,
    Poisson,
)
from ..primitives.observe import observe
from ..primitives.path import collocation, iwp_trajectory
from ..primitives.rate_laws import Linear
from ..primitives.sites import hyperparameter
from ..primitives.states import State, time_name, unused
from .courses import Bend, Course, Level

# The typical size of log odds.
ODDS = 2.0


def is_count(error: Likelihood) -> bool:
    return isinstance(error, Poisson | NegativeBinomial)


def takes_odds(error: Likelihood) -> bool:
    return isinstance(error, Bernoulli | Binomial | Ordinal) and getattr(error, "logit", True)


def odds_state(study: Study, name: str) -> State:
    return State(unused(f"logit {name}", [*study.outputs, *study.description.inputs]), scale=ODDS)


@dataclass(frozen=True)
class TrendModel:
    """For outputs without doses: a linear stochastic differential equation for each.

    The state is a shared curve in time, plus the subject's own level and curve, whose slope fades,
    plus a rough departure that relaxes.

    Args:
        knees: by output, the `State`'s knee in sds of its values, or None if it may be negative.
        error: by output.
        nonlinear: whether each rate also has a bounded shared function of its own state.
        start_covariates: whether covariates act on the start, as well as on the curves.
    """

    knees: tuple[float | None, ...]
    error: tuple[Likelihood, ...]
    nonlinear: bool = False
    start_covariates: bool = False

    def __call__(self, data: Data) -> None:
        study = view(data)
        inputs, sd = study.description.inputs, study.scaling.outputs.sd
        time = time_name([*study.outputs, *inputs])
        states = [
            odds_state(study, name)
            if takes_odds(self.error[index])
            else State(name, knee=None if knee is None else knee * sd[index])
            for index, (name, knee) in enumerate(zip(study.outputs, self.knees, strict=True))
        ]
        names = tuple(state.name for state in states)
        curve: Kernel = Course(inputs=time) + Level(inputs=time)
        shared = curve + Linear(inputs=inputs) if inputs else curve
        field = hierarchical_field(
            "f",
            data,
            states=states,
            shared=shared + Bend(inputs=names) if self.nonlinear else shared,
            local=curve,
            depends_on={name: [name, *inputs, time] for name in names},
            relax=True,
        )
        # Where most subjects move alike, a function of the state can cancel one of time.
        field = replace(field, corrective=self.nonlinear)
        path = iwp_trajectory("x", data, states=states, covariates=self.start_covariates)
        path = collocation("ode", path, field)
        output = None if names == study.outputs else lambda x, p: x
        observe("y", path, data, output=output, error=self.error)


Rate = Callable[[Array, Array, Parameters], Array]


def _turnover(
    study: Study, output: int, role: str, knots: Array, columns: list[str]
) -> tuple[State, dict[str, Array], Rate]:
    """An output that is produced at a rate set by the concentration, and lost at its own."""
    name, spread = study.outputs[output], study.scaling.outputs
    size = jnp.hypot(spread.mean[output], spread.sd[output])
    mean, sd = (0.0, ODDS) if role == "odds" else (spread.mean[output], spread.sd[output])
    state = odds_state(study, name) if role == "odds" else State(name)
    role = "signed" if role == "odds" else role
    kout, level = f"{name}.kout", f"{name}.{'yield' if role == 'metabolite' else 'baseline'}"
    potency = f"{name}.potency"
    priors: dict[str, Prior] = {
        kout: dist.LogNormal(jnp.log(2 * pace(study)), 1.5),
        level: {
            "metabolite": dist.LogNormal(jnp.log(size / knots[1]), 1.5),
            "response": dist.LogNormal(jnp.log(size), 1.0),
            "signed": dist.Normal(mean, 2 * sd),
        }[role],
    }
    if role != "metabolite":
        # The factor's shape holds the population's, so only a subject's departure is learned.
        priors[potency] = 1.0
    kinds = {level: "normal" if role == "signed" else "lognormal"}
    shifts = {key: columns for key in priors if key != kout}
    params = random_effects(f"{name}.turnover", study, priors, kind=kinds, covariates=shifts)
    reference, strength = (knots[1], 0.1) if role == "metabolite" else (0 * knots[1], 0.4)
    shape = Ramps(knots, reference)
    factor = learned_factor(f"{name}.factor", study, name, "concentration", shape, size=strength)

    def rate(state: Array, concentration: Array, p: Parameters) -> Array:
        if role == "metabolite":
            aim = p[level] * factor(concentration) * concentration
        elif role == "response":
            aim = p[level] * factor(p[potency] * concentration)
        else:
            aim = p[level] + sd * jnp.log(factor(p[potency] * concentration))
        return p[kout] * (aim - state)

    start = 0.0 if role == "metabolite" else params[level]
    return (
        replace(state, initial=start, positive=role != "signed", log=role == "response"),
        params,
        rate,
    )


@dataclass(frozen=True)
class PoolModel:
    """For dosed outputs: `compartments` with a learned clearance, and turnover for the others.

    Args:
        roles: by output. The "concentration" is the central pool's. A "metabolite" starts at zero,
            and a "response" at its baseline, as does a "signed" one, which may be negative, and
            the log "odds" of a yes.
        absorption: by route.
        error: by output.
        covariates: whether the table's shift `CL`, `V` and the rate of absorption, and each other
            output's level and potency.
    """

    roles: tuple[str, ...]
    absorption: tuple[str, ...]
    error: tuple[Likelihood, ...]
    pools: int = 1
    covariates: bool = False

    def declare(self, study: Study) -> tuple[Compartments, list[tuple[State, dict, Rate]]]:
        measured = self.roles.index("concentration") if "concentration" in self.roles else None
        columns = [c.name for c in study.description.columns if c.used and self.covariates]
        rates = {"first_order": "ka", "transit": "ktr"}
        shifted = ["CL", *["V"] * (measured is not None)]
        shifted += [
            numbered(rates[how], k) for k, how in enumerate(self.absorption) if how in rates
        ]
        drug = compartments(
            "pk",
            study,
            pools=self.pools,
            absorption=dict(zip(study.description.routes, self.absorption, strict=True)),
            elimination="linear" if measured is None else "learned",
            output=None if measured is None else study.outputs[measured],
            covariates=dict.fromkeys(shifted, columns),
        )
        others = [
            _turnover(study, output, role, levels(study, measured), columns)
            for output, role in enumerate(self.roles)
            if output != measured
        ]
        return drug, others

    def _diffusion(self, study: Study, states: list[State]) -> Array | None:
        """An output with a baseline wanders of itself. The drug does not: its mass is kept."""
        scaling, sizes = study.scaling, {}
        for index, (name, role) in enumerate(zip(study.outputs, self.roles, strict=True)):
            if role in ("response", "signed"):
                spread = scaling.log_outputs if role == "response" else scaling.outputs
                sizes[name] = 0.3 * spread.sd[index] / jnp.sqrt(scaling.span * scaling.time_unit)
        if not sizes:
            return None
        median, labels = jnp.stack(list(sizes.values())), tuple(sizes)
        chosen = hyperparameter("ode.diffusion", None, median, 1.5, labels=labels)
        return jnp.stack([chosen[labels.index(s.name)] if s.name in sizes else 0.0 for s in states])

    def __call__(self, data: Data) -> None:
        study = view(data)
        drug, others = self.declare(study)
        first, states = len(drug.states), [*drug.states, *(each[0] for each in others)]
        params = drug.params | {k: v for _, own, _ in others for k, v in own.items()}

        def rates(x: Array, p: Parameters) -> list[Array]:
            level = drug.concentration(x, p)
            pairs = zip(x[first:], others, strict=True)
            return [*drug.rates(x, p), *(rate(state, level, p) for state, (*_, rate) in pairs)]

        def outputs(x: Array, p: Parameters) -> list[Any]:
            rest = iter(x[first:])
            level = drug.concentration(x, p)
            return [level if role == "concentration" else next(rest) for role in self.roles]

        field = hierarchical_field(
            "f", data, states=states, mean=rates, params=params, shared=None, local=None
        )
        path = iwp_trajectory("x", data, states=states, doses=drug.routes)
        path = collocation("ode", path, field, noise=self._diffusion(study, states))
        observe("y", path, data, output=outputs, params={"V": params["V"]}, error=self.error)
