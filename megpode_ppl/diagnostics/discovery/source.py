"""Short equations as a model file. A name from the table enters it only as a string literal."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...infer.fitted import Fitted
from ...primitives.sites import ModelError
from .covariates import Setting, dependences
from .survey import PER_DOSE, Survey
from .terms import VARIES, Sum, Term, times

_TEMPLATE = '''"""Equations that megpode found in a fit, with priors at its estimates."""

import math

import numpyro
import numpyro.distributions as dist
from jax.numpy import exp, log, maximum  # noqa: F401

import megpode_ppl as mp

VARYING = {{{varying}}}
COMMON = {{{common}}}


def rates(states, params):
{unpack}
    return [{rates}    ]


def outputs(states, params):
{unpack}
    return {{{outputs}    }}


def model(data):
    params = {{name: numpyro.sample(name, prior) for name, prior in COMMON.items()}}
{effects}{covariates}    states = [{states}    ]
    field = mp.hierarchical_field(
        "f", data, states=states, mean=rates, params=params, shared=None, local=None
    )
    doses = {{{doses}}}
    path = mp.iwp_trajectory("x", data, states=states, doses=doses{start})
    measured = {{{measured}}}
    error = {error}
    path = mp.collocation("ode", path, field)
    mp.observe("y", path, data, output=outputs, params=measured, error=error)
'''
_EFFECTS = '    params |= mp.random_effects("effects", data, VARYING{kinds})\n'
# Beyond this share of its size, a coefficient's sd between subjects lets it change sign.
_SIGNED, _ROUNDING = 0.6, 1e-3


class _Number(NamedTuple):
    """Its draws for the typical subject and for new ones, and its values as a survey `shifted`."""

    typical: NDArray
    new: NDArray
    shifted: NDArray

    @property
    def value(self) -> float:
        return float(np.median(self.typical))

    def is_like(self, other: "_Number") -> bool:
        ours, theirs = (np.concatenate([[each.value], *each[1:]]) for each in (self, other))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-3, 0)


@dataclass
class _Parameters:
    """The numbers that a written model estimates. None has a name that is `taken`."""

    taken: tuple[str, ...]
    settings: list[Setting]
    values: dict[str, _Number] = field(default_factory=dict)

    def name(self, wanted: str, number: _Number) -> str:
        """As text, for a positive parameter. One that is already known keeps its name."""
        for name, other in self.values.items():
            if other.is_like(number):
                return f"params[{name!r}]"
        while wanted in (*self.values, *self.taken):
            wanted += "_"
        self.values[wanted] = number
        return f"params[{wanted!r}]"

    def signed(self, wanted: str, number: _Number) -> str:
        sign = -1 if number.value < 0 else 1
        positive = _Number._make(sign * part for part in number)
        return f"{'-' if sign < 0 else '+'} {self.name(wanted, positive)}"

    def number(self, wanted: str, number: _Number) -> str:
        """A plain number, if it is known and the same for everyone."""
        if np.ptp(np.concatenate(number)) <= 1e-9 * (1 + np.abs(number.typical).max()):
            return f"{np.round(number.typical[0], 9) + 0.0:.10g}"
        return self.signed(wanted, number).removeprefix("+ ").replace("- ", "-", 1)

    def kind(self, name: str) -> str | None:
        typical, new = self.values[name].value, self.values[name].new
        if not new.std() > VARIES * typical:
            return None
        return "normal" if new.std() > _SIGNED * typical and (new <= 0).any() else "lognormal"

    def prior(self, name: str) -> str:
        typical, new, shifted = self.values[name].value, *self.values[name][1:]
        if self.kind(name) == "normal" or typical == 0:
            return f"dist.Normal({typical:.4g}, {typical + new.std() + np.ptp(shifted):.2g})"
        return f"dist.LogNormal(math.log({typical:.4g}), 1)"

    def covariates(self, name: str) -> Iterator[str]:
        """The lines that apply them, each with a site for its size."""
        shifted = self.values[name].shifted
        for each in dependences(self.settings, shifted, added=self.kind(name) == "normal"):
            column, value, _ = each.setting
            site = f"{name}.{column}" + f".{value}" * (each.form == "level")
            prior = f"dist.Normal({each.size:.4g}, {2 * abs(each.size):.2g})"
            change = "size * " + each.text(f"mp.covariate({column!r}, data)")
            yield f"    size = numpyro.sample({site!r}, {prior})\n"
            yield f"    params[{name!r}] {f'+= {change}' if each.added else f'*= exp({change})'}\n"


def _lines(entries: list[str], indent: int) -> str:
    return "".join(f"\n{' ' * indent}{entry}," for entry in entries) + "\n" * bool(entries)


def _text(term: Term, names: list[str], known: _Parameters) -> str:
    """A law's constants become parameters, and its argument stays above zero."""
    if term.law is None:
        return term.text(names)
    level, power = term.constants
    # The level is one of a state, and so may differ with a subject's volume.
    spreads = {"K": (level, level * np.array([0.8, 1.2])), "n": (power, np.full(2, power))}
    same = np.ones(len(known.settings) + 1)
    numbers = {k: _Number(value * same, new, value * same) for k, (value, new) in spreads.items()}
    free = {key: known.signed(key, numbers[key]) for key in term.law.constants}
    free = {key: v[2:] if v[0] == "+" else f"(-{v[2:]})" for key, v in free.items()}
    plain = term.law.name in ("Michaelis-Menten", "logistic")
    floored = f"maximum({names[term.of]}, {1e-9 * level:.1g})"
    return term.text(names, u=names[term.of] if plain else floored, **free)


