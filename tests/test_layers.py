"""Each folder imports, at import time, only from those that come before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import megpode_ppl

LAYERS = [
    "files",
    "numerics",
    "data",
    "primitives",
    "infer",
    "results",
    "auto",
    "diagnostics",
    "api",
]
ROOT = Path(megpode_ppl.__file__).parent


def test_no_layer_imports_a_later_one():
    checked = 0
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / layer).glob("*.py"):
            for node in ast.parse(path.read_text()).body:
                if isinstance(node, ast.ImportFrom) and node.level:
                    name = resolve_name(
                        "." * node.level + (node.module or ""), f"megpode_ppl.{layer}"
                    )
                    assert {*name.split(".")[1:2]} <= {*LAYERS[: rank + 1]}, (
                        f"{path} imports {name}"
                    )
                    checked += 1
    assert checked > 100


def test_every_public_name_loads():
    for name in megpode_ppl.__all__:
        assert getattr(megpode_ppl, name).__name__ == name
