"""The candidates for a study with no equations: where the search begins, and each way to move.

What the table shows only rules candidates in or out. Among those that are in, the evidence decides.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..data.population import PopulationData
from ..design.study import view
from ..infer.engine.runtime import working
from ..primitives.compartments import MOST_POOLS
from ..primitives.likelihoods import (
    Additive,
    Combined,
    Event,
    Likelihood,
    LogNormal,
    StudentT,
    per_output,
)
from ..primitives.sites import ModelError
from . import profile
from .backbones import PoolModel, TrendModel, is_count, takes_odds
from .candidates import Candidate
from .default import HIDDEN_FORMS, DefaultModel, thawed
from .forms import FORMS, forms_of
from .search import Move, Space
from .settings import SETTINGS

# The options of `DefaultModel` that are chosen unless given, and those that every family takes.
CHOSEN, _GENERAL = ("hidden", "hidden_form", "error", "log", "time"), {"error", "positive"}
_ROBUST: dict[Likelihood, Likelihood] = {Additive(): StudentT(), Combined(): Combined(df=4.0)}
Groups = Iterator[list[Move]]


def _to(**options: Any) -> Move:
    return partial(replace, **options)


def _in_role(output: int, role: str, model: PoolModel) -> PoolModel:
    return replace(model, roles=(*model.roles[:output], role, *model.roles[output + 1 :]))


def _of(*families: type) -> Callable:
    """Marks an axis that only these families have."""

    def decorate(axis: Callable) -> Callable:
        return lambda self, best: axis(self, best) if isinstance(best.model, families) else ()

    return decorate


@dataclass(frozen=True)
class _Options:
    """A study, and a GP `field` that holds the options that its user `fixed`."""

    data: PopulationData
    field: DefaultModel
    fixed: frozenset[str]

    @cached_property
    def positive(self) -> tuple[str, ...]:
        return self.field.outputs_of("positive", self.data.outputs)

    def errors(self, usual: Sequence[Likelihood]) -> tuple[Likelihood, ...]:
        if "error" in self.fixed:
            return per_output(thawed(self.field.error), self.data.outputs)
        return profile.learnable(usual, self.data)

    @cached_property
    def known(self) -> tuple[Likelihood, ...]:
        return self.errors([Additive()] * len(self.data.outputs))

    @cached_property
    def loggable(self) -> list[bool]:
        """By output, whether all its values are above zero."""
        seen = self.data.observations
        return [bool((seen.upper[seen.output == k] > 0).all()) for k in range(len(self.known))]

    # Where the search begins.

    def _equations(self, roles: tuple[str, ...]) -> PoolModel:
        data = self.data
        measured = roles.index("concentration") if "concentration" in roles else None
        late = [None] * len(data.routes) if measured is None else profile.delayed(data, measured)
        signed = [
            role == "signed" or not (data.routes or name in self.positive)
            for role, name in zip(roles, data.outputs, strict=True)
        ]
        return PoolModel(
            roles,
            absorption=tuple("first_order" if each else "bolus" for each in late),
            error=self.errors([Additive() if each else Combined() for each in signed]),
            # A spare pool costs little, and a missing one would pass for noise.
            pools=1 if measured is None else min(self._most_pools(measured), 2),
            covariates=bool(data.covariates),
            elimination="linear",
            correlated=measured is not None and "by size",
            wander=False,
            start_time=float(view(data).scaling.origin),
        )

    def _most_pools(self, output: int) -> int:
        """A pool takes three samples of a well-sampled subject to be seen."""
        samples = np.quantile(np.bincount(profile.of_output(self.data, output).subject), 0.75)
        return int(np.clip(samples // 3, 1, MOST_POOLS))

    def trend(self) -> TrendModel:
        data, scaling = self.data, view(self.data).scaling

        def knee(index: int, name: str) -> float | None:
            if is_count(self.known[index]):
                return profile.KNEES[0]
            if takes_odds(self.known[index]) or name not in self.positive:
                return None
            return (
                None
                if profile.is_constant(data, index)
                else profile.best_knee(data, scaling, index)
            )

        with working():
            knees = tuple(knee(*each) for each in enumerate(data.outputs))
        usual = [Additive() if k in (None, profile.KNEES[-1]) else Combined() for k in knees]
        return TrendModel(knees, self.errors(usual), start_covariates=bool(data.covariates))

    def gp_field(self) -> DefaultModel:
        """It follows the logarithm of a count's rate, and has a hidden state if it must turn."""
        model, data = self.field, self.data
        if "hidden" not in self.fixed and (data.routes or profile.turns(data)):
            model = replace(model, hidden=1)
            if not (data.routes or "hidden_form" in self.fixed) and profile.turns(data) > 1:
                model = replace(model, hidden_form=HIDDEN_FORMS[1])
        if not any(is_count(each) or takes_odds(each) for each in self.known):
            return model
        counts = [name for name, e in zip(data.outputs, self.known, strict=True) if is_count(e)]
        return replace(
            model, error=self.known, log=model.log if "log" in self.fixed else counts or False
        )

    def seeds(self) -> tuple[list[Callable], list[Callable]]:
        """Those to begin with, and those in reserve."""
        data = self.data
        # The scale of log odds is not that of the values, from which a field takes its own.
        fields: list[Callable] = [] if any(map(takes_odds, self.known)) else [self.gp_field()]
        if self.fixed - _GENERAL:
            return [self.gp_field()], []
        if data.routes:
            given = [
                "odds" if takes_odds(e) else "response" if is_count(e) else None for e in self.known
            ]
            readings = profile.readings(data, given, self.positive)
            roles = (tuple((*forms_of(kind), kind)[0] for kind in each) for each in readings)
            return list(map(self._equations, roles)), fields
        seeds: list[Callable] = [self.trend()]
        continuous = not any(is_count(each) or takes_odds(each) for each in self.known)
        if len(data.outputs) > 1 and continuous and (source := profile.source(data)) is not None:
            products = ("product",) * len(data.outputs)
            seeds.append(self._equations((*products[:source], "source", *products[source + 1 :])))
        if data.outputs == self.positive and len(data.outputs) == 1 and continuous:
            seeds += [self._equations(("growth",))] * (
                not profile.turns(data) and not profile.is_constant(data, 0)
            )
        resolved = (len(data.outputs) > 1 or profile.turns(data) > 1) and profile.is_resolved(data)
        return (fields + seeds, []) if resolved else (seeds, fields)

    # The axes.

    @_of(PoolModel)
    def forms(self, best: Candidate) -> Groups:
        for index, role in enumerate(best.model.roles):
            driven = self.data.routes or best.model.driver is not None
            others = forms_of(FORMS[role].kind) if driven and role in FORMS else []
            yield [partial(_in_role, index, other) for other in others]

    @_of(PoolModel, TrendModel)
    def relative_error(self, best: Candidate) -> Groups:
        """Log-normal error, and for a trend the log scale, where the noise is large."""
        model, outputs = best.model, self.data.outputs
        skewed = []
        for index, name in enumerate(outputs if "error" not in self.fixed else ()):
            cv = best.hyper("y.cv" if len(outputs) == 1 else f"y.{name}.cv")
            empty = isinstance(model, PoolModel) and model.roles[index] in (
                "concentration",
                *forms_of("metabolite"),
            )
            early = empty and profile.before_any(self.data, index)
            possible = (
                isinstance(model.error[index], Combined) and self.loggable[index] and not early
            )
            possible &= model.error[index] != profile.HELD
            skewed += [index] * bool(
                possible and (cv > SETTINGS.skewed or isinstance(model, TrendModel))
            )
        change: dict = {
            "error": tuple(LogNormal() if k in skewed else e for k, e in enumerate(model.error))
        }
        if isinstance(model, TrendModel):
            change["knees"] = tuple(
                0.0 if k in skewed else knee for k, knee in enumerate(model.knees)
            )
        yield [_to(**change)]

    @_of(DefaultModel)
    def field_scale(self, best: Candidate) -> Groups:
        """Noise that grows with the value; and then the log scale too."""
        model, data, fixed = best.model, self.data, self.fixed
        if any(is_count(each) or takes_odds(each) for each in self.known):
            return
        grows, outputs = best.misfit[0], np.array(data.outputs)
        logged = self.loggable & (grows | (len(outputs) == 1))
        errors = np.where(grows, "combined", "additive")
        moves = [_to(error=tuple(errors.tolist()))] * ("error" not in fixed and bool(grows.any()))
        depot = model.hidden and model.hidden_form == "depot"
        if "log" not in fixed and logged.any() and not (data.routes or depot):
            error = (
                {}
                if "error" in fixed
                else {"error": tuple(np.where(logged, "lognormal", errors).tolist())}
            )
            moves.append(_to(log=tuple(outputs[logged].tolist()), **error))
        yield moves

    def outliers(self, best: Candidate) -> Groups:
        model, heavy = best.model, best.misfit[1] & ("error" not in self.fixed)
        errors = per_output(thawed(model.error), self.data.outputs)
        robust = tuple(_ROBUST.get(e, e) if h else e for e, h in zip(errors, heavy, strict=True))
        moves = [_to(error=robust)] * (robust != errors)
        if (
            isinstance(model, DefaultModel)
            and model.log
            and heavy.any()
            and "log" not in self.fixed
        ):
            # The log scale may have won only by shrinking the outliers.
            moves.append(
                _to(
                    log=False,
                    error=tuple(
                        StudentT() if h else e for e, h in zip(self.known, heavy, strict=True)
                    ),
                )
            )
        yield moves

    @_of(PoolModel)
    def pools(self, best: Candidate) -> Groups:
        if "concentration" in best.model.roles:
            most, now = self._most_pools(best.model.driver), best.model.pools
            yield [_to(pools=count) for count in (now - 1, now + 1) if 1 <= count <= most]

    @_of(PoolModel)
    def absorption(self, best: Candidate) -> Groups:
        """One step slower, by any route that the samples do not show to be direct."""
        model, doses, slower = best.model, self.data.doses, []
        measured = "concentration" in model.roles
        late = (
            profile.delayed(self.data, model.driver) if measured else [None] * len(model.absorption)
        )
        for route, rises in enumerate(late):
            unknown = rises is None and not doses.duration[doses.route == route].any()
            slower.append("transit" if rises else "first_order" if unknown else "bolus")
        yield [_to(absorption=tuple(slower))]

    @_of(PoolModel)
    def variation(self, best: Candidate) -> Groups:
        """The elimination's law, correlations between the drug's parameters, and diffusions."""
        roles = best.model.roles
        if "concentration" in roles:
            yield [_to(elimination="learned")]
            # With few parameters, one correlation is nearly all that there can be.
            yield [_to(correlated=True)] * (best.model.pools > 1)
            yield [_to(departs=True)]
        if any(role in FORMS and FORMS[role].scale for role in roles):
            yield [_to(wander=True)]

    @_of(TrendModel)
    def bend(self, best: Candidate) -> Groups:
        yield [_to(nonlinear=True)]

    def _strays(self, best: Candidate) -> bool:
        """Whether a sound field's paths needed so much diffusion that it may miss something."""
        scaling, outputs = best.result.progress.problem.study.scaling, self.data.outputs
        logged = np.isin(outputs, best.model.outputs_of("log", outputs))
        spread = np.where(logged, scaling.log_outputs.sd, scaling.outputs.sd)
        drift = best.hyper("ode.diffusion") * np.sqrt(scaling.span * scaling.time_unit)
        wide = (np.atleast_1d(drift)[: len(spread)] > SETTINGS.skewed * spread).any()
        return bool(wide) and best.sound

    @_of(DefaultModel)
    def velocity(self, best: Candidate) -> Groups:
        """Never for a single output that does not turn: with a velocity it could swing, and a
        plateau at the end of the study would be forecast as the top of a fall."""
        model, data, fixed = best.model, self.data, self.fixed
        if model.hidden and "hidden_form" not in fixed and ("hidden" in fixed or not data.routes):
            yield [_to(hidden_form=HIDDEN_FORMS[1])]
        elif not (model.hidden or data.routes or "hidden" in fixed) and len(data.outputs) > 1:
            form = model.hidden_form if "hidden_form" in fixed else HIDDEN_FORMS[1]
            yield [_to(hidden=1, hidden_form=form)] * self._strays(best)

    @_of(DefaultModel)
    def clock(self, best: Candidate) -> Groups:
        """With doses, a forecast is asked for other schedules, where a clock would mislead."""
        if "time" not in self.fixed and not self.data.routes:
            yield [_to(time=True)] * (len(self.data.outputs) == 1 or self._strays(best))


def default_space(data: PopulationData, field: DefaultModel, fixed: set[str]) -> Space:
    if any(isinstance(each, Event) for each in per_output(thawed(field.error), data.outputs)):
        raise ModelError("Events need a model of your own, whose output is the cumulative hazard.")
    if data.covariates and "start_covariates" not in fixed:
        field = replace(field, start_covariates=True)
    if not fixed - _GENERAL and "positive" not in fixed:
        field = replace(field, positive=profile.never_negative(data) or False)
    own = _Options(data, field, frozenset(fixed))
    # Pools come twice: a spare one can stand in for a slower absorption.
    axes = (
        *(own.forms, own.relative_error, own.field_scale, own.outliers),
        *(own.pools, own.absorption, own.pools, own.variation, own.bend, own.velocity, own.clock),
    )

    def has_optima(model: Any) -> bool:
        absorbed = isinstance(model, PoolModel) and set(model.absorption) - {"bolus"}
        return bool(absorbed and "concentration" in model.roles)

    def alike(*models: Any) -> bool:
        return len({getattr(each, "roles", None) for each in models}) == 1

    seeds, reserve = own.seeds()
    return Space(seeds, axes, reserve, has_optima=has_optima, alike=alike)
