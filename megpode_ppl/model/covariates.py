"""A model with more covariates on its random effects than its author gave it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxtyping import Array
from numpyro.primitives import Messenger

from ..design.study import Data, Study, view
from ..primitives.covariates import Covariate, Power, Slope
from ..primitives.effects import listed, random_effects
from ..primitives.learned.corrections import Corrected
from ..primitives.sites import DECLARATION
from .plain_sites import bare

# A parameter, and what acts on it.
Terms = tuple[tuple[str, Power | Slope], ...]


@dataclass(frozen=True)
class Switched:
    """A covariate that acts only if the study's switch of this number is on."""

    covariate: Covariate
    number: int

    def shift(self, name: str, study: Study, size: Array | float) -> Array:
        assert study.switches is not None
        return study.switches[self.number] * self.covariate.shift(name, study, size)


class _Adding(Messenger):
    def __init__(self, terms: Terms, shifts: dict[str, Array]) -> None:
        self.terms, self.shifts = terms, shifts
        super().__init__()

    def process_message(self, message: dict) -> None:
        if message["type"] == "sample" and (name := message["name"]) in self.shifts:
            law = bare(message["fn"])
            message["fn"] = type(law)(law.loc + self.shifts[name], law.scale)
        if message["type"] == DECLARATION and message["fn"] is inspect.unwrap(random_effects):
            bound = inspect.signature(random_effects).bind(*message["args"], **message["kwargs"])
            given = dict(bound.arguments.get("covariates") or {})
            for name, covariate in (
                each for each in self.terms if each[0] in bound.arguments["priors"]
            ):
                given[name] = [*listed(given.get(name, ())), covariate]
            message.update(args=bound.args, kwargs=bound.kwargs | {"covariates": given})


@dataclass(frozen=True)
class WithCovariates:
    """The `plain` parameters are sites in a plate over subjects, and the rest `random_effects`."""

    model: Callable
    terms: Terms
    plain: tuple[str, ...] = ()

    def __call__(self, data: Data) -> None:
        study = view(data)
        shifts: dict[str, Array] = {}
        for name, covariate in (each for each in self.terms if each[0] in self.plain):
            shifts[name] = shifts.get(name, 0.0) + covariate.shift(name, study, 1.0)
        with _Adding(tuple(each for each in self.terms if each[0] not in self.plain), shifts):
            self.model(data)


def with_covariates(model: Callable, terms: Terms, plain: tuple[str, ...]) -> Callable:
    """A correction stays outermost, where results look for it."""
    if isinstance(model, Corrected):
        return replace(model, model=with_covariates(model.model, terms, plain))
    if isinstance(model, WithCovariates):
        return with_covariates(model.model, model.terms + terms, plain)
    return WithCovariates(model, terms, plain) if terms else model


def as_declared(model: Callable) -> Callable:
    """Without what a search added."""
    return as_declared(model.model) if isinstance(model, Corrected | WithCovariates) else model


def added_covariates(model: Callable) -> WithCovariates | None:
    inner = model.model if isinstance(model, Corrected) else model
    return inner if isinstance(inner, WithCovariates) else None