def _sign(net: NDArray, whole: float) -> int:
    """Of what is left when flows of this size are summed; 0 if it may be rounding or chance."""
    low, high = np.quantile(net, [0.025, 0.975])
    return int(low > _ROUNDING * whole) - int(high < -_ROUNDING * whole)


def _sums(
    sums: list[Sum], stems: list[str], names: list[str], known: _Parameters, *, amounts: list[int]
) -> list[str]:
    """Among the rows of `amounts`, what one loses is written as what the others gain, and a loss.

    Each of those is then positive and has its own random effect, so every subject keeps its mass.
    """
    parts: list[list[str]] = [[] for _ in sums]
    for term in dict.fromkeys(term for each in sums for term in each.terms):
        values = {
            row: _Number._make(
                part[:, each.terms.index(term)] for part in (each.typical, each.new, each.shifted)
            )
            for row, each in enumerate(sums)
            if term in each.terms
        }
        text, losers = _text(term, names, known), []
        flows = {row: pair for row, pair in values.items() if row in amounts}
        if len(flows) > 1:
            net = _Number._make(np.sum(part, 0) for part in zip(*flows.values(), strict=True))
            sizes = {row: number.value for row, number in flows.items()}
            sign = _sign(net.typical, max(sizes.values()))
            losers = [row for row, size in sizes.items() if size < 0 and sign <= 0]
        if len(losers) == 1:
            del values[losers[0]]
            values |= {losers[0]: net} if sign else {}
        for row, number in values.items():
            wanted = f"{stems[row]}{len(parts[row]) + 1}"
            written = times(known.signed(wanted, number), text)
            parts[row].append(written)
            if len(losers) == 1 and row != losers[0] and row in flows:
                parts[losers[0]].append(f"-{written[1:]}")
    return [" ".join(each).removeprefix("+ ") or "0.0" for each in parts]


def _states(fit: Fitted, seen: Survey, names: list[str], known: _Parameters) -> list[str]:
    written = []
    for k, state in enumerate(seen.path.space.states):
        words = [repr(state.name)]
        if state.initial is not None:
            starts = _Number._make(each.start[:, k] for each in seen.numbers)
            words.append(f"initial={known.number(f'{names[k]}_start', starts)}")
        if state.name not in fit.data.outputs:
            words.append(f"scale={np.abs(seen.points[:, k]).max() or 1:.2g}")
        words += ["positive=True"] * (state.positive or state.warped)
        written.append(f"mp.State({', '.join(words)})")
    return written


