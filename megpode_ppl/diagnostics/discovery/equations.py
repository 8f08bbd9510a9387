"""A fit's field as short equations, and its learned functions as named laws."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...auto.backbones import TrendModel
from ...infer.fitted import Fitted
from ...primitives.sites import ModelError
from .covariates import dependences
from .functions import match_of
from .laws import LAWS, Match
from .selection import MOST_TERMS
from .survey import PER_DOSE, Survey, survey
from .terms import VARIES, Sum, Term, holds, identifiers, monomials, shorten, times

_NUMBERS = ["estimate", "lower", "upper", "probability"]
_TERMS = ["state", "term", *_NUMBERS, "between_sd", "varies"]
_LAWS = ["function", "law", "formula", "constant", *_NUMBERS, "unexplained"]
_TREND = (
    "The fit is a course in time, since no field of the states forecast better. To ask for such a "
    "field all the same, fit with hidden=0 and time=False."
)


@dataclass(frozen=True)
class Equations:
    """`terms` has a row for each term kept, and `laws` one for each number of a learned function.

    A term's `probability` is that it is needed. `unexplained` is, by state, the share of the
    field's root mean square that the terms leave out. A state with no short equation has no terms.
    If no short formula stands for the GPs, `declined` says why. `names` gives the variable that
    stands for each state and input in the terms. The numbers are the typical subject's, and
    `covariates` says how each changes with those.
    """

    terms: pd.DataFrame
    laws: pd.DataFrame
    unexplained: pd.Series
    names: dict[str, str]
    declined: str | None
    covariates: pd.DataFrame
    _written: Callable[[], Any] = field(repr=False)
    _declared: bool = field(repr=False)

    def source(self) -> str:
        """The text of a model file: the model as it was declared, with what was found in the place
        of its GPs."""
        if self.declined:
            raise ModelError(f"There are no equations to write. {self.declined}")
        return self._written().source()

    def _sums(self) -> list[str]:
        lines = [f"{ours} stands for {name!r}" for name, ours in self.names.items() if ours != name]
        for state, share in self.unexplained.items():
            rows = self.terms[self.terms["state"] == state]
            if len(rows) or not self.declined:
                signed = " ".join(map(_signed, rows["estimate"], rows["term"])).removeprefix("+ ")
                lines.append(f"d {self.names[str(state)]}/dt = {signed or 0}")
                lines[-1] += f"    (leaves out {share:.1%} of the field)"
        return lines

    def __repr__(self) -> str:
        lines = self._sums()
        with suppress(ModelError):
            lines = self._written().lines() if self._declared and not self.declined else lines
        lines += [f"{row.number}: {row.effect}" for row in self.covariates.itertuples()]
        for table in (self.terms, self.laws):
            shown = table.to_string(index=False, float_format="{:.3g}".format)
            lines += ["", shown] if len(table) else []
        return "\n".join([*lines, *(["", self.declined] if self.declined else [])]).lstrip("\n")


def _signed(estimate: float, term: str) -> str:
    return f"{'-' if estimate < 0 else '+'} {times(f'{abs(estimate):.3g}', term)}"


def _law_rows(name: str, argument: str, match: Match, probability: float) -> list[tuple]:
    law = match.law
    shape = law.text.format(u=identifiers([argument])[0], K="K", n="n")
    about = (name, law.name, "baseline + " * law.baseline + times("scale", shape))
    return [
        (*about, key, v[0], *np.quantile(v[1:], [0.025, 0.975]), probability, match.unexplained)
        for key, v in match.numbers.items()
    ]


def _law_terms(match: Match, argument: NDArray, points: NDArray) -> list[Term]:
    """The law alone and times each variable, if its argument is a multiple of one of them."""
    if not (match.law.constants and argument.size):
        return []
    argument = argument.mean(0).ravel()
    scales = argument @ points / np.maximum((points**2).sum(0), 1e-300)
    errors = np.linalg.norm(points * scales - argument[:, None], axis=0)
    if errors[place := int(errors.argmin())] > 0.01 * np.linalg.norm(argument) or scales[place] < 0:
        return []
    level, power = (match.numbers.get(key, [1.0])[0] for key in "Kn")
    constants = (float(f"{level / scales[place]:.4g}"), float(power))
    factors: list[tuple[int, ...]] = [(), *((k,) for k in range(points.shape[1]))]
    return [Term(each, match.law, place, constants) for each in factors]


def _term_rows(state: str, found: Sum, names: list[str]) -> list[tuple]:
    estimates, between = np.median(found.typical, 0), found.new.std(0)
    ends = np.quantile(found.typical, [0.025, 0.975], axis=0)
    texts = [term.text(names) for term in found.terms]
    columns = (
        texts,
        estimates,
        *ends,
        found.probability,
        between,
        between > VARIES * abs(estimates),
    )
    return [(state, *row) for row in zip(*columns, strict=True)]


def _shortened(library: list[Term], seen: Survey, part: str) -> list[Sum]:
    draws = (np.moveaxis(getattr(each, part), -1, 0) for each in (seen.form, *seen.numbers))
    return [shorten(library, seen.points, *each) for each in zip(*draws, strict=True)]


def _covariate_rows(
    fit: Fitted, seen: Survey, names: list[str], rates: list[Sum], outputs: list[Sum]
) -> list[tuple]:
    numbers, count = {}, len(fit.states)
    sides = [*(f"d {name}/dt" for name in names[:count]), *fit.data.outputs]
    for side, found in zip(sides, [*rates, *outputs], strict=True):
        for term, values in zip(found.terms * found.holds, found.shifted.T, strict=False):
            numbers[f"the coefficient of {term.text(names)} in {side}"] = values
    for name, values in zip(names, seen.shifted.start.T, strict=False):
        numbers[f"{name} at the start"] = values
    for route, own in zip(fit.data.routes, seen.shifted.dosing.transpose(1, 2, 0), strict=True):
        numbers |= {f"the {key} of route {route}": v for key, v in zip(PER_DOSE, own, strict=True)}
    return [
        (number, each.setting.column, each.words())
        for number, values in numbers.items()
        for each in dependences(seen.settings, values)
    ]


def equations(fit: Fitted) -> Equations:
    variables = (*fit.states, *fit.data.input_names)
    names, by_state = identifiers(variables), pd.Index(fit.states, name="state")
    seen, laws = survey(fit), []
    library = monomials(seen.points)
    for name, labels in fit.posterior.problem.program.layout.functions:
        if matched := match_of(fit, name, LAWS):
            laws += _law_rows(name, labels[0], *matched)
            library += _law_terms(matched[0], seen.typical.arguments[name], seen.points)
    sums, trend = _shortened(library, seen, "field"), isinstance(fit.model, TrendModel)
    pairs = list(zip(fit.states, sums, strict=True))
    rows = [
        row
        for s, found in pairs
        if found.holds and not trend
        for row in _term_rows(s, found, names)
    ]
    layout = fit.posterior.problem.program.layout
    added = _shortened(library, seen, "added") if layout.flexible else []
    sizes = [np.linalg.norm(part.mean(0), axis=0) for part in (seen.form.added, seen.form.field)]
    long = [
        f"No sum of up to {MOST_TERMS} terms fits what the GPs add to d{state}/dt: the best leaves "
        f"out {found.unexplained:.0%} of it."
        for state, found, part, whole in zip(fit.states, added, *sizes, strict=False)
        if not holds(found.unexplained * min(part / (whole or 1.0), 1.0), found.misfit)
    ]

    @cache
    def write() -> Any:
        from .source import written  # SymPy is slow to import

        return written(fit, added, names, seen.settings)

    outputs = _shortened(library, seen, "outputs")
    effects = [] if trend else _covariate_rows(fit, seen, names, sums, outputs)
    return Equations(
        pd.DataFrame(rows, columns=_TERMS),
        pd.DataFrame(laws, columns=_LAWS),
        pd.Series([found.unexplained for found in sums], by_state, name="unexplained"),
        dict(zip(variables, names, strict=True)),
        _TREND if trend else " ".join(long) or None,
        pd.DataFrame(effects, columns=["number", "covariate", "effect"]),
        write,
        layout.mechanistic,
    )
