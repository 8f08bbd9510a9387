"""Compiled code, kept on disk between processes.

An entry is named by a hash of all that the compiler is given, so no edit to a model can go
unnoticed. A shortcut leads to it from a name that is known before tracing. The cache only saves
time: whatever goes wrong with it, the program is compiled.
"""

import hashlib
import os
import pickle
import platform
import stat
import tempfile
import threading
import warnings
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options

_LIMIT, _DEFAULT_MEGABYTES = "MEGPODE_CACHE_MB", 1024
_SUFFIX = ".xla"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The lines of /proc/cpuinfo that say which instructions there are, on x86, ARM, POWER and RISC-V.
_PROCESSOR_FIELDS = {"model name", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa"}
_THREAD = threading.local()


@dataclass(frozen=True)
class Store:
    """Bytes by name in a private folder, of `limit` bytes at most.

    There are no locks. An entry appears whole, by a rename, and one that has gone is a miss.
    """

    folder: Path
    limit: int

    def read(self, name: str) -> bytes | None:
        path = self.folder / (name + _SUFFIX)
        try:
            with path.open("rb") as file:
                if not _private(os.fstat(file.fileno())):
                    return None
                checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != _checksum(name, packed):
            return None
        with suppress(OSError):
            os.utime(path)
        return zlib.decompress(packed)

    def write(self, name: str, content: bytes) -> None:
        packed = zlib.compress(content, 1)
        entry = _checksum(name, packed) + packed
        if len(entry) > self.limit:
            return
        with suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _private(status := self.folder.stat()):
                if status.st_uid != os.geteuid():
                    return
                self.folder.chmod(status.st_mode & stat.S_IRWXU)
            # With the suffix, what a killed process leaves is evicted like any unused entry.
            handle, temporary = tempfile.mkstemp(_SUFFIX, "unfinished-", self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(entry)
                os.replace(temporary, self.folder / (name + _SUFFIX))
            finally:
                Path(temporary).unlink(missing_ok=True)
            self._evict()

    def _evict(self) -> None:
        """Delete the least recently used entries, until the rest fit."""
        entries = []
        for path in self.folder.glob("*" + _SUFFIX):
            with suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self.limit:
                with suppress(OSError):
                    path.unlink()


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def _private(status: os.stat_result) -> bool:
    """Windows has no such bits, and a user's home there is private already."""
    others = stat.S_IRWXG | stat.S_IRWXO
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & others)


def user_store() -> Store | None:
    """The store that the environment asks for, if any."""
    given = os.environ.get(_LIMIT) or _DEFAULT_MEGABYTES
    try:
        limit = int(float(given) * 2**20)
    except (ValueError, OverflowError):
        message = f"{_LIMIT} is {given!r}, so no compiled code is kept. Give a number of megabytes."
        warnings.warn(message, stacklevel=1)
        return None
    if limit <= 0 or not jax.config.jax_enable_compilation_cache:
        return None
    parent = str(jax.config.jax_compilation_cache_dir or "")
    if not parent or "://" in parent:
        parent = os.environ.get("XDG_CACHE_HOME", "")
    try:
        return Store(Path(parent or Path.home() / ".cache") / "megpode", limit)
    except RuntimeError:  # a user with no home
        return None


@cache
def _processor() -> list[str]:
    """Where the system does not describe the processor, the host's name stands for it."""
    lines: set[str] = set()
    with suppress(OSError):
        lines = set(Path("/proc/cpuinfo").read_text().splitlines())
    described = sorted(line for line in lines if line.split(":")[0].strip() in _PROCESSOR_FIELDS)
    return [platform.system(), platform.machine(), *(described or [platform.node()])]


def fingerprint(constant: Any) -> str:
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).hexdigest()


def contents(lowered: Any) -> tuple | None:
    """All that a program computes, or None if it calls back into this process."""
    call = lowered._lowering.compile_args
    if call["host_callbacks"]:
        return None
    return (
        # The text has its constants in full, and no source locations. Newer versions of JAX hold
        # arrays beside the module instead, and serialise them with the executable.
        lowered.as_text(),
        [fingerprint(constant) for constant in lowered._lowering.const_args],
        # The module lacks the arguments that go unused, and does not say which those were. Nor
        # does it tell weak types or random keys from plain arrays.
        sorted(call["kept_var_idx"]),
        jax.tree.leaves(lowered.args_info),
        call["global_in_avals"],
        call["global_out_avals"],
    )


def _name(program: tuple | None, options: dict[str, Any]) -> str | None:
    """A hash of all that decides the executable, or None if it is of no use to another process."""
    if program is None or jax.process_count() > 1:
        return None
    device = jax.local_devices()[0]
    parts = (
        program,
        sorted(options.items()),
        get_compile_options(1, 1).SerializeAsString(),
        os.environ.get("XLA_FLAGS", ""),
        (jax.__version__, jaxlib.__version__, platform.python_version()),
        (device.platform, device.client.platform_version, device.device_kind, device.id),
        _processor(),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _watch_for_jax_cache_hits() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _THREAD.served_by_jax = True

    jax.monitoring.register_event_listener(note)


@cache
def _prepare_lapack() -> None:
    """Only lowering a call initialises the kernels that a loaded executable needs."""
    jax.jit(partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.eye(2))


def _load(kept: bytes, arguments: Any, results: Any) -> Any:
    device = jax.local_devices()[0]
    return serialize_executable.deserialize_and_load(
        kept, arguments, results, device.client, [device]
    )


def follow(shortcut: tuple | None, options: dict[str, Any], args: tuple) -> tuple[Any, Any] | None:
    """The executable that was kept under this shortcut, and the shapes of its results."""
    # Unpickling and JAX's serialisation may raise anything.
    with suppress(Exception):
        store, start = user_store(), _name(shortcut, options)
        if store and start and (way := store.read(start)):
            name, results, types = pickle.loads(way)
            if kept := store.read(name):
                _prepare_lapack()
                shapes = [jax.ShapeDtypeStruct(*t, weak_type=weak) for *t, weak in types]
                loaded = _load(kept, jax.tree.structure((args, {})), results)
                return loaded, results.unflatten(shapes)
    return None


def load_or_compile(lowered: Any, options: dict[str, Any], shortcut: tuple | None = None) -> Any:
    """The executable of a program for the default device, which was jitted with `options`."""
    store, name = user_store(), None
    with suppress(Exception):
        if store and (name := _name(contents(lowered), options)):
            if start := _name(shortcut, options):
                shapes = jax.tree.leaves(lowered.out_info)
                types = [(each.shape, each.dtype, each.weak_type) for each in shapes]
                store.write(start, pickle.dumps((name, lowered.out_tree, types)))
            if kept := store.read(name):
                return _load(kept, lowered.in_tree, lowered.out_tree)
    _watch_for_jax_cache_hits()
    _THREAD.served_by_jax = False
    executable = lowered.compile()
    # One that came from JAX's own cache serialises without its kernels, and would fail when run.
    if store and name and not _THREAD.served_by_jax:
        with suppress(Exception):
            store.write(name, serialize_executable.serialize(executable)[0])
    return executable
