"""A line of abbreviated code as a statement.

Whatever passes this grammar is made of numbers, names of capitals, digits and underscores, and the
operations of `formulas`. That is why no text of a stream can become other Python.
"""

import re
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Literal, NamedTuple

import numpy as np
from lark import Lark, LarkError, Token, Transformer, v_args

from .formulas import MOST_DEPTH, Formula, TooLarge, is_test, made, negated
from .records import Line, number

_GRAMMAR = r"""
?start: action
      | "IF" "(" test ")" action -> guarded
      | "IF" "(" test ")" "THEN" -> opening
      | ("ELSE" "IF" | "ELSEIF") "(" test ")" "THEN" -> otherwise
?action: target "=" test -> assignment
       | OTHER -> other
target: NAME ["(" NUMBER ")"]
?test: both | test ".OR." both -> either
?both: denial | both ".AND." denial -> each
?denial: relation | ".NOT." denial -> denied
?relation: sum | sum RELATION sum -> related
?sum: product | sum SIGN product -> infix
?product: signed | product TIMES signed -> infix
?signed: power | SIGN signed -> sign
?power: atom | atom POWER signed -> infix
?atom: NUMBER -> number | NAME -> name | NAME "(" test ("," test)* ")" -> called | "(" test ")"
OTHER.2: /(EXIT|WRITE|PRINT|OPEN|CLOSE|REWIND|CALL|RETURN|DO ?WHILE|END ?DO|INCLUDE)\b(?! *=).*/
RELATION: /\.(EQN?|NEN?|LT|LE|GT|GE)\.|==|\/=|<=|>=|<|>/
POWER.2: "**"
TIMES: /\*|\/(?!=)/
SIGN: /[+-]/
NAME: /[A-Z][A-Z0-9_]*/
NUMBER: /([0-9]+\.(?![A-Z]{2,3}\.)[0-9]*|\.[0-9]+|[0-9]+)([ED][+-]?[0-9]+)?/
%ignore /[ \t]+/
"""
_RELATIONS = {
    ".EQ": "==",
    ".NE": "!=",
    ".LT": "<",
    ".LE": "<=",
    ".GT": ">",
    ".GE": ">=",
    "/=": "!=",
}
INDEXED = ("THETA", "ETA", "EPS", "ERR", "A", "DADT", "A_0", "A_INITIAL", "P", "COM", "MIXP")
_TINY = 2.8e-103
_ONE: dict[str, Callable] = {
    **{n: partial(made, n.lower()) for n in ("EXP", "LOG", "LOG10", "SQRT", "ABS")},
    **{n: partial(made, n.lower()) for n in ("SIN", "COS", "TAN", "SINH", "COSH", "TANH")},
    **{n: partial(made, "arc" + n[1:].lower()) for n in ("ASIN", "ACOS", "ATAN")},
    "INT": partial(made, "trunc"),
    "PHI": partial(made, "ndtr"),
    "GAMLN": partial(made, "gammaln"),
    "PEXP": lambda x: made("exp", made("minimum", x, 100.0)),
    "PLOG": lambda x: made("log", made("maximum", x, _TINY)),
    "PSQRT": lambda x: made("sqrt", made("maximum", x, 0.0)),
    "PNG": lambda x: made("maximum", x, 0.0),
    "PNP": lambda x: made("maximum", x, _TINY),
    "PHE": lambda x: made("minimum", x, 100.0),
    "PZR": lambda x: made("where", made("<", made("abs", x), _TINY), _TINY, x),
    "PDZ": lambda x: made("/", 1.0, _ONE["PZR"](x)),
}
_SEVERAL = {"MIN": "minimum", "MAX": "maximum", "MOD": "fmod"}
_HARMLESS = ("EXIT", "WRITE", "PRINT", "OPEN", "CLOSE", "REWIND")


