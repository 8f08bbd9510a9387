"""Abbreviated code as definitions, each made once, with its IF blocks as choices between values.

The definition of CL is called `CL#7`. A name that is not a definition is a leaf: a data item, a
THETA, an amount and so on, or `CL'`, the value that CL had after the record before.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from . import formulas
from .code import Statement, statement
from .formulas import Formula, Operation, TooLarge, made, names, negated, substituted
from .records import Line

MOST_BLOCKS, MOST_DEFINITIONS = 50, 20_000
# The operand of each that must stay in its domain, even where the result is not used.
_PARTIAL = {"log": 0, "log10": 0, "sqrt": 0, "**": 0, "/": 1}


def variable(key: str) -> str:
    return key.partition("#")[0]


@dataclass
class Definitions:
    """`now` has what each variable stands for, and `lines` where each name was defined or met."""

    made: dict[str, Formula] = field(default_factory=dict)
    now: dict[str, Formula] = field(default_factory=dict)
    lines: dict[str, Line] = field(default_factory=dict)
    passed: list[Line] = field(default_factory=list)

    def define(self, name: str, value: Formula, line: Line) -> Formula:
        if len(self.lines) > MOST_DEFINITIONS:
            raise line.refusal(f"a stream may make {MOST_DEFINITIONS:,} assignments.")
        key = f"{name}#{len(self.lines)}"
        self.lines[key] = line
        if not isinstance(value, float):
            self.made[key] = value
        return value if isinstance(value, float) else key

    def _read(self, formula: Formula, line: Line) -> Formula:
        meant = {
            name: self.now.get(name, name if "(" in name else f"{name}'") for name in names(formula)
        }
        for leaf in (each for each in meant.values() if isinstance(each, str)):
            self.lines.setdefault(leaf, line)
        return substituted(formula, meant)

    def _merge(self, test: Formula, taken: dict[str, Formula], line: Line) -> None:
        """`taken` is how things stand if the test holds, and `now` how they do if it does not."""
        for name in [k for k in taken | self.now if taken.get(k) != self.now.get(k)]:
            self.lines.setdefault(f"{name}'", line)
            sides = (
                each.get(name, 0.0 if "(" in name else f"{name}'") for each in (taken, self.now)
            )
            self.now[name] = self.define(name, made("where", test, *sides), line)

    def _act(self, action: Statement, line: Line, tests: list[Formula]) -> None:
        test = self._read(action.test, line)
        if 0.0 in (tests := [*tests, test]):
            return
        if action.kind == "refused":
            raise line.refusal(f"{action.name} is not supported.")
        if action.kind == "passed":
            self.passed.append(line)
            return
        value = _kept_in_domain(self._read(action.value, line), tests)
        if test != 1.0:
            value = made(
                "where",
                test,
                value,
                self._read(action.name, line)
                if action.name in self.now or "(" not in action.name
                else 0.0,
            )
        self.now[action.name] = self.define(action.name, value, line)

    def _block(self, rest: Iterator[tuple[Statement, Line]], tests: list[Formula]) -> tuple | None:
        """Run up to the ELSE or ENDIF of this block, and give that."""
        for action, line in rest:
            if action.kind in ("elif", "end"):
                return action, line
            try:
                if action.kind == "if":
                    self._branch(action, line, rest, tests)
                else:
                    self._act(action, line, tests)
            except TooLarge as error:
                raise line.refusal(str(error)) from None
        return None

    def _branch(self, opening: Statement, line: Line, rest: Iterator, tests: list[Formula]) -> None:
        if len(tests) > MOST_BLOCKS:
            raise line.refusal(f"IF blocks may be nested or chained {MOST_BLOCKS} deep.")
        test, before = self._read(opening.test, line), dict(self.now)
        if (closing := self._block(rest, [*tests, test])) is None:
            raise line.refusal("this IF block has no ENDIF.")
        taken, self.now = self.now, before
        if closing[0].kind == "elif":
            self._branch(*closing, rest, [*tests, negated(test)])  # type: ignore[call-arg]
        if isinstance(test, float):
            self.now = taken if test else self.now
        else:
            self._merge(test, taken, line)

    def run(self, lines: Iterable[Line]) -> None:
        if stray := self._block(((statement(line), line) for line in lines if line.text), []):
            raise stray[1].refusal("this line belongs to no IF block.")

    def needed(self, wanted: Iterable[Formula]) -> dict[str, Formula]:
        """The definitions behind these formulas, in order."""
        live, found = {name for each in wanted for name in names(each)}, {}
        for key in reversed(self.made):
            if key in live:
                found[key] = self.made[key]
                live.update(names(found[key]))
        return dict(reversed(found.items()))

    def leaves(self, *wanted: Formula) -> list[str]:
        every = (*wanted, *self.needed(wanted).values())
        return list({name: 0 for each in every for name in names(each) if name not in self.made})

    def depending(self, on: Callable[[str], bool]) -> set[str]:
        """The definitions that such a leaf is behind."""
        found: set[str] = set()
        for key, value in self.made.items():
            if any(name in found or (name not in self.made and on(name)) for name in names(value)):
                found.add(key)
        return found

    def values(self, wanted: list[Formula], leaves: Mapping[str, Any]) -> list:
        known = dict(leaves)
        with np.errstate(all="ignore"):
            for key, value in self.needed(wanted).items():
                known[key] = formulas.evaluated(value, known)
            return [formulas.evaluated(each, known) for each in wanted]

    def changed(self, wanted: list[Formula], change: Callable[[Formula], Formula]) -> list[Formula]:
        """These formulas after a change to any of their parts. What it touches is defined anew."""
        anew: dict[str, Formula] = {}

        def each(part: Formula) -> Formula:
            return anew[part] if isinstance(part, str) and part in anew else change(part)

        for key, value in self.needed(wanted).items():
            if (other := formulas.rewritten(value, each)) != value:
                anew[key] = self.define(variable(key), other, self.lines[key])
        return [formulas.rewritten(formula, each) for formula in wanted]

    def given(self, wanted: list[Formula], values: Mapping[str, Formula]) -> list[Formula]:
        return self.changed(wanted, lambda x: values.get(x, x) if isinstance(x, str) else x)

    def inlined(self, formula: Formula, keys: set[str]) -> Formula:
        """With these definitions written out."""
        whole: dict[str, Formula] = {}
        for key, value in self.needed([formula]).items():
            if key in keys:
                whole[key] = substituted(value, whole)
        return substituted(formula, whole)

    def tidied(self, wanted: list[Formula]) -> dict[str, Formula]:
        """`needed`, with a variable's earlier value written into its next, if only that uses it."""
        found = self.needed(wanted)
        uses = Counter(name for each in (*wanted, *found.values()) for name in names(each))
        for key in list(found):
            own = [k for k in names(found[key]) if variable(k) == variable(key) and uses[k] == 1]
            short = [k for k in own if k in found and getattr(found[k], "terms", 0) < 12]
            if short and getattr(found[key], "terms", 0) < 50:
                found[key] = substituted(found[key], {k: found.pop(k) for k in short})
        return found


def _kept_in_domain(value: Formula, tests: list[Formula]) -> Formula:
    """Both sides of a choice are computed, and a NaN on the idle side would spoil the derivatives.

    So where a test reads the operand of a log, a root or a division, that is 1 if the test fails.
    """

    def safe(part: Formula) -> Formula:
        if not isinstance(part, Operation) or (at := _PARTIAL.get(part.name)) is None:
            return part
        operands = list(part.operands)
        if own := [test for test in tests if set(names(test)) & set(names(operands[at]))]:
            operands[at] = made("where", reduce(partial(made, "&"), own), operands[at], 1.0)
        return made(part.name, *operands)

    return formulas.rewritten(value, safe)
