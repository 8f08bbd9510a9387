"""A model as its author declared it: its sites as calls, and its equations as formulas.

The model runs once on symbols, and each primitive is answered here in its place. Whatever is to be
written out becomes a syntax tree, in which a user's text can only be a string constant.
"""

import ast
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import sympy
from numpy.typing import NDArray
from numpyro.distributions.distribution import validation_enabled
from numpyro.primitives import Messenger

from ...design.study import Study
from ...model.plain_sites import Native, bare
from ...primitives.covariates import Slope
from ...primitives.flat import Flat
from ...primitives.functions import Parameters, as_vector, by_name
from ...primitives.likelihoods import Likelihood
from ...primitives.sites import DECLARATION, ModelError
from ...primitives.states import declared
from .symbols import Held, Symbols, symbolically


def place_for(held: Held | sympy.Expr, *, inside: bool = False) -> ast.expr:
    """A place in a tree for formulas, which is filled in once their symbols have been named.

    It is `inside` a function of `p`, or else in the body of the model.
    """
    node = ast.Name("")
    node.place = held, inside  # type: ignore[attr-defined]
    return node


def call(function: str, *args: ast.expr, **kwargs: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(args), [ast.keyword(*kw) for kw in kwargs.items()])


def constant(value: Any) -> ast.expr:
    """Of text, or of plain numbers, which keep six digits."""
    if np.ndim(value):
        return ast.List(list(map(constant, value)))
    if value is None or isinstance(value, str | bool):
        return ast.Constant(value)
    rounded = float(f"{value:.6g}")
    return ast.Constant(int(rounded) if abs(rounded) < 1e6 and rounded.is_integer() else rounded)


def about(guess: float, spread: float = 2.0) -> ast.Call:
    factor = {} if math.isclose(spread, 2) else {"factor": constant(math.exp(spread))}
    return call("mp.about", constant(guess), **factor)


DATA = ast.Name("data")


class Statement(NamedTuple):
    """A call whose value is kept under a `key`; or a dict of `several`; or not at all."""

    call: ast.expr
    key: str | None = None
    several: bool = False
    plated: bool = False


class Unknown(NamedTuple):
    """A learned function, with each call's symbol and arguments. A factor has a `reference`."""

    name: str
    declared: ast.Call | None
    local: bool
    reference: float | None
    calls: list[tuple[sympy.Symbol, Held]]


@dataclass
class Transcript:
    """Each symbol is `drawn` at a site, under a key and perhaps an index; or one of the `columns`;
    or is `given` to a function as a parameter; or is written as it stands in `variables`.
    """

    statements: list[Statement] = field(default_factory=list)
    drawn: dict[sympy.Symbol, tuple[str, tuple[int, ...]]] = field(default_factory=dict)
    columns: dict[sympy.Symbol, str] = field(default_factory=dict)
    levels: dict[sympy.Symbol, tuple[str, ...]] = field(default_factory=dict)
    given: dict[sympy.Symbol, tuple[str, Held | sympy.Expr]] = field(default_factory=dict)
    variables: dict[sympy.Symbol, tuple[str, str]] = field(default_factory=dict)
    unknowns: list[Unknown] = field(default_factory=list)
    initial: dict[str, ast.expr] = field(default_factory=dict)
    rates: dict[str, Any] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    of_ode: dict[str, ast.expr] = field(default_factory=dict)
    of_observe: dict[str, ast.expr] = field(default_factory=dict)
    names: tuple[str, str] = ("x", "y")

    def key(self, wanted: str) -> str:
        while any(wanted == key for key, _ in self.drawn.values()):
            wanted += "_"
        return wanted

    def variable(self, owner: str, name: str) -> sympy.Symbol:
        return next(k for k, known in self.variables.items() if known == (owner, name))


def _is_plain(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer)


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return not any(value.values() if isinstance(value, Mapping) else [len(value)])
    return isinstance(value, str | int | float | None) and value == default


