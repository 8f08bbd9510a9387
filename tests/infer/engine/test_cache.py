"""Compiled code is kept between processes, and never served for another program."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from megpode_ppl.infer.engine import runtime
from megpode_ppl.infer.engine.executables import cache
from megpode_ppl.infer.engine.runtime import compiled

X = np.arange(3.0)
TABLE = np.linspace(0, 1, 100_000)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own off."""
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    for name in ("MEGPODE_CACHE_MB", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield tmp_path / "megpode"
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


@pytest.fixture
def compilations(monkeypatch):
    runtime._options()
    made, original = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda s: made.append(s) or original(s))
    return made


def anew(function, *args, **options):
    """As a new process would call it, with nothing in memory."""
    return compiled(0, **options)(function)(*args)


def double(x):
    return 2 * x


SCRIPT = """
import sys
import jax, numpy as np
from megpode_ppl.infer.engine import runtime

runtime._options()
if "no-compiler" in sys.argv:
    jax.stages.Lowered.compile = None
settings = dict(jax.config.values)
root = runtime.compiled(0)(lambda a: jax.numpy.linalg.cholesky(a @ a.T + 1))
a = np.array([[2.0, 1], [0, 3]])
np.testing.assert_allclose(root(a), np.linalg.cholesky(a @ a.T + 1), rtol=1e-12)
assert settings == jax.config.values
"""


def test_a_second_process_compiles_nothing(folder):
    for arguments in ([], ["no-compiler"]):
        command = [sys.executable, "-c", SCRIPT, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
        assert done.returncode == 0 and "XLA" not in done.stderr, done.stderr
    assert len(list(folder.iterdir())) == 1


def test_an_edited_equation_is_compiled_and_a_moved_one_is_not(compilations):
    assert_allclose(anew(lambda x: -0.3 * x, X), -0.3 * X)
    assert_allclose(anew(lambda x: -0.3 * x, X), -0.3 * X)
    assert len(compilations) == 1
    rate = np.nextafter(-0.3, 0)
    assert np.array_equal(anew(lambda x: float(rate) * x, X), rate * X)
    assert_allclose(anew(lambda x: -0.3 + x, X), X - 0.3)
    assert len(compilations) == 3


def test_one_edited_value_of_a_large_array_is_noticed(monkeypatch):
    def look_up(index):
        return jnp.asarray(TABLE)[index]

    assert float(anew(look_up, 54_321)) == TABLE[54_321]
    monkeypatch.setitem(globals(), "TABLE", np.where(np.arange(100_000) == 54_321, 7, TABLE))
    assert float(anew(look_up, 54_321)) == 7


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray, jax.vmap(jax.random.key)])
def test_closed_over_arrays_of_each_kind_are_kept_by_value(kind, compilations):
    for last in (1, 2, 1):
        array = kind(np.int32([0] * 999 + [last]))
        as_keys = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        read = jax.random.key_data if as_keys else jnp.asarray
        assert int(anew(lambda i, a=array, r=read: r(a)[i].sum(), 999)) == last
    assert len(compilations) == 2


def test_programs_that_ignore_different_arguments_are_told_apart():
    assert_allclose(anew(lambda a, b: 2 * a, X, -X), 2 * X)
    assert_allclose(anew(lambda a, b: 2 * b, X, -X), -2 * X)


def test_weak_types_and_random_keys_survive(compilations):
    for _ in range(2):
        assert anew(double, 1.0).weak_type and not anew(double, np.float64(1)).weak_type
        assert anew(lambda key: jax.random.split(key)[0], jax.random.key(0)).shape == ()
    assert len(compilations) == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0"),
        lambda patch: patch.setattr(cache.jaxlib, "__version__", "0"),
        lambda patch: patch.setattr(cache, "_processor", lambda: ["another"]),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda patch: patch.setattr(runtime, "_options", dict),
    ],
    ids=["jax", "jaxlib", "processor", "flags", "options"],
)
def test_another_compiler_or_machine_gets_its_own_code(change, monkeypatch, compilations):
    anew(double, X)
    change(monkeypatch)
    anew(double, X)
    assert len(compilations) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_entry_is_repaired(damage, folder, compilations):
    anew(double, X)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert_allclose(anew(double, X), 2 * X)
    assert len(compilations) == 2


