"""JAX code as formulas: traced on numbers that stand for symbols, and read off its graph."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jaxtyping import Array
from numpy.typing import NDArray
from sympy.printing.str import StrPrinter

from ...native import operations as op
from ...native.flatten import flatten
from ...native.function import TRACING
from ...native.graph import ONCE, OP, A, Graph
from ...primitives.sites import ModelError

Result = TypeVar("Result")
_MOST_SYMBOLS = 2048
_COMPARISONS = {op.LESS: "<", op.AT_MOST: "<=", op.EQUAL: "=="}
_SPECIAL = "jax.scipy.special"
_UNARY = {
    **{getattr(op, k.upper()): f"jnp.{k}" for k in ("log1p", "expm1", "floor", "round")},
    **{getattr(op, k.upper()): f"jnp.{k}" for k in ("tanh", "sinh", "cosh", "asinh", "sin", "cos")},
    **{op.ERF: f"{_SPECIAL}.erf", op.ERFC: f"{_SPECIAL}.erfc", op.LGAMMA: f"{_SPECIAL}.gammaln"},
    op.LOGISTIC: "jax.nn.sigmoid",
}
_BINARY = {op.MAX: "jnp.maximum", op.MIN: "jnp.minimum", op.ATAN2: "jnp.atan2"}
_BINARY |= {op.REMAINDER: "jnp.fmod", **_COMPARISONS}
_WHERE = sympy.Function("jnp.where")
# Each with its number of operands.
_OPERATIONS: dict[int, tuple[Callable, int]] = {
    **{k: (f, 2) for k, f in ((op.ADD, operator.add), (op.SUB, operator.sub))},
    **{k: (f, 2) for k, f in ((op.MUL, operator.mul), (op.DIV, operator.truediv))},
    **{k: (f, 1) for k, f in ((op.EXP, sympy.exp), (op.LOG, sympy.log), (op.ABS, sympy.Abs))},
    **{k: (sympy.Function(name), 1) for k, name in _UNARY.items()},
    **{k: (sympy.Function(name), 2) for k, name in _BINARY.items()},
    op.NEG: (operator.neg, 1),
    op.SQRT: (sympy.sqrt, 1),
    op.POW: (operator.pow, 2),
    op.ALIAS: (operator.pos, 1),
    op.EQUAL: (lambda a, b: sympy.S.One if a == b else sympy.Function("==")(a, b), 2),
    op.SELECT: (lambda *a: a[1 + (a[0] == 0)] if a[0].is_number else _WHERE(*a), 3),
}


def number(value: float) -> sympy.Expr:
    whole = abs(value) < 1e9 and value == int(value)
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


@dataclass
class Held:
    """An array. Once the trace has ended, it has a formula for each entry."""

    array: Array
    formulas: NDArray = field(init=False)


class Symbols:
    def __init__(self, pool: Array) -> None:
        self.pool = pool
        self.made: list[sympy.Symbol] = []
        self.held: list[Held] = []

    def new(self, *shape: int) -> tuple[Array, NDArray]:
        """An array to compute with, and the symbols that it stands for."""
        first, count = len(self.made), int(np.prod(shape, dtype=int))
        self.made += [sympy.Dummy(real=True) for _ in range(count)]
        symbols = np.array(self.made[first:], object).reshape(shape)
        return self.pool[first : first + count].reshape(shape), symbols

    def hold(self, array: Any) -> Held:
        self.held.append(Held(jnp.asarray(array, float)))
        return self.held[-1]


def symbolically(function: Callable[[Symbols], Result]) -> Result:
    """Whatever depends on no symbol is computed at once, and so is a plain number."""
    found: list = []

    def traced(pool: Array) -> list[Array]:
        with jax.ensure_compile_time_eval():
            found.extend([symbols := Symbols(pool), function(symbols)])
        return [each.array for each in symbols.held]

    with TRACING, jax.enable_x64(True):
        jaxpr, graph = jax.make_jaxpr(traced)(np.zeros(_MOST_SYMBOLS)), Graph()
        pool = graph.append(op.LOAD, payload=np.arange(_MOST_SYMBOLS), extent=0, scope=ONCE)
        results = flatten(graph, jaxpr, pool)

    @cache
    def formula(node: int) -> sympy.Expr:
        if (kind := graph.nodes[node, OP]) == op.CONSTANT:
            return number(float(graph.values(np.array(node))))  # type: ignore[arg-type]
        if kind == op.LOAD:
            return found[0].made[node - pool[0]]
        if kind not in _OPERATIONS:
            raise ModelError("The model has a loop, or a function, that cannot be written out.")
        apply, count = _OPERATIONS[kind]
        return apply(*map(formula, graph.nodes[node, A : A + count].tolist()))

    for each, nodes in zip(found[0].held, results, strict=True):
        each.formulas = np.vectorize(formula, otypes=[object])(nodes)
    return found[1]


class _Printer(StrPrinter):
    def __init__(self, name: Callable[[sympy.Symbol], str], levels: Mapping, last: Any) -> None:
        super().__init__({"order": "none"})
        self.name, self.levels, self.last = name, levels, last

    def _print_Mul(self, product: sympy.Mul) -> str:
        factors = sorted(product.args, key=lambda each: bool(each.free_symbols & self.last))
        return super()._print_Mul(sympy.Mul(*factors, evaluate=False))

    def _print_Dummy(self, symbol: sympy.Symbol) -> str:
        return self.name(symbol)

    def _print_Float(self, value: sympy.Float) -> str:
        return f"{float(value):.6g}"

    def _print_Infinity(self, _: Any) -> str:
        return "jnp.inf"

    def _print_NegativeInfinity(self, _: Any) -> str:
        return "-jnp.inf"

    def _print_Exp1(self, _: Any) -> str:
        return "jnp.e"

    def _print_Pow(self, power: sympy.Pow, rational: bool = True) -> str:
        return super()._print_Pow(power, rational=True)

    def _truth(self, test: sympy.Expr) -> str:
        if (sign := test.func.__name__) not in _COMPARISONS.values():
            return self._print(test)
        left, right = test.args
        if left in self.levels:
            return f"{self._print(left)} == {self.levels[left][int(right)]!r}"
        return f"{self._print(left)} {sign} {self._print(right)}"

    def _print_Function(self, call: sympy.Function) -> str:
        name, given = call.func.__name__, list(map(self._print, call.args))
        if name in _COMPARISONS.values():
            return f"jnp.where({self._truth(call)}, 1, 0)"
        if name == "jnp.where":
            given[0] = self._truth(call.args[0])
        own = isinstance(call, sympy.exp | sympy.log | sympy.Abs)
        return f"{f'jnp.{name.lower()}' if own else name}({', '.join(given)})"


def printed(formula: sympy.Expr, name: Callable, levels: Mapping, last: set) -> str:
    """As Python. `name` writes each symbol, and `levels` has those of the categories among them.
    In a product, the `last` symbols follow the others."""
    return _Printer(name, levels, last).doprint(formula)
