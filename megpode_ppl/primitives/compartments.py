"""The compartment models of pharmacokinetics, declared in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from ..design.study import Data, Study, view
from .effects import Prior, random_effects
from .field import hierarchical_field
from .functions import Parameters
from .learned.function import LearnedFunction, learned_factor
from .learned.shapes import Ramps
from .path import Path, Route, collocation, iwp_trajectory
from .sites import ModelError
from .states import State, unused

# How many stores a dose passes through before it reaches the central pool.
DEPOTS = {"bolus": 0, "infusion": 0, "first_order": 1, "transit": 3}
ELIMINATIONS = ("linear", "saturable", "learned")
MOST_POOLS = 3
_PRIOR_SD = 1.5


def numbered(stem: str, route: int) -> str:
    return f"{stem}{route + 1}" if route else stem


@dataclass(frozen=True)
class Compartments:
    """What `compartments` declared. States are amounts: the pools, and then each route's depots.

    `rates` and `concentration` read the first states only, so a model may append its own.
    """

    states: tuple[State, ...]
    params: dict[str, Array]
    routes: dict[str | int, str | Route]
    pools: int
    depots: tuple[int, ...]
    factor: LearnedFunction | None

    def concentration(self, x: Array, p: Parameters) -> Array:
        return x[0] / p["V"]

    def eliminated(self, level: Array, p: Parameters) -> Array:
        """The amount that leaves in a unit of time, at this concentration."""
        if "Vmax" in self.params:
            return p["Vmax"] / (p["Km"] + jnp.abs(level)) * level
        return (p["CL"] if self.factor is None else p["CL"] * self.factor(level)) * level

    def rates(self, x: Array, p: Parameters) -> list[Array]:
        """The change in each amount. Whatever leaves one enters another, but for elimination."""
        level = self.concentration(x, p)
        change = [-self.eliminated(level, p)]
        for pool in range(2, self.pools + 1):
            change.append(p[f"Q{pool}"] * (level - x[pool - 1] / p[f"V{pool}"]))
            change[0] -= change[-1]
        for route, count in enumerate(self.depots):
            passed = 0.0
            for _ in range(count):
                leaving = p[numbered("ka" if count == 1 else "ktr", route)] * x[len(change)]
                change.append(passed - leaving)
                passed = leaving
            change[0] += passed
        return change

    def path(self, data: Data) -> Path:
        """The path that obeys these equations alone, for `observe`."""
        equations = {"states": self.states, "mean": self.rates, "params": self.params}
        field = hierarchical_field("f", data, **equations, shared=None, local=None)  # type: ignore[arg-type]
        path = iwp_trajectory("x", data, states=self.states, doses=self.routes)
        return collocation("ode", path, field)


def pace(study: Study) -> Array:
    """A rate between the slowest that the study could show and the fastest, nearer the former."""
    scaling = study.scaling
    return 1 / (scaling.time_unit * scaling.onset ** (1 / 3) * scaling.span ** (2 / 3))


def levels(study: Study, output: int | None) -> Array:
    """A low, a middle and a high concentration; if none is measured, amounts in their place."""
    if output is None:
        return study.scaling.dose_unit * jnp.array([0.03, 0.2, 1.0])
    logs = study.scaling.log_outputs
    return jnp.exp(logs.mean[output] + logs.sd[output] * jnp.array([-1.2, 0.0, 1.2]))


def _guesses(
    study: Study, output: int | None, pools: int, depots: Sequence[int], elimination: str
) -> dict[str, Array]:
    scaling, (_, middle, high) = study.scaling, levels(study, output)
    volume = scaling.dose_unit / high
    clearance = pace(study) * volume
    guesses = {"CL": clearance, "V": volume / pools}
    if elimination == "saturable":
        guesses = {"Vmax": 2 * clearance * middle, "Km": middle, "V": guesses["V"]}
    for pool, share in list(enumerate((2.0, 0.2), 2))[: pools - 1]:
        guesses |= {f"Q{pool}": share * clearance, f"V{pool}": volume}
    # Faster than elimination: the data alone cannot say which of two rates is the absorption.
    absorbing = jnp.maximum(0.5 / (scaling.onset * scaling.time_unit), 8 * pace(study))
    for route, count in enumerate(depots):
        if count:
            guesses[numbered("ka" if count == 1 else "ktr", route)] = count * absorbing
        if route:
            guesses[numbered("F", route)] = jnp.ones(())
    for route, code in study.description.modelled:
        rate = code == -1
        guesses[numbered("R" if rate else "D", route)] = (
            scaling.dose_unit * absorbing if rate else 1 / absorbing
        )
    return guesses


def _depots(absorption: str | Mapping[str, str], routes: tuple[str, ...]) -> tuple[int, ...]:
    given = dict.fromkeys(routes, absorption) if isinstance(absorption, str) else absorption
    given = {str(label): kind for label, kind in given.items()}
    if set(given) != set(routes):
        raise ModelError(
            f"absorption= names the compartments {', '.join(given)}, but the table doses "
            f"{', '.join(routes)}."
        )
    for kind in set(given.values()) - set(DEPOTS):
        raise ModelError(f"Unknown absorption {kind!r}; choose one of {', '.join(DEPOTS)}.")
    return tuple(DEPOTS[given[label]] for label in routes)


def _measured(output: str | None, study: Study) -> int | None:
    if output not in (None, "first", *study.outputs):
        raise ModelError(f"output= names {output!r}; the outputs are {', '.join(study.outputs)}.")
    return None if output is None else study.outputs.index(output) if output in study.outputs else 0


def compartments(
    name: str,
    data: Data,
    *,
    pools: int = 1,
    absorption: str | Mapping[str, str] = "bolus",
    elimination: str = "linear",
    output: str | None = "first",
    priors: Mapping[str, Prior] | None = None,
    covariates: Mapping[str, Sequence[str]] | None = None,
    correlated: bool | Sequence[str] = True,
) -> Compartments:
    """The states, equations, parameters and routes of a compartment model that starts empty.

    Every parameter is a log-normal `random_effect`, under its usual name: `CL`, `V`, `Q2`, `V2`,
    `Q3`, `V3`, `ka` or `ktr`, and `Vmax` and `Km` in place of `CL`. An infusion left to the model
    has `D` or `R`. Those of a second route end in 2, and `F2` is its relative bioavailability.

    Args:
        pools: the central one, and up to two in exchange with it.
        absorption: "bolus" or "infusion" into the central pool, as the table says; "first_order"
            from a depot; or "transit" through three. One for all routes, or one by compartment.
        elimination: "linear"; "saturable", by the Michaelis-Menten law; or "learned", where a
            Gaussian process of the concentration multiplies the clearance.
        output: the one that measures the concentration, and scales the default priors. With None
            the concentration is not measured, and `V` is 1.
        priors, covariates, correlated: by parameter, as for `random_effects`.
    """
    study = view(data)
    labels = study.description.routes
    if not labels:
        raise ModelError(f"{name!r} is a compartment model, but the table has no doses (AMT).")
    if pools not in range(1, MOST_POOLS + 1):
        raise ModelError(f"pools must be from 1 to {MOST_POOLS}, not {pools!r}.")
    if elimination not in ELIMINATIONS:
        raise ModelError(f"elimination is one of {', '.join(ELIMINATIONS)}, not {elimination!r}.")
    depots, measured = _depots(absorption, labels), _measured(output, study)
    guesses = _guesses(study, measured, pools, depots, elimination)
    chosen: dict[str, Prior] = {
        key: dist.LogNormal(jnp.log(guess), _PRIOR_SD)
        for key, guess in guesses.items()
        if measured is not None or key != "V"
    }
    for key in set(priors or ()) - set(chosen):
        raise ModelError(f"priors= names {key!r}, but the parameters are {', '.join(chosen)}.")
    chosen |= priors or {}
    params = random_effects(name, data, chosen, covariates=covariates, correlated=correlated)
    params.setdefault("V", jnp.ones(()))

    taken = (*study.outputs, *study.description.inputs)
    names = [unused(each, taken) for each in ("central", "peripheral", "deep")[:pools]]
    routes: dict[str | int, str | Route] = {}
    for route, (label, count) in enumerate(zip(labels, depots, strict=True)):
        stores = [unused(numbered("depot", route), taken)][:count]
        stores += [f"{stores[0]}.transit{step}" for step in range(1, count)]
        names += stores
        share, duration, rate = (params.get(numbered(stem, route)) for stem in "FDR")
        share = 1.0 if share is None else share
        routes[label] = Route((stores or names)[0], share, duration=duration, rate=rate)

    factor = None
    if elimination == "learned":
        knots = levels(study, measured)
        # After one dose, a clearance that changes with the concentration can mimic another pool,
        # but under many they part widely. So the data must insist before it departs from linear.
        where = (names[0], "amount" if measured is None else study.outputs[measured])
        shape = Ramps(knots, knots[1])
        factor = learned_factor(f"{name}.factor", study, *where, shape, size=0.1, spread=0.4)
    states = tuple(State(each, initial=0.0, positive=True) for each in names)
    return Compartments(states, params, routes, pools, depots, factor)
