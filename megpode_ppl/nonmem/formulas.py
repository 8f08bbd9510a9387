"""Formulas of abbreviated code: built with constants folded, evaluated, and written as Python.

A formula is a number, a name, or an `Operation` on formulas. A truth is a number too.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

MOST_DEPTH, MOST_TERMS = 150, 20_000


class TooLarge(ValueError):
    """A formula is nested too deeply, or has too many terms."""


class Operation(NamedTuple):
    name: str
    operands: tuple["Formula", ...]
    depth: int
    terms: int


Formula: TypeAlias = float | str | Operation

# Each with its precedence in Python.
_INFIX: dict[str, tuple[Callable, int]] = {
    **{"<": (operator.lt, 0), "<=": (operator.le, 0), "==": (operator.eq, 0)},
    **{">": (operator.gt, 0), ">=": (operator.ge, 0), "!=": (operator.ne, 0)},
    **{"|": (np.logical_or, 1), "&": (np.logical_and, 2), "+": (np.add, 3), "-": (np.subtract, 3)},
    **{"*": (np.multiply, 4), "/": (np.divide, 4), "**": (np.float_power, 6)},
}
_OPPOSITE = {"<": ">=", "<=": ">", "==": "!=", ">": "<=", ">=": "<", "!=": "==", "|": "&", "&": "|"}
_SPECIAL = {"ndtr": special.ndtr, "gammaln": special.gammaln}


def is_test(formula: Formula) -> bool:
    return isinstance(formula, Operation) and formula.name in _OPPOSITE


def _function(name: str) -> Callable:
    return _INFIX[name][0] if name in _INFIX else _SPECIAL.get(name) or getattr(np, name)


def _shortcut(name: str, a: Formula, b: Formula | None = None, c: Formula | None = None) -> Any:
    """What the operation comes to without being carried out, or None."""
    if name == "where":
        return (b if a else c) if isinstance(a, float) else b if b == c else None
    if name in "&|" and isinstance(known := a if isinstance(a, float) else b, float):
        return (b if known is a else a) if bool(known) == (name == "&") else known
    if (name, b) in (("+", 0), ("-", 0), ("*", 1), ("/", 1), ("**", 1)):
        return a
    if (name, a) in (("+", 0), ("*", 1)):
        return b
    if (name, a) in (("*", 0), ("/", 0)) or (name, b) == ("*", 0):
        return 0.0
    if (name, a) == ("-", 0):
        return made("negative", b)  # type: ignore[arg-type]
    squared = isinstance(a, Operation) and (a.name, a.operands[-1]) == ("**", 2)
    return made("abs", a.operands[0]) if name == "sqrt" and squared else None  # type: ignore[union-attr]


def made(name: str, *operands: Formula) -> Formula:
    if all(isinstance(each, float) for each in operands):
        with np.errstate(all="ignore"):
            return float(_function(name)(*operands))
    if (short := _shortcut(name, *operands)) is not None:
        return short
    inner = [each for each in operands if isinstance(each, Operation)]
    depth, terms = max((e.depth for e in inner), default=0), sum(e.terms for e in inner)
    if depth >= MOST_DEPTH or terms >= MOST_TERMS:
        raise TooLarge(f"a formula may have {MOST_TERMS:,} terms, nested {MOST_DEPTH} deep.")
    return Operation(name, operands, depth + 1, terms + 1)


def negated(test: Formula) -> Formula:
    if not isinstance(test, Operation) or not is_test(test):
        return made("==", test, 0.0)
    operands = map(negated, test.operands) if test.name in "&|" else test.operands
    return made(_OPPOSITE[test.name], *operands)


def parts(formula: Formula) -> Iterator[Formula]:
    yield formula
    for each in formula.operands if isinstance(formula, Operation) else ():
        yield from parts(each)


def names(formula: Formula) -> list[str]:
    return [each for each in parts(formula) if isinstance(each, str)]


def rewritten(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """With `change` applied to each part, innermost first."""
    if isinstance(formula, Operation):
        formula = made(formula.name, *(rewritten(each, change) for each in formula.operands))
    return change(formula)


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    return rewritten(formula, lambda x: values.get(x, x) if isinstance(x, str) else x)


def evaluated(formula: Formula, values: Mapping[str, Any]) -> Any:
    if not isinstance(formula, Operation):
        return values[formula] if isinstance(formula, str) else formula
    return _function(formula.name)(*(evaluated(each, values) for each in formula.operands))


def derivative(formula: Formula, name: str) -> Formula:
    """It raises a KeyError at a function that has no rule here."""
    if not isinstance(formula, Operation) or name not in names(formula):
        return float(formula == name)
    if formula.name == "where":
        return made(
            "where", formula.operands[0], *(derivative(x, name) for x in formula.operands[1:])
        )
    a, b = formula.operands[0], formula.operands[-1]
    slopes: dict[str, Callable[[], tuple]] = {
        "+": lambda: (1.0, 1.0),
        "-": lambda: (1.0, -1.0),
        "negative": lambda: (-1.0,),
        "*": lambda: (b, a),
        "/": lambda: (made("/", 1.0, b), made("negative", made("/", formula, b))),
        "**": lambda: (
            made("*", b, made("**", a, made("-", b, 1.0))),
            made("*", formula, made("log", a)),
        ),
        "exp": lambda: (formula,),
        "log": lambda: (made("/", 1.0, a),),
        "log10": lambda: (made("/", float(np.log10(np.e)), a),),
        "sqrt": lambda: (made("/", 0.5, formula),),
        "abs": lambda: (made("sign", a),),
    }
    total: Formula = 0.0
    for slope, operand in zip(slopes[formula.name](), formula.operands, strict=True):
        total = made("+", total, made("*", slope, derivative(operand, name)))
    return total


def written(formula: Formula, spell: Callable[[str], str], within: float = 0) -> str:
    """As Python, in brackets if it binds less tightly than what it is `within`."""
    if isinstance(formula, str):
        return spell(formula)
    if isinstance(formula, float):
        whole = formula.is_integer() and abs(formula) < 1e6
        text = (
            repr(int(formula) if whole else formula)
            .replace("inf", "jnp.inf")
            .replace("nan", "jnp.nan")
        )
        rank = 5 if formula < 0 else 9
    elif formula.name in _INFIX:
        rank, power = _INFIX[formula.name][1], formula.name == "**"
        left, right = formula.operands
        sides = written(left, spell, rank + (power or not rank)), written(right, spell, rank + 0.5)
        text = f" {formula.name} ".join(sides)
    elif formula.name == "negative":
        text, rank = "-" + written(formula.operands[0], spell, 5.5), 5
    else:
        module = "special" if formula.name in _SPECIAL else "jnp"
        texts = (written(each, spell) for each in formula.operands)
        # An array of whole numbers could not be raised to a negative power.
        operands = ", ".join(text + ".0" * text.lstrip("-").isdigit() for text in texts)
        text, rank = f"{module}.{formula.name}({operands})", 9
    return f"({text})" if rank < within else text
