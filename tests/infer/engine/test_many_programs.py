"""A process that compiles without end must stay within the mappings that it is allowed."""

import subprocess
import sys

import pytest

SCRIPT = """
import jax.numpy as jnp
from megpode_ppl.infer.engine import runtime
from megpode_ppl.infer.engine.executables import mappings

@runtime.compiled()
def powers(count, x):
    for _ in range(count % 3 + 4):
        x = jnp.flip(jnp.cumsum(x)) - jnp.flip(jnp.cumsum(x) - x)
    return x.sum() + count

def run(counts):
    most = 0
    for count in counts:
        assert runtime.each(lambda x: float(powers(count, x)), [jnp.ones(5)] * 2) == [5 + count] * 2
        most = max(most, mappings.in_use())
    return most

before = run(range(3))
each = (run(range(3, 9)) - before) / 6
assert each > 3, each
limit = round(mappings.in_use() + 30 * each)
mappings.allowed = lambda: limit
assert run(range(9, 59)) < limit
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits mappings")
def test_old_code_is_forgotten_before_the_mappings_run_out():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300, check=False
    )
    assert done.returncode == 0, done.stderr