def _doses(fit: Fitted, seen: Survey, known: _Parameters) -> list[str]:
    written = []
    for k, (label, route) in enumerate(zip(fit.data.routes, seen.path.routes, strict=True)):
        words = [repr(route.state)]
        for column, key in enumerate(PER_DOSE):
            if callable(getattr(route, key)):
                raise ModelError(f"The {key} of a dose is a function, which cannot be written out.")
            if getattr(route, key) is not None:
                values = _Number._make(each.dosing[:, k, column] for each in seen.numbers)
                words.append(f"{key}={known.number(key, values)}")
        words = [word for word in words if word != "bioavailability=1"]
        words += ['bioavailability_scales="duration"'] * route.stretches
        written.append(f"{label!r}: mp.Route({', '.join(words)})")
    return written


_WRITABLE = (
    *("Additive", "Proportional", "Combined", "LogNormal", "StudentT"),
    *("Poisson", "NegativeBinomial"),
)


def _errors(fit: Fitted) -> str:
    layout, written = fit.posterior.problem.program.layout, []
    for kind, law in zip(layout.errors, layout.laws, strict=True):
        if kind not in _WRITABLE:
            raise ModelError(f"The likelihood {kind} cannot be written out.")
        df = getattr(law, "df", np.inf)
        written.append(f"mp.{kind}({f'df={df:g}' * bool(np.isfinite(df))})")
    return f"[{', '.join(written)}]"


def model_file(
    fit: Fitted, seen: Survey, names: list[str], rates: list[Sum], outputs: list[Sum]
) -> str:
    known, count, measured = _Parameters(fit.data.input_names, seen.settings), len(fit.states), []
    for k, (name, found) in enumerate(zip(fit.data.outputs, outputs, strict=True)):
        if not found.holds:
            raise ModelError(
                f"No short formula gives {name!r} from the states, so write it yourself."
            )
        values = np.concatenate([each.outputs[..., k] for each in (seen.new, seen.shifted)])
        same = [j for j in range(count) if np.allclose(values, seen.points[:, j])]
        own = (
            [names[same[0]]]
            if same
            else _sums([found], [f"output{k + 1}_"], names, known, amounts=[])
        )
        measured.append(f"{name!r}: {own[0]}")
    in_outputs, stems = tuple(known.values), [f"{name}_" for name in names]
    empty = [
        k for k in range(count) if fit.data.routes and not np.abs(seen.new.start[:, k]).max() > 1e-9
    ]
    written = _sums(rates, stems, names, known, amounts=empty)
    states, doses = _states(fit, seen, names, known), _doses(fit, seen, known)
    unpack = [f"    {', '.join(names[:count])}{',' * (count == 1)} = states"]
    unpack += [
        f"    {a} = params[{b!r}]" for a, b in zip(names[count:], fit.data.input_names, strict=True)
    ]
    kinds = {name: kind for name in known.values if (kind := known.kind(name))}
    normal = {name: kind for name, kind in kinds.items() if kind == "normal"}
    priors = {name: f"{name!r}: {known.prior(name)}" for name in known.values}
    start = seen.path.grid_options.start
    return _TEMPLATE.format(
        varying=_lines([text for name, text in priors.items() if name in kinds], 4),
        common=_lines([text for name, text in priors.items() if name not in kinds], 4),
        unpack="\n".join(unpack),
        rates=_lines(written, 8),
        outputs=_lines(measured, 8),
        effects=_EFFECTS.format(kinds=f", kind={normal!r}" * bool(normal)) * bool(kinds),
        covariates="".join(line for name in known.values for line in known.covariates(name)),
        states=_lines(states, 8),
        doses=", ".join(doses),
        start=f", start_time={float(start or 0)!r}" * (start is not None),
        measured=", ".join(f"{name!r}: params[{name!r}]" for name in in_outputs),
        error=_errors(fit),
    )
