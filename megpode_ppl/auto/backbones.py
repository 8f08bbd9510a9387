"""Models for someone with no equations, whose forecasts cannot run away or turn negative.

A saved fit holds only their options, so what an option stands for must never change.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from ..design.study import Data, Study, view
from ..primitives.compartments import Compartments, compartments, levels, numbered, pace
from ..primitives.field import hierarchical_field
from ..primitives.functions import Parameters
from ..primitives.gp.kernels import Kernel
from ..primitives.gp.rate_laws import Linear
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
from ..primitives.sites import hyperparameter
from ..primitives.states import State, time_name, unused
from .courses import Bend, Course, Level
from .forms import FORMS, Drive, Part, Site, forms_of, odds_state

# The typical size of a slowly changing relative error.
_DEPARTURE = 0.2


def _departure(study: Study) -> str:
    return unused("departure", [*study.outputs, *study.description.inputs])


def is_count(error: Likelihood) -> bool:
    return isinstance(error, Poisson | NegativeBinomial)


def takes_odds(error: Likelihood) -> bool:
    return isinstance(error, Bernoulli | Binomial | Ordinal) and getattr(error, "logit", True)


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


@dataclass(frozen=True)
class PoolModel:
    """Equations from a drug's `compartments`, if there are doses, and a form for each other output.

    Args:
        roles: by output: "concentration" for the central pool's, or one of `forms.FORMS`.
        absorption: by route.
        error: by output.
        covariates: whether the table's shift `CL`, `V`, the rate of absorption, and the other
            outputs' parameters.
        elimination: as for `compartments`.
        correlated: whether the drug's parameters are; or "by size", where clearances and volumes
            share one correlation, as a subject's size and bioavailability scale them all.
        wander: whether the outputs whose forms allow it have a diffusion.
        departs: whether the concentration has a slowly changing relative error too.
        start_time: as for a trajectory.
    """

    roles: tuple[str, ...]
    absorption: tuple[str, ...]
    error: tuple[Likelihood, ...]
    pools: int = 1
    covariates: bool = False
    elimination: str = "learned"
    correlated: bool | str = True
    wander: bool = True
    departs: bool = False
    start_time: float | None = None

    @property
    def driver(self) -> int | None:
        """The output that acts on the others, if that is measured."""
        drivers = ("concentration", *forms_of("source"))
        return next((k for k, role in enumerate(self.roles) if role in drivers), None)

    @property
    def has_diffusion(self) -> bool:
        able = any(role in FORMS and FORMS[role].scale for role in self.roles)
        return self.departs or (self.wander and able)

    def _drug(self, study: Study, columns: list[str]) -> Compartments:
        measured, rates = self.driver, {"first_order": "ka", "transit": "ktr"}
        shifted = ["Vmax" if self.elimination == "saturable" else "CL"]
        shifted += ["V"] * (measured is not None)
        shifted += [
            numbered(rates[how], k) for k, how in enumerate(self.absorption) if how in rates
        ]
        sized = [*shifted[:2], *(f"{stem}{k}" for k in range(2, self.pools + 1) for stem in "QV")]
        # A drug that is not measured is usually gone long before its effect is.
        fleeting = dist.LogNormal(jnp.log(10 * pace(study)), 1.5)
        return compartments(
            "pk",
            study,
            pools=self.pools,
            absorption=dict(zip(study.description.routes, self.absorption, strict=True)),
            elimination="linear" if measured is None else self.elimination,
            output=None if measured is None else study.outputs[measured],
            covariates=dict.fromkeys(shifted, columns),
            correlated=sized if self.correlated == "by size" else bool(self.correlated),
            priors=None if measured is not None else {"CL": fleeting},
        )

    def _diffusion(self, study: Study, states: list[State]) -> Array | None:
        """An output with a baseline wanders of itself. The drug does not: its mass is kept."""
        scaling, sizes = study.scaling, {}
        for index, (name, role) in enumerate(zip(study.outputs, self.roles, strict=True)):
            if self.wander and role in FORMS and (scale := FORMS[role].scale):
                spread = scaling.log_outputs if scale == "log" else scaling.outputs
                sizes[name] = 0.3 * spread.sd[index] / jnp.sqrt(scaling.span * scaling.time_unit)
        if self.departs:
            sizes[_departure(study)] = _DEPARTURE * jnp.sqrt(pace(study))
        if not sizes:
            return None
        median, labels = jnp.stack(list(sizes.values())), tuple(sizes)
        chosen = hyperparameter("ode.diffusion", None, median, 1.5, labels=labels)
        return jnp.stack([chosen[labels.index(s.name)] if s.name in sizes else 0.0 for s in states])

    def __call__(self, data: Data) -> None:
        study, driver = view(data), self.driver
        columns = [c.name for c in study.description.columns if c.used and self.covariates]
        drug = self._drug(study, columns) if self.absorption else None
        knots = levels(study, driver)
        amount = study.scaling.dose_unit if drug else knots[2]
        states, params = (list(drug.states), dict(drug.params)) if drug else ([], {})
        parts: dict[int, tuple[Site, Part, slice]] = {}
        for index, role in enumerate(self.roles):
            if role in FORMS:
                part = FORMS[role].declare(site := Site(study, index, knots, amount, columns))
                parts[index] = site, part, slice(len(states), len(states) + len(part.states))
                states, params = states + part.states, params | part.params

        if self.departs:
            states.append(State(_departure(study), 0.0, scale=_DEPARTURE))
            fading = dist.LogNormal(jnp.log(2 * pace(study)), 1.0)
            params["fading"] = numpyro.sample("fading", fading)

        def drive(x: Array, p: Parameters) -> Drive:
            if drug is not None:
                level = drug.concentration(x, p)
                outflow = drug.eliminated(level, p) if "CL" in p or "Vmax" in p else None
                if driver is not None:
                    return Drive(level, outflow, level * (pace(study) / knots[1]))
                return Drive(level, outflow, None if outflow is None else outflow / amount)
            if driver is None:
                return Drive(0.0, 0.0, 0.0)
            site, part, own = parts[driver]
            return Drive(x[own][0], -part.rates(x[own], Drive(0.0, 0.0, 0.0), site.own(p))[0], 0.0)

        def rates(x: Array, p: Parameters) -> list[Array]:
            acting, found = drive(x, p), drug.rates(x, p) if drug else []
            for site, part, own in parts.values():
                found += part.rates(x[own], acting, site.own(p))
            return [*found, -p.fading * x[-1]] if self.departs else found

        def output(index: int, x: Array, p: Parameters) -> Array:
            if index not in parts:
                return drive(x, p).level * (jnp.exp(x[-1]) if self.departs else 1.0)
            site, part, own = parts[index]
            return x[own][0] if part.value is None else part.value(drive(x, p), site.own(p))

        def outputs(x: Array, p: Parameters) -> list[Array]:
            return [output(index, x, p) for index in range(len(self.roles))]

        seen = {"V": params["V"]} if drug else {}
        seen |= {
            k: v for _, part, _ in parts.values() if part.value for k, v in part.params.items()
        }
        field = hierarchical_field(
            "f", data, states=states, mean=rates, params=params, shared=None, local=None
        )
        routes = drug.routes if drug else None
        path = iwp_trajectory("x", data, states=states, doses=routes, start_time=self.start_time)
        path = collocation("ode", path, field, noise=self._diffusion(study, states))
        observe("y", path, data, output=outputs, params=seen, error=self.error)
