"""A model and what its fit found, as a model file. A user's text is only ever a string in it."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from ...auto.backbones import PoolModel
from ...auto.description import Chosen
from ...infer.fitted import Fitted
from ...predict.estimates import parameter_table
from ...primitives.learned.corrections import Corrected
from .covariates import Setting
from .found import Findings
from .symbols import printed
from .terms import Sum, is_name
from .transcript import DATA, call, constant, formulas_of, place_for, transcribe

_WIDTH, _INDENT = 100, "    "
_IMPORTS = {
    "jax": "import jax",
    "jnp": "import jax.numpy as jnp",
    "numpyro": "import numpyro",
    "dist": "import numpyro.distributions as dist",
}


def _member(owner: str, name: str) -> str:
    if not owner:
        return name
    return f"{owner}.{name}" if is_name(name) and name[0] != "_" else f"{owner}[{name!r}]"


def _laid_out(node: ast.expr, depth: int, before: str = "") -> str:
    """On one line if it fits, and otherwise with a line for each part."""
    line = _INDENT * depth + before + ast.unparse(node)
    parts: list[tuple[str, Any]]
    if len(line) < _WIDTH or not isinstance(node, ast.Call | ast.Dict):
        return line
    if isinstance(node, ast.Call):
        parts = [("", x) for x in node.args] + [(f"{k.arg}=", k.value) for k in node.keywords]
        opening, closing = f"{ast.unparse(node.func)}(", ")"
    else:
        parts = [(f"{ast.unparse(k)}: ", x) for k, x in zip(node.keys, node.values, strict=True)]  # type: ignore[arg-type]
        opening, closing = "{}"
    inner = "".join(f"{_laid_out(x, depth + 1, label)},\n" for label, x in parts)
    return f"{_INDENT * depth}{before}{opening}\n{inner}{_INDENT * depth}{closing}"


def _table(entries: dict[str, ast.expr]) -> ast.Dict:
    return ast.Dict(list(map(constant, entries)), list(entries.values()))


@dataclass
class Written:
    """`standing` has what stands for each call of a learned function. `params` collects what the
    functions read from `p`, and `sites` names the dict of all that is drawn."""

    findings: Findings
    standing: dict[sympy.Symbol, sympy.Expr]
    params: dict[str, sympy.Expr] = field(default_factory=dict)
    sites: str = "drawn"

    def _resolved(self, formula: sympy.Expr, *, inside: bool) -> sympy.Expr:
        """A finding has a name of its own only inside a function."""
        found = {} if inside else {k: each.formula for k, each in self.findings.found.items()}
        while formula.free_symbols & {*self.standing, *found}:
            formula = formula.xreplace(self.standing | found)
        return formula

    def _in_body(self, symbol: sympy.Symbol) -> str:
        written = self.findings.written
        if symbol in written.variables:
            return _member(*written.variables[symbol])
        if symbol in written.columns:
            return f"mp.covariate({written.columns[symbol]!r}, data)"
        key, index = written.drawn[symbol]
        return f"{self.sites}[{key!r}]" + f"[..., {', '.join(map(str, index))}]" * bool(index)

    def _in_function(self, symbol: sympy.Symbol, member: Callable = _member) -> str:
        written, found = self.findings.written, list(self.findings.found)
        if symbol in found:
            return "found" + str(found.index(symbol) + 1) * (len(found) > 1)
        if symbol in written.variables:
            return member(*written.variables[symbol])
        if symbol in written.given:
            name, held = written.given[symbol]
            value = self._resolved(formulas_of(held), inside=False)
        else:
            key, index = written.drawn.get(symbol) or (written.columns[symbol], ())
            name, value = "_".join([key, *map(str, index)]), symbol
        while self.params.get(name, value) != value or ("p", name) in written.variables.values():
            name += "_"
        self.params[name] = value
        return member("p", name)

    def _text(self, formula: Any, name: Callable, *, inside: bool) -> str:
        if isinstance(formula, np.ndarray):
            entries = (self._text(each, name, inside=inside) for each in formula)
            return f"jnp.array([{', '.join(entries)}])"
        formula = self._resolved(formula, inside=inside)
        written = self.findings.written
        states = {symbol for symbol, (owner, _) in written.variables.items() if owner == "x"}
        return ast.unparse(ast.parse(printed(formula, name, written.levels, states)))

    def _filled(self, tree: ast.expr) -> ast.expr:
        for node in ast.walk(tree):
            if place := getattr(node, "place", None):
                name = self._in_function if place[1] else self._in_body
                node.id = self._text(formulas_of(place[0]), name, inside=place[1])  # type: ignore[attr-defined]
        return tree

    def _needed(self, formulas: list[sympy.Expr]) -> list[sympy.Symbol]:
        """The findings that they use, each after those that it uses itself."""
        found, needed = self.findings.found, []
        for formula in formulas:
            for symbol in (k for k in found if self._resolved(formula, inside=True).has(k)):
                needed += [*self._needed([found[symbol].formula]), symbol]
        return list(dict.fromkeys(needed))

    def _function(self, name: str, formulas: dict[str, sympy.Expr]) -> list[str]:
        lines = [f"{_INDENT}def {name}(x, p):"]
        for symbol in self._needed(list(formulas.values())):
            formula, words = self.findings.found[symbol]
            value = self._filled(place_for(formula, inside=True))
            lines += [f"{2 * _INDENT}# Found: {words}."]
            lines += [_laid_out(value, 2, f"{self._in_function(symbol)} = ")]
        table = _table({key: place_for(each, inside=True) for key, each in formulas.items()})
        return ["", *lines, _laid_out(self._filled(table), 2, "return ")]

    def _body(self) -> list[str]:
        lines = [f"{_INDENT}{self.sites} = {{}}"]
        for k, (made, key, several, plated) in enumerate(self.findings.written.statements):
            target = "" if key is None else f"{self.sites}[{key!r}] = "
            if several:
                lines, target = lines[: len(lines) * bool(k)], f"{self.sites} {'|' * bool(k)}= "
            lines += [f"{_INDENT}with numpyro.plate('subjects', data.num_subjects):"] * plated
            lines.append(_laid_out(self._filled(made), 1 + plated, target))
        kept = self.findings.kept.items()
        return lines + [_laid_out(self._filled(made), 1, f"{name} = ") for name, made in kept]

    def source(self) -> str:
        written, name = self.findings.written, ast.Name
        states = {k: written.variable("x", k) for k in written.outputs if k in written.rates}
        measured = {} if states == written.outputs else {"output": name("outputs")}
        functions = self._function("rates", written.rates)
        functions += self._function("outputs", written.outputs) if measured else []
        for tree in written.of_observe.values():
            self._filled(tree)
        plain = {symbol: key for symbol, (key, index) in written.drawn.items() if not index}
        direct = len(plain) == len(written.drawn) and all(
            plain.get(value) == key for key, value in self.params.items()
        )
        direct &= not any(("p", key) in written.variables.values() for key in plain.values())
        self.sites = "p" if direct else "drawn"
        params = _table({key: place_for(value) for key, value in self.params.items()})
        given = {"initial": _table(written.initial), "params": name("p"), **written.of_ode}
        ode = call("mp.ode", constant(written.names[0]), DATA, name("rates"), **given)
        seen = (constant(written.names[1]), name("path"), DATA)
        lines = [
            *self._body(),
            *([] if direct else [_laid_out(self._filled(params), 1, "p = ")]),
            *functions,
            "",
            _laid_out(self._filled(ode), 1, "path = "),
            _laid_out(self._filled(call("mp.observe", *seen, **measured, **written.of_observe)), 1),
        ]
        body = "\n".join(lines)
        imports = [text for key, text in _IMPORTS.items() if re.search(rf"\b{key}\.", body)]
        head = ['"""A model, with what megpode found in its fit."""', "", *imports]
        head += [""] * bool(imports)
        return "\n".join([*head, "import megpode_ppl as mp", "", "", "def model(data):", body, ""])

    def lines(self) -> list[str]:
        """The equations alone, in plain names."""

        def plain(_: str, name: str) -> str:
            return name if is_name(name) else f"_[{name!r}]"

        def text(formula: sympy.Expr) -> str:
            whole = self._text(formula, partial(self._in_function, member=plain), inside=True)
            return re.sub(r"_\[('(?:[^'\\]|\\.)*')\]|\bjnp\.", lambda m: m[1] or "", whole)

        written, found = self.findings.written, self.findings.found
        lines = [f"d {state}/dt = {text(rate)}" for state, rate in written.rates.items()]
        for symbol in self._needed([*written.rates.values(), *written.outputs.values()]):
            formula, words = found[symbol]
            lines.append(f"{self._in_function(symbol)} = {text(formula)}    ({words})")
        return lines


def written(fit: Fitted, added: list[Sum], names: list[str], settings: list[Setting]) -> Written:
    """`added` stands for the GPs. A model that was chosen gets priors about its estimates."""
    problem = fit.posterior.problem
    made = model = problem.program.unchanged()
    model = model.model if isinstance(model, Corrected) else model
    model = replace(model, departs=False, wander=False) if isinstance(model, PoolModel) else model
    guesses = parameter_table(fit)["estimate"].to_dict() if isinstance(model, Chosen) else {}
    transcript = transcribe(model, problem.single, problem.program.layout.native, guesses)
    findings = Findings(fit, transcript)
    standing = findings.learned_functions()
    if isinstance(made, Corrected):
        findings.corrections(made)
    if added:
        findings.added_terms(added, names, settings)
    findings.declare_random_effects()
    return Written(findings, standing)
