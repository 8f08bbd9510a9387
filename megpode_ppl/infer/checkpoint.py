"""The progress of `joint` fits on disk, so that a long one can resume to the same answer."""

import hashlib
import os
import time
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ..data.population import DataError
from ..files import check_writable, replacing
from ..model.program import Point
from .engine.method import Method, Progress
from .engine.priors import Position
from .engine.problem import Linearisation
from .joint.curvature import Memory
from .joint.gradient import Gradient
from .joint.linear_model import Remainder
from .joint.method import Search
from .joint.modes import Subjects
from .joint.objective import Evaluation
from .joint.steps import Iterate
from .joint.warm_start import WarmStart

_MARK = "megpode_checkpoint"
_SECONDS_BETWEEN = 10.0
_STATES = (Search, WarmStart, Iterate, Evaluation, Gradient, Memory, Remainder)
_RECORDS = {kind.__name__: kind for kind in (*_STATES, Position, Subjects, Linearisation, Point)}
_FIELDS = [name for name in Progress._fields if name not in ("problem", "warnings")]


def _flattened(key: str, value: Any) -> dict[str, Any]:
    """A record as the name of its class, and each of its fields under a longer key."""
    if not isinstance(value, tuple(_RECORDS.values())):
        return {key: value}
    arrays = {key: type(value).__name__}
    for name, part in value._asdict().items():  # type: ignore[attr-defined]
        arrays |= _flattened(f"{key}/{name}", part)
    return arrays


def _restored(key: str, arrays: dict[str, NDArray]) -> Any:
    value = arrays[key]
    if value.dtype.kind != "U":
        return value if value.ndim else value.item()
    kind: Any = _RECORDS[value.item()]
    return kind(*(_restored(f"{key}/{name}", arrays) for name in kind._fields))


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()[:32]


class Checkpoint:
    """One file holds every model tried on one study. It is only ever replaced whole."""

    def __init__(self, path: str | os.PathLike, start: Progress, method: Method) -> None:
        self.path, self.start, self.written = check_writable(path), start, -np.inf
        data, study = start.problem.data, start.problem.study
        records = (data.observations, data.doses, data.inputs, study.subjects)
        program = start.problem.program
        self.key = _digest(repr((program.layout, program.edition, method)))
        self.study = _digest(repr(data.subjects), records)
        self.arrays = self._read(self.path) if self.path.exists() else {}

    def _read(self, path: Path) -> dict[str, NDArray]:
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            study = str(arrays[_MARK])
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise DataError(f"{path} exists and is not a checkpoint. Give another name.") from None
        if study != self.study:
            raise DataError(f"The checkpoint {path} is of other data. Delete it, or give another.")
        return arrays

    def resume(self) -> tuple[Progress, tuple[float, ...]]:
        """The last progress written for this model, or else its start; and the losses so far."""
        own = {k.split(".")[1]: v for k, v in self.arrays.items() if k.startswith(self.key)}
        if not own:
            return self.start, ()
        fields = {name: _restored(name, own) for name in _FIELDS}
        problem = self.start.problem.on(own["nodes"])
        problem = replace(
            problem, fineness=float(own["fineness"]), integration=str(own["integration"])
        )
        progress = Progress(problem, warnings=tuple(own["warnings"].tolist()), **fields)
        return progress, tuple(own["losses"])

    def write(self, progress: Progress, losses: tuple[float, ...], *, now: bool) -> None:
        if not now and time.monotonic() - self.written < _SECONDS_BETWEEN:
            return
        own = {
            k: v for name in _FIELDS for k, v in _flattened(name, getattr(progress, name)).items()
        }
        named = {
            "nodes": progress.problem.grid,
            "fineness": progress.problem.fineness,
            "integration": progress.problem.integration,
            "losses": losses,
            "warnings": np.array(progress.warnings, str),
        }
        self.arrays |= {
            f"{self.key}.{name}": np.asarray(value) for name, value in (own | named).items()
        }
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, **(self.arrays | {_MARK: np.array(self.study)}))  # type: ignore[arg-type]
        self.written = time.monotonic()
