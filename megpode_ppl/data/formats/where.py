"""`where=`: the rows that meet a condition. It is parsed, and never run."""

import ast
import operator
import re
from functools import reduce
from typing import Any

import numpy as np

from .. import names
from ..population import DataError
from ..vocabulary import USUAL
from .cells import Flags
from .table import Table

_ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
# Text in quotes, a column in backticks, or another language's way to write an operator.
_SPECIAL = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`|(&&?|\|\|?|(?<![<>=!])=(?!=))""")
_LONGEST = 10_000
_HELP = "Compare columns with values, as in \"STUDY == 1 and ARM in ('a', 'b')\"."


class _Condition:
    def __init__(self, table: Table, text: str) -> None:
        self.table, self.text = table, text
        self.quoted: dict[str, str] = {}

    def refusal(self, reason: str) -> DataError:
        return DataError(f"where={names.shorten(self.text)!r} {reason}")

    def _respelled(self, match: re.Match) -> str:
        if match[2] is not None:
            self.quoted[name := f"_column_{len(self.quoted)}"] = match[2]
            return name
        return (
            repr(match[1][1:-1])
            if match[1]
            else {"&": " and ", "|": " or ", "=": "=="}[match[3][0]]
        )

    def rows(self) -> Flags:
        try:
            source = _SPECIAL.sub(self._respelled, self.text).strip()
            return self._holds(ast.parse(source, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            raise self.refusal(f"cannot be read. {_HELP}") from None

    def _holds(self, node: ast.expr) -> Flags:
        if isinstance(node, ast.BoolOp):
            join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
            return reduce(join, map(self._holds, node.values))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ~self._holds(node.operand)
        if not isinstance(node, ast.Compare):
            raise self.refusal(f"is no comparison. {_HELP}")
        sides = [node.left, *node.comparators]
        return reduce(operator.and_, map(self._compared, sides, map(type, node.ops), sides[1:]))

    def _value(self, node: ast.expr) -> str | float:
        """A bare word is text, unless it names a column."""
        if isinstance(node, ast.Name) and node.id not in {*self.quoted, *self.table.columns}:
            return node.id
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            if not isinstance(number := self._value(node.operand), str):
                return -number
        elif isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return node.value if isinstance(node.value, str) else float(node.value)
        raise self.refusal(f"has something other than a number or text for a value. {_HELP}")

    def _equal(self, column: str, value: str | float) -> Flags:
        if isinstance(value, str):
            return self.table.filled(column) & (self.table.text(column) == value)
        return self.table.parse(column) == value

    def _compared(self, left: ast.expr, kind: Any, right: ast.expr) -> Flags:
        """An empty cell is equal to nothing, and neither above nor below anything."""
        if not isinstance(left, ast.Name) and kind not in (ast.In, ast.NotIn):
            left, kind, right = right, _MIRRORED.get(kind, kind), left
        if not isinstance(left, ast.Name) or kind in (ast.Is, ast.IsNot):
            raise self.refusal(f"does not compare a column. {_HELP}")
        column = self.table.require(self.quoted.get(left.id, left.id), "where")
        if kind in _ORDERS:
            if isinstance(value := self._value(right), str):
                raise self.refusal(f"orders {column!r} by text, where it needs a number.")
            return _ORDERS[kind](self.table.numbers(column), value)
        several = kind in (ast.In, ast.NotIn) and isinstance(right, ast.Tuple | ast.List | ast.Set)
        values = map(self._value, right.elts if several else [right])  # type: ignore[attr-defined]
        equal = reduce(
            operator.or_,
            (self._equal(column, each) for each in values),
            np.zeros(len(self.table), bool),
        )
        return ~equal if kind in (ast.NotEq, ast.NotIn) else equal


def _check_doses(table: Table, kept: Flags, given: dict[str, str | None]) -> None:
    """A condition on samples, such as DV > 0, is seldom meant to drop the doses too."""
    subject, amount = (
        table.find(given[role] or "")
        or next((column for column in table.columns if names.key(column) in USUAL[role]), None)
        for role in (names.SUBJECT, names.AMOUNT)
    )
    if subject and amount:
        dosed, who = table.parse(amount) > 0, table.text(subject)
        for label in sorted((set(who[dosed]) & set(who[kept])) - set(who[dosed & kept]))[:1]:
            raise DataError(
                f"where= keeps rows of subject {label!r}, but none of its doses. To keep those, "
                f"end the condition with: or `{amount}` > 0"
            )


def keep_where(table: Table, where: str, given: dict[str, str | None]) -> Table:
    """`given` has the columns that the caller named, by role."""
    if not isinstance(where, str) or len(where) > _LONGEST:
        raise DataError(f"where= is a condition of at most {_LONGEST:,} characters. {_HELP}")
    condition = _Condition(table, where)
    if not (kept := condition.rows()).any():
        raise condition.refusal(f"leaves none of the {len(table):,} rows.")
    _check_doses(table, kept, given)
    return table.keep(kept)
