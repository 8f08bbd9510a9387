"""Imports go one way, be they at the top of a file, inside a function, or only for typing."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import megpode_ppl

# Within each package, a part may import only from those before it.
ORDERS = {
    "": "version files garbage status native numerics data design primitives model infer predict "
    "auto analysis nonmem diagnostics storage fit api public cli __main__",
    "data": "formats columns examples",
    "infer": "engine integrals joint mean_field nuts fitted subsets ascent sampling",
    "diagnostics": "plots reports",
}
ROOT = Path(megpode_ppl.__file__).parent


def dotted(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {dotted(path): path for path in ROOT.rglob("*.py")}


def imported(source, package):
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
            inside = [f"{home}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else home for name in inside}
    return found & set(MODULES)


GRAPH = {
    name: imported(p.read_text(), dotted(p.with_name("__init__"))) for name, p in MODULES.items()
}


def test_lazy_and_typing_imports_are_seen():
    source = "if TYPE_CHECKING:\n from ...fit import Fit\ndef f():\n from .. import ascent"
    found = imported(source, "megpode_ppl.infer.joint")
    assert found == {"megpode_ppl.fit", "megpode_ppl.infer.ascent"}


def test_there_is_no_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)


@pytest.mark.parametrize("package", ORDERS)
def test_no_part_imports_a_later_one(package):
    order, stem = ORDERS[package].split(), f"megpode_ppl.{package}".rstrip(".") + "."
    parts = {name: name[len(stem) :].split(".")[0] for name in MODULES if name.startswith(stem)}
    ranks = {name: order.index(part) for name, part in parts.items() if part in order}
    assert set(order) <= set(parts.values()) and (package or len(ranks) == len(parts))
    assert not [(a, b) for a in ranks for b in GRAPH[a] if ranks.get(b, -1) > ranks[a]]


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in MODULES.values() if path.stem != "__init__")
    assert max(sizes.values()) <= 16


def test_every_public_name_loads():
    for name in megpode_ppl.__all__:
        assert getattr(megpode_ppl, name).__name__ == name


def test_the_module_fit_never_hides_the_function():
    code = "import megpode_ppl.fit, megpode_ppl as mp; assert callable(mp.fit)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