class _Scribe(Messenger):
    def __init__(self, symbols: Symbols, study: Study, native: Native, guesses: Mapping) -> None:
        self.symbols, self.native, self.guesses = symbols, native, guesses
        self.written, columns = Transcript(), {}
        for name in study.subjects.columns:
            columns[name], (symbol,) = symbols.new(1)
            self.written.columns[symbol] = name
            if levels := study.column(name).levels:
                self.written.levels[symbol] = levels
        self.study = replace(study, subjects=study.subjects._replace(columns=columns))
        self.shared = self._variables("p", ("t", *study.description.inputs))
        super().__init__()

    def _variables(self, owner: str, names: tuple[str, ...]) -> dict[str, Any]:
        values, symbols = self.symbols.new(len(names))
        self.written.variables |= {k: (owner, name) for k, name in zip(symbols, names, strict=True)}
        return dict(zip(names, values, strict=True))

    def _draw(self, key: str, shape: tuple[int, ...] = ()) -> Any:
        values, symbols = self.symbols.new(*shape)
        self.written.drawn |= {symbols[index]: (key, index) for index in np.ndindex(shape)}
        return values

    def _parameters(self, params: Mapping | None) -> Parameters:
        own = {}
        for name, value in (params or {}).items():
            own[name], symbol = self.symbols.new()
            self.written.given[symbol.item()] = name, self.symbols.hold(jnp.ravel(value)[0])
        return Parameters(self.shared | own)

    # Values as syntax trees.

    def _law(self, law: dist.Distribution, inside: bool) -> ast.expr:
        kind = type(law)
        if kind is dist.LogNormal and not law.shape() and all(map(_is_plain, (law.loc, law.scale))):
            return about(math.exp(law.loc), float(law.scale))
        if isinstance(law, Flat):
            bounds = {
                k: constant(getattr(law, k))
                for k in ("lower", "upper")
                if np.isfinite(getattr(law, k))
            }
            return call("mp.Flat", constant(law.initial), **bounds)
        if getattr(dist, kind.__name__, None) is not kind:
            raise ModelError(f"The distribution {kind.__name__} cannot be written out.")
        skipped = ("validate_args", "covariance_matrix", "precision_matrix")
        names = [name for name in inspect.signature(kind).parameters if name not in skipped]
        given = {k: self.code(getattr(law, k), inside) for k in names if hasattr(law, k)}
        if kind is dist.Normal:
            return call("dist.Normal", *given.values())
        return call(f"dist.{kind.__name__}", **given)

    def _of_states(self, function: Callable) -> ast.expr:
        value = by_name(lambda x: function(x, self.measuring), *self.states)
        return ast.Lambda(_arguments("x", "p"), self.code(value, inside=True))

    def _object(self, value: Any) -> ast.expr:
        kind = type(value)
        if kind is Slope:
            return constant(value.column)
        if kind is Likelihood and value.states:
            return call("mp.Likelihood", self._of_states(value.distribution), states=constant(True))
        if kind is Likelihood:
            m = self._variables("", ("m",))["m"]
            law = self.code(value.distribution(m, self.measuring), inside=True)
            return call("mp.Likelihood", ast.Lambda(_arguments("m", "p"), law))
        if not kind.__module__.startswith(__name__.partition(".")[0]):
            raise ModelError(f"The class {kind.__name__} cannot be written out.")
        own = ((each, getattr(value, each.name)) for each in dataclasses.fields(value))
        reads = isinstance(value, Likelihood)
        given = {
            each.name: self._of_states(x) if reads and inspect.isroutine(x) else self.code(x)
            for each, x in own
            if not _is_default(x, each.default)
        }
        return call(f"mp.{kind.__name__}", **given)

    def code(self, value: Any, inside: bool = False) -> ast.expr:
        if isinstance(value, Mapping):
            return ast.Dict(list(map(constant, value)), list(map(self.code, value.values())))
        if isinstance(value, list | tuple | range):
            return ast.List(list(map(self.code, value)))
        if isinstance(value, dist.Distribution):
            return self._law(value, inside)
        if isinstance(value, Likelihood) or dataclasses.is_dataclass(value):
            return self._object(value)
        if callable(value):  # of a dose
            dose = Parameters(self._variables("dose", tuple(self.shared)))
            return ast.Lambda(_arguments("dose"), self.code(value(dose)))
        if not _is_plain(value):
            value = value.reshape(()) if value.size == 1 else value
            return place_for(self.symbols.hold(value), inside=inside)
        if np.size(value) > 1:
            return call("jnp.array", constant(np.asarray(value)))
        return constant(np.asarray(value).item())

    def _options(self, primitive: Callable, given: dict, *names: str) -> dict[str, ast.expr]:
        defaults = inspect.signature(primitive).parameters
        chosen = (name for name in names if not _is_default(given[name], defaults[name].default))
        return {name: self.code(given[name]) for name in chosen}

    def _prior(self, name: str, prior: Any) -> ast.expr:
        if isinstance(prior, dist.LogNormal) and name in self.guesses:
            return about(float(f"{self.guesses[name]:.3g}"))
        return self.code(prior)

    # The answers.

    def _sample(self, message: dict) -> None:
        name, law, seen = message["name"], message["fn"], message["value"]
        plated, label = (
            name in (*self.native.effects, *self.native.endpoints, *self.native.classes),
            constant(name),
        )
        if isinstance(law, dist.Unit):
            factor = call("numpyro.factor", label, self.code(law.log_factor))
            self.written.statements.append(Statement(factor))
            return
        observed = {} if seen is None else {"obs": self.code(seen)}
        made = call("numpyro.sample", label, self._prior(name, bare(law) if plated else law))
        made.keywords = [ast.keyword(*each) for each in observed.items()]
        key = None if observed else self.written.key(name)
        self.written.statements.append(Statement(made, key, plated=plated))
        if key is not None:
            message["value"] = self._draw(key, law.shape()[plated:]).reshape(law.shape())
            if law.support.is_discrete:
                message["value"] = message["value"].astype(int)

    def random_effects(self, primitive: Callable, given: dict) -> dict:
        name, priors = given["name"], {k: self._prior(k, v) for k, v in given["priors"].items()}
        keys, options = {each: self.written.key(each) for each in priors}, ("kind", "sd", "groups")
        options += ("occasions", "covariates")  # type: ignore[assignment]
        if list(priors) == [name]:
            own = {k: v.get(name) if isinstance(v, Mapping) else v for k, v in given.items()}
            own |= {"kind": own["kind"] or "lognormal", "groups": own["groups"] or ()}
            named = self._options(primitive, own, *options)
            made = call("mp.random_effect", constant(name), DATA, priors[name], **named)
            self.written.statements.append(Statement(made, keys[name]))
        else:
            named = self._options(primitive, given, *options, "correlated")
            table = ast.Dict(list(map(constant, priors)), list(priors.values()))
            made = call("mp.random_effects", constant(name), DATA, table, **named)
            self.written.statements.append(Statement(made, several=True))
            for each in (each for each in priors if keys[each] != each):
                self._moved(each, keys[each])
            keys = {each: each for each in priors}
        return {each: self._draw(key)[None] for each, key in keys.items()}

    def _moved(self, key: str, spare: str) -> None:
        """An earlier site makes way for a parameter of the same name."""
        drawn, statements = self.written.drawn, self.written.statements
        drawn |= {symbol: (spare, index) for symbol, (old, index) in drawn.items() if old == key}
        statements[:] = [s._replace(key=spare) if s.key == key else s for s in statements]

    def _unknown(self, unknown: Unknown) -> Callable:
        def apply(*arguments: Any) -> Any:
            rows = jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, arguments)), -1)
            values, symbols = self.symbols.new(*rows.shape[:-1])
            for index in np.ndindex(symbols.shape):
                unknown.calls.append((symbols[index], self.symbols.hold(rows[index])))
            return values

        self.written.unknowns.append(unknown)
        return apply

    def learned_function(self, primitive: Callable, given: dict) -> Callable:
        options = self._options(primitive, given, "size", "positive", "monotone", "local")
        over = self.code(given["over"])
        made = call("mp.learned_function", constant(given["name"]), DATA, over, **options)
        return self._unknown(Unknown(given["name"], made, given["local"], None, []))

    def learned_factor(self, _: Callable, given: dict) -> Callable:
        reference = float(given["shape"].reference)
        return self._unknown(Unknown(given["name"], None, True, reference, []))

    def observe(self, primitive: Callable, given: dict) -> bool:
        path, written, output = given["path"], self.written, given["output"]
        field, study = path["field"], self.study
        states = declared(path["states"], study)
        names = tuple(state.name for state in states)
        x, p = (
            jnp.stack(list(self._variables("x", names).values())),
            self._parameters(field["params"]),
        )
        self.measuring = p if given["params"] is None else self._parameters(given["params"])
        self.states = x, names
        rates = by_name(lambda x: field["mean"](x, p), x, names) if field["mean"] else 0 * x
        if callable(output):
            values = by_name(lambda x: output(x, self.measuring), x, names)
        else:
            values = dict(zip(names, x, strict=True)) if output is None else jnp.asarray(output) @ x
        if isinstance(values, Mapping):  # a likelihood of the states needs no output
            values = dict.fromkeys(study.outputs, 0.0) | dict(values)
        for into, found, labels in (
            (written.rates, rates, names),
            (written.outputs, values, study.outputs),
        ):
            vector = as_vector(found, labels, "The model")
            into |= {name: self.symbols.hold(vector[k]) for k, name in enumerate(labels)}
        for state in states:
            plain = state.scale is None and not (state.positive or state.warped)
            written.initial[state.name] = self.code(
                state.initial if plain else replace(state, name="")
            )
        written.of_ode = {
            k: self.code(path[k]) for k in ("doses", "start_time") if path[k] not in (None, {})
        }
        if not _is_default(given["error"], "additive"):
            written.of_observe = {"error": self.code(given["error"])}
        written.of_observe |= self._options(primitive, given, "integration")
        written.names = path["name"], given["name"]
        return True

    def process_message(self, message: dict) -> None:
        if message["type"] == "sample":
            self._sample(message)
        elif message["type"] == DECLARATION:
            primitive = message["fn"]
            bound = inspect.signature(primitive).bind(*message["args"], **message["kwargs"])
            bound.apply_defaults()
            given = bound.arguments
            answer = getattr(self, primitive.__name__, None)
            # A field or a path stands for its own arguments.
            message["value"] = (
                answer(primitive, given)
                if answer
                else given.get("path", {})
                | ({"field": given["field"]} if "field" in given else given)
            )


def _arguments(*names: str) -> ast.arguments:
    return ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])


def transcribe(model: Callable, study: Study, native: Native, guesses: Mapping) -> Transcript:
    """`study` has one subject. A log-normal prior gives way to one about any of the `guesses`."""

    def run(symbols: Symbols) -> Transcript:
        with validation_enabled(False), (scribe := _Scribe(symbols, study, native, guesses)):
            model(scribe.study)
        return scribe.written

    written = symbolically(run)
    for formulas in (written.rates, written.outputs):
        formulas |= {name: formulas_of(held) for name, held in formulas.items()}
    return written


def formulas_of(held: Held | sympy.Expr) -> sympy.Expr | NDArray:
    return held.formulas[()] if isinstance(held, Held) else held