class Statement(NamedTuple):
    """An `assign` of the `value` to the `name`, if the `test` holds; or part of an IF block.

    One that only writes output, or turns a search back, is `passed`. Any other is `refused`.
    """

    kind: Literal["assign", "if", "elif", "end", "passed", "refused"]
    name: str = ""
    value: Formula = 0.0
    test: Formula = 1.0


def _truth(test: Formula) -> Formula:
    if not (is_test(test) or isinstance(test, float)):
        raise ValueError("a condition must compare two values.")
    return test


def _value(formula: Formula) -> Formula:
    if is_test(formula):
        raise ValueError("a comparison cannot be used as a number.")
    return formula


@v_args(inline=True)
class _Builder(Transformer):
    def number(self, token: Token) -> Formula:
        return number(token)

    def name(self, token: Token) -> Formula:
        return str(token)

    def target(self, name: Token, index: Token | None) -> Formula:
        return str(name) if index is None else self.called(name, number(index))

    def called(self, token: Token, *operands: Formula) -> Formula:
        name, (first, *rest) = str(token), map(_value, operands)
        if name in INDEXED:
            if rest or not (isinstance(first, float) and first.is_integer() and 0 < first < 1e4):
                raise ValueError(f"{name} needs one subscript, a whole number above 0.")
            return f"{ {'ERR': 'EPS', 'A_INITIAL': 'A_0'}.get(name, name) }({first:.0f})"
        name = (
            name if name in _ONE or name in _SEVERAL else name.removeprefix("D").removesuffix("1")
        )
        if name in _SEVERAL and rest:
            return reduce(partial(made, _SEVERAL[name]), operands)
        if name in _ONE and not rest:
            return _ONE[name](first)
        return f"{token}()"

    def infix(self, left: Formula, sign: Token, right: Formula) -> Formula:
        return made(str(sign), _value(left), _value(right))

    def sign(self, sign: Token, operand: Formula) -> Formula:
        return made("negative", _value(operand)) if sign == "-" else _value(operand)

    def related(self, left: Formula, sign: Token, right: Formula) -> Formula:
        return made(_RELATIONS.get(sign[:3], str(sign)), _value(left), _value(right))

    def either(self, *tests: Formula) -> Formula:
        return made("|", *map(_truth, tests))

    def each(self, *tests: Formula) -> Formula:
        return made("&", *map(_truth, tests))

    def denied(self, test: Formula) -> Formula:
        return negated(_truth(test))

    def assignment(self, name: Formula, value: Formula) -> Statement:
        if not isinstance(name, str) or name.endswith("()"):
            return Statement("refused", "an assignment to this array")
        return Statement("assign", name, _value(value))

    def other(self, text: Token) -> Statement:
        word = re.split(r"[^A-Z]", text)[0]
        return Statement("passed" if word in _HARMLESS else "refused", word)

    def guarded(self, test: Formula, action: Statement) -> Statement:
        return action._replace(test=_truth(test))

    def opening(self, test: Formula) -> Statement:
        return Statement("if", test=_truth(test))

    def otherwise(self, test: Formula) -> Statement:
        return Statement("elif", test=_truth(test))


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", transformer=_Builder())


def statement(line: Line) -> Statement:
    text = line.text.upper()
    if text.startswith('"'):
        raise line.refusal("verbatim Fortran is not supported.")
    if re.fullmatch(r"ELSE|END\s*IF", text):
        return Statement("elif" if text == "ELSE" else "end")
    if np.cumsum([(each == "(") - (each == ")") for each in text]).max(initial=0) > MOST_DEPTH:
        raise line.refusal(f"brackets may be nested {MOST_DEPTH} deep.")
    try:
        return _parser().parse(text)  # type: ignore[return-value]
    except LarkError as error:
        place = f" at character {error.column}" if hasattr(error, "column") else ""
        raise line.refusal(f"cannot read {line.text[:80]!r}{place}.") from None
    except (TooLarge, ValueError) as error:
        raise line.refusal(str(error)) from None
