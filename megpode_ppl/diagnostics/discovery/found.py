"""What a fit found, put into the transcript of its model as formulas with new parameters."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from ...infer.fitted import Fitted
from ...predict.estimates import parameter_table
from ...primitives.compartments import levels
from ...primitives.learned.corrections import Corrected, factor_name
from .covariates import Dependence, Setting, dependences
from .functions import match_of
from .laws import FACTORS, LAWS, Law
from .symbols import number
from .terms import VARIES, Sum, Term, holds
from .transcript import DATA, Statement, Transcript, Unknown, about, call, constant, formulas_of

# Beyond this share of its size, a coefficient's sd between subjects lets it change sign.
_SIGNED = 0.6


class Finding(NamedTuple):
    formula: sympy.Expr
    words: str


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _shape(law: Law, u: sympy.Expr, constants: dict, floor: float) -> sympy.Expr:
    """A power or a logarithm is taken of an argument that stays above zero."""
    if ("**" in law.text or "log" in law.text) and not u.is_number:
        u = sympy.Function("jnp.maximum")(u, number(float(f"{floor:.1g}")))
    return sympy.parse_expr(law.text.format(u="u", K="K", n="n")).subs(
        {"u": u, **constants}, simultaneous=True
    )


@dataclass
class Findings:
    """The `written` model is changed in place. Each of the `found` symbols stands for a finding,
    and each of the `kept` names for a learned function that follows no law."""

    fit: Fitted
    written: Transcript
    found: dict[sympy.Symbol, Finding] = field(default_factory=dict)
    kept: dict[str, ast.Call] = field(default_factory=dict)
    _varying: dict[str, tuple[ast.expr, bool]] = field(default_factory=dict)

    def _parameter(self, wanted: str, value: float, *, varies: bool, sd: float = 0) -> sympy.Symbol:
        """Log-normal about the value, or normal if it has an `sd`."""
        key, symbol = self.written.key(wanted), sympy.Dummy(real=True)
        self.written.drawn[symbol], value = (key, ()), _rounded(value)
        prior = call("dist.Normal", constant(value), constant(_rounded(sd))) if sd else about(value)
        if varies:
            self._varying[key] = prior, bool(sd)
        else:
            made = call("numpyro.sample", constant(key), prior)
            self.written.statements.append(Statement(made, key))
        return symbol

    def _signed(self, wanted: str, value: float, *, varies: bool) -> sympy.Expr:
        return int(np.sign(value)) * self._parameter(wanted, abs(value) or 1.0, varies=varies)

    def _marked(self, formula: sympy.Expr, words: str) -> sympy.Expr:
        if formula.is_number:
            return formula
        known = (symbol for symbol, each in self.found.items() if each.formula == formula)
        self.found[symbol := next(known, sympy.Dummy(real=True))] = Finding(formula, words)
        return symbol

    def _constants(self, stem: str, law: Law, values: dict, *, varies: bool) -> dict:
        own = {}
        if "K" in law.constants:
            own["K"] = self._parameter(f"{stem}K", values["K"], varies=varies)
        if "n" in law.constants:
            own["n"] = self._parameter(f"{stem}n", values["n"], varies=False, sd=1.0)
        return own

    def _factors(self, name: str, reference: float, at: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        """A learned factor at each of some levels, by a law that keeps it positive."""
        if (matched := match_of(self.fit, name, FACTORS)) is None:
            return [sympy.S.One for _ in at]
        law, values = matched[0].law, {key: v[0] for key, v in matched[0].numbers.items()}
        own, floor = self._constants("", law, values, varies=True), 1e-9 * values.get("K", 1.0)
        middle = _shape(law, number(_rounded(reference)), own, floor)
        words = f"a {law.name} factor, which is 1 at {reference:.3g}"
        return [self._marked(_shape(law, u, own, floor) / middle, words) for u in at]

    def _function(self, unknown: Unknown, arguments: list[NDArray]) -> list[sympy.Expr]:
        if unknown.reference is not None:
            return self._factors(unknown.name, unknown.reference, [each[0] for each in arguments])
        match = (match_of(self.fit, unknown.name, LAWS) or [None])[0]
        if match is None or not holds(match.unexplained, match.misfit):
            assert unknown.declared is not None
            self.kept[name := f"unknown{len(self.kept) + 1}"] = unknown.declared
            return [sympy.Function(name)(*each) for each in arguments]
        values, stem = {key: v[0] for key, v in match.numbers.items()}, f"{unknown.name}_"
        own = self._constants(stem, match.law, values, varies=False)
        scale = self._signed(f"{stem}scale", values["scale"], varies=unknown.local)
        base = match.law.baseline and self._signed(f"{stem}base", values["baseline"], varies=False)
        shapes = (_shape(match.law, u[0], own, 1e-9 * values.get("K", 1.0)) for u in arguments)
        return [self._marked(scale * s + (base or 0), f"a {match.law.name} law") for s in shapes]

    def learned_functions(self) -> dict[sympy.Symbol, sympy.Expr]:
        """What stands for each call."""
        standing: dict[sympy.Symbol, sympy.Expr] = {}
        for unknown in (each for each in self.written.unknowns if each.calls):
            symbols, held = zip(*unknown.calls, strict=True)
            formulas = self._function(unknown, [formulas_of(each) for each in held])
            standing |= dict(zip(symbols, formulas, strict=True))
        return standing

    def corrections(self, made: Corrected) -> None:
        """As `primitives.learned.corrections` makes them."""
        written, study = self.written, self.fit.posterior.problem.study
        declared, rates = dict(written.rates), written.rates
        for state, output in (dict(made.losses) | dict.fromkeys(made.transfers)).items():
            x = written.variable("x", state)
            flows = {k: sympy.expand(rate - rate.subs(x, 0)) for k, rate in declared.items()}
            flows = flows if output is None else {state: sympy.expand(sum(flows.values()))}
            reference = float(levels(study, output and study.outputs.index(output))[1])  # type: ignore[arg-type]
            level = x if output is None else written.outputs[output]
            (factor,) = self._factors(factor_name(state), reference, [level])
            for name, flow in flows.items():
                if flow != 0 and factor != 1:
                    rates[name] = sympy.expand(rates[name] - flow) + factor * flow
        if made.pool is not None:
            self._pool(made.pool)

    def _pool(self, state: str) -> None:
        written, name, symbol = self.written, self.fit.states[-1], sympy.Dummy(real=True)
        estimates = parameter_table(self.fit)["estimate"]
        into, back = (
            self._parameter(key, estimates[f"{name}.{key}"], varies=True)
            for key in ("k_in", "k_out")
        )
        written.variables[symbol] = "x", name
        flow = into * written.variable("x", state) - back * symbol
        flow = self._marked(flow, "an exchange with a pool that the equations lacked")
        written.rates |= {state: written.rates[state] - flow, name: flow}
        learned = self.fit.posterior.problem.program.layout.learned_start
        written.initial[name] = constant(None if learned[self.fit.states.index(state)] else 0)

    def _covariate(self, dependence: Dependence) -> sympy.Expr:
        column, value, reference = dependence.setting
        symbol = next(k for k, name in self.written.columns.items() if name == column)
        if dependence.form == "level":
            return sympy.Function("==")(symbol, self.written.levels[symbol].index(str(value)))
        centre = number(_rounded(float(reference)))
        return sympy.log(symbol / centre) if dependence.form == "power" else symbol - centre

    def _coefficient(
        self, wanted: str, typical: float, spread: float, shifted: NDArray, settings: list[Setting]
    ) -> sympy.Expr:
        varies, signed = spread > VARIES * abs(typical), spread > _SIGNED * abs(typical)
        if signed:
            value = self._parameter(wanted, typical, varies=True, sd=abs(typical) + spread)
        else:
            value = self._parameter(wanted, abs(typical), varies=varies)
        key = self.written.drawn[value][0]
        for each in dependences(settings, shifted, added=signed):
            site = f"{key}.{each.setting.column}" + f".{each.setting.value}" * (
                each.form == "level"
            )
            size = self._parameter(site, each.size, varies=False, sd=2 * abs(each.size))
            change = size * self._covariate(each)
            value = value + change if each.added else value * sympy.exp(change)
        self.written.given[symbol := sympy.Dummy(real=True)] = key, value
        return symbol if signed or typical > 0 else -symbol

    def _term(self, term: Term, variables: list[sympy.Symbol]) -> sympy.Expr:
        product = sympy.prod(variables[k] for k in term.factors)
        if term.law is None:
            return product
        values = dict(zip("Kn", term.constants, strict=True))
        own = self._constants("", term.law, values, varies=False)
        return product * _shape(term.law, variables[term.of], own, 1e-9 * values["K"])

    def added_terms(self, sums: list[Sum], names: list[str], settings: list[Setting]) -> None:
        """Those that stand for the GPs. A model with no equations of its own marks none."""
        written, fit = self.written, self.fit
        variables = [written.variable("x", name) for name in fit.states]
        variables += [written.variable("p", name) for name in fit.data.input_names]
        own = any(rate != 0 for rate in written.rates.values())
        for state, stem, found in zip(fit.states, names, sums, strict=False):
            total = sympy.S.Zero
            for k, term in enumerate(found.terms):
                numbers = (np.median(found.typical[:, k]), found.new[:, k].std())
                size = self._coefficient(f"{stem}_{k + 1}", *numbers, found.shifted[:, k], settings)
                total += size * self._term(term, variables)
            written.rates[state] += self._marked(total, "what the GPs add") if own else total

    def declare_random_effects(self) -> None:
        if not self._varying:
            return
        keys = list(map(constant, self._varying))
        priors = ast.Dict(keys, [prior for prior, _ in self._varying.values()])  # type: ignore[arg-type]
        normal = [constant(key) for key, (_, signed) in self._varying.items() if signed]
        kinds = {"kind": ast.Dict(normal, [constant("normal")] * len(normal))} if normal else {}  # type: ignore[arg-type]
        made = call("mp.random_effects", constant(self.written.key("found")), DATA, priors, **kinds)
        self.written.statements.append(Statement(made, several=True))
