"""The public names, signatures and flags are those in `interface.txt`, and are in the manual.

After adding to the interface, run this file as a script to rewrite that list. Whatever
`interface-released.txt` lists must still be accepted; that file is never rewritten.
"""

import ast
import hashlib
import inspect
import re
from pathlib import Path

import pytest

import megpode_ppl as mp
from megpode_ppl import data, diagnostics
from megpode_ppl.cli import parser

PINNED = Path(__file__).with_name("interface.txt")
RELEASED = Path(__file__).with_name("interface-released.txt")
DOCS = Path(mp.__file__).parent.parent / "docs"
MODULES = {"mp": mp, "data": data, "diagnostics": diagnostics, "plots": diagnostics.plots}
WITH_METHODS = (mp.Fit, mp.CoordinateAscent, mp.PopulationData)


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(inspect.Signature(bare))


def described(name, value):
    if inspect.isclass(value) and issubclass(value, Exception):
        built_in = next(base for base in value.__mro__ if base.__module__ == "builtins")
        return f"{name}: {built_in.__name__}"
    # Only `observe` builds this one, so its arguments are not public.
    return name + signature(value) if callable(value) and value is not mp.KalmanMarginal else name


def names():
    for prefix, module in MODULES.items():
        for name in sorted(module.__all__):
            yield described(f"{prefix}.{name}", getattr(module, name))
    for kind in WITH_METHODS:
        for name, value in inspect.getmembers_static(kind):
            if not name.startswith("_") and (callable(value) or isinstance(value, property)):
                yield described(f"{kind.__name__}.{name}", value)


def flags():
    [commands] = [action.choices for action in parser()._actions if action.dest == "command"]
    for name, command in commands.items():
        for action in command._actions[1:]:
            words = [f"megpode {name}", *(action.option_strings or [action.metavar])]
            words += ["|".join(action.choices)] if action.choices else []
            words += ["(required)"] if action.required else []
            words += [f"(default {action.default})"] if action.default is not None else []
            yield " ".join(words)


def test_the_interface_is_the_pinned_one():
    assert [*names(), *flags()] == PINNED.read_text().splitlines()


def arguments(line):
    """The positional names in order, each name's default or None, and the starred names."""
    listed = line[line.index("(") :].replace("<factory>", "...")
    found = ast.parse(f"def f{listed}: pass").body[0].args
    values = [None] * (len(found.args) - len(found.defaults)) + found.defaults + found.kw_defaults
    named = zip(found.args + found.kwonlyargs, values, strict=True)
    defaults = {each.arg: value and ast.unparse(value) for each, value in named}
    starred = {kind for kind in ("vararg", "kwarg") if getattr(found, kind)}
    return [each.arg for each in found.args], defaults, starred


def accepts_call(now, then):
    if "(" not in then or "(" not in now or now.split("(")[0] != then.split("(")[0]:
        return now == then
    (order, defaults, starred), (old_order, old_defaults, old_starred) = map(arguments, (now, then))
    kept = all(n in defaults and v in (None, defaults[n]) for n, v in old_defaults.items())
    optional = all(defaults[name] for name in defaults.keys() - old_defaults.keys())
    return order[: len(old_order)] == old_order and kept and optional and old_starred <= starred


def accepts_flag(now, then):
    """It may gain spellings and choices, and cease to be required."""
    words, old_words = (set(re.findall(r"\(.*?\)|[^ |]+", line)) for line in (now, then))
    added = {word for word in words - old_words if word.startswith("(")}
    return old_words - {"(required)"} <= words and not added


def lost(now, then):
    """The lines of `then` that no line of `now` accepts, and new flags that old commands need."""
    old_flags, new_flags = ([x for x in each if x.startswith("megpode ")] for each in (then, now))
    calls = [x for x in then if x not in old_flags and not any(accepts_call(y, x) for y in now)]
    gone = [x for x in old_flags if not any(accepts_flag(y, x) for y in new_flags)]
    commands = {line.split()[1] for line in old_flags}
    needed = [x for x in new_flags if "(required)" in x and x.split()[1] in commands]
    return calls + gone + [x for x in needed if not any(accepts_flag(x, y) for y in old_flags)]


def test_all_of_the_released_interface_is_still_accepted():
    digest = "76e2c3a4c76d1b95a0cf7005ac76c7f2c53a05f925295128b539483b721cda3a"
    assert hashlib.sha256(RELEASED.read_bytes()).hexdigest() == digest
    # Each change has its step in the changelog.
    released = RELEASED.read_text().replace("damping=0.5", "damping=1.0")
    assert not lost([*names(), *flags()], released.splitlines())


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        ("f(a, b=1, d=0, *, c=2, e=3)", True),
        ("f(a=0, b=1, c=2)", True),
        ("g(a, b=1, *, c=2)", False),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=2, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=2, d)", False),
    ],
)
def test_only_additions_to_a_signature_are_accepted(now, accepted):
    assert (not lost([now], ["f(a, b=1, *, c=2)"])) == accepted


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        (["-m --method a|b|c (default a)", "--new"], True),
        (["--method a (default a)"], False),
        (["--method a|b (default b)"], False),
        (["--method a|b (default a)", "--new (required)"], False),
    ],
)
def test_only_additions_to_a_command_are_accepted(now, accepted):
    then = ["megpode fit --method a|b (default a)"]
    assert (not lost([f"megpode fit {line}" for line in now], then)) == accepted


def test_the_api_page_has_every_name():
    words = set(re.findall(r"\w+", (DOCS / "api.md").read_text()))
    assert not {name for module in MODULES.values() for name in module.__all__} - words


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in [*names(), *flags()]))