def test_the_least_recently_used_entry_goes_first(folder):
    store, content = cache.Store(folder, 3500), np.random.default_rng(0).bytes(1000)
    for age, name in enumerate("abc"):
        store.write(name, content)
        os.utime(folder / f"{name}.xla", (age, age))
    (folder / "notes.txt").write_bytes(content)
    assert store.read("a") == content
    store.write("d", content)
    store.write("too large", np.random.default_rng(0).bytes(4000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_writers_that_share_a_folder_never_see_part_of_an_entry(folder):
    contents = {name: np.random.default_rng(ord(name)).bytes(20_000) for name in "abc"}

    def use(name):
        store = cache.Store(folder, 50_000)
        store.write(name, contents[name])
        return store.read(name) in (None, contents[name])

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, "aabbcc" * 10))
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 50_000


@posix
def test_only_private_entries_are_kept_or_run(folder, compilations):
    folder.mkdir()
    folder.chmod(0o777)
    anew(double, X)
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    anew(double, X)
    assert len(compilations) == 2


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("a file")
    assert_allclose(anew(double, X), 2 * X)


def test_a_full_disk_is_no_error_and_leaves_nothing(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert_allclose(anew(double, X), 2 * X)
    assert not list(folder.iterdir())


def test_it_can_be_turned_off(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("MEGPODE_CACHE_MB", "0")
        anew(double, X)
        patch.setenv("MEGPODE_CACHE_MB", "plenty")
        with pytest.warns(UserWarning, match="MEGPODE_CACHE_MB is 'plenty'"):
            anew(double, X)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        anew(double, X)
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()


def test_what_jax_s_own_cache_served_is_not_kept_again(tmp_path, folder):
    """It would be kept without its kernels."""
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        anew(double, X)
        (entry,) = (tmp_path / "jax" / "megpode").iterdir()
        entry.unlink()
        for _ in range(2):
            assert_allclose(anew(double, X), 2 * X)
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", before)
    assert not entry.exists() and not folder.exists()


def test_a_program_that_calls_python_is_not_kept(folder):
    for function in (np.sin, np.cos):
        assert_allclose(
            anew(lambda x, f=function: jax.pure_callback(f, x, x), np.float32(1)), function(1), 1e-6
        )
    assert not folder.exists()


def test_threads_that_ask_at_once_trace_and_compile_once(compilations):
    traced, together = [], threading.Barrier(4, timeout=60)
    program = compiled(0)(lambda x: traced.append(x) or 2 * x)

    def call(ask):
        together.wait()
        ask(X)
        return program(X)

    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(call, [program, program.ahead] * 2):
            assert_allclose(program(result), 4 * X)
    assert len(traced) == len(compilations) == 1


def test_a_pullback_passes_between_programs_that_were_built_ahead(compilations):
    for _ in range(2):
        forward = compiled(0)(lambda x: jax.vjp(jnp.sin, x))
        backward = compiled(0)(lambda pullback, slope: pullback(slope)[0])
        backward.ahead(forward.ahead(X)[1], X)
        assert_allclose(backward(forward(X)[1], X), X * np.cos(X))
    assert len(compilations) == 2


def test_a_failed_trace_is_tried_again():
    factors = []
    program = compiled(0)(lambda x: factors[0] * x)
    with pytest.raises(IndexError):
        program(X)
    factors.append(2)
    assert_allclose(program(X), 2 * X)


def test_transformed_and_committed_calls_are_left_to_jit(folder):
    program = compiled(0)(double)
    with runtime.working():
        assert jax.grad(lambda x: program(x).sum())(X).tolist() == [2, 2, 2]
    assert_allclose(jax.jit(lambda y: anew(lambda x: x * y, X))(3.0), 3 * X)
    assert program(jax.device_put(X, jax.devices()[-1])).committed
    assert not folder.exists()


def test_clearing_jax_s_caches_releases_ours():
    program = compiled(0)(double)
    program(X)
    jax.clear_caches()
    assert not program._builds
