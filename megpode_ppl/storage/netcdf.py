"""One netCDF file per fit: ArviZ's groups, and beside them the group that `load` reads.

`load` reads only numbers. HDF5 keeps strings in a heap that has no checksum, and can loop for ever
in a damaged one, so the header and the digest are arrays of bytes.
"""

import hashlib
import io
import json
import math
import os
import traceback
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ..data.population import DataError
from ..data.request import Names
from ..diagnostics.export import groups
from ..files import check_writable, replacing
from ..infer.engine.runtime import working
from ..infer.fitted import Fitted
from ..model.staging import models_unchanged
from ..primitives.sites import ModelError
from ..version import __version__
from . import format1
from .packing import Arrays, pack, unpack

FORMAT = 3
GROUP = "megpode"
_SAVED_DRAWS = 400
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_INFLATION = 100
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def _digest(text: bytes, arrays: Arrays) -> bytes:
    digest = hashlib.sha256(text)
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).tobytes())
    return digest.digest()


def _own_group(header: dict, arrays: Arrays) -> xr.Dataset:
    """Arrays are stored flat, with their shapes and types in the header; empty ones only there."""
    listed = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    text = json.dumps(header | {"arrays": listed}).encode()
    stored = {name: array.ravel() for name, array in arrays.items() if array.size}
    stored["header"] = np.frombuffer(text, np.uint8)
    stored["sha256"] = np.frombuffer(_digest(text, arrays), np.uint8)
    variables = {
        name: (f"size_{array.size}", array.astype(np.uint8) if array.dtype == bool else array)
        for name, array in stored.items()
    }
    return xr.Dataset(variables, attrs={"format": FORMAT, "written_by": __version__})


def save(fit: Fitted, path: str | os.PathLike, keep: Names = None) -> None:
    check_writable(path)
    with working(), models_unchanged():
        own = _own_group(*pack(fit, keep))
        tree = xr.DataTree.from_dict({**groups(fit, _SAVED_DRAWS), GROUP: own})
    # HDF5 can crash the process on a full disk, so it writes to memory and Python to the file.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def _stored(group: h5py.Group, name: str) -> h5py.Dataset:
    """An array not yet read. Refused unless it is numbers, in this file, and needs no plug-in."""
    if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing")
    variable = group[name]
    settings = variable.id.get_create_plist()
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    elsewhere = variable.external or variable.is_virtual
    if elsewhere or filters - _BUILT_IN_FILTERS or variable.dtype.kind not in "iuf":
        raise ValueError(f"{name} is not stored plainly")
    return variable


def _read_group(group: h5py.Group, budget: int) -> tuple[dict, Arrays]:
    """`budget` bounds the bytes to unpack, since a small file can claim arrays of any size."""

    def read(name: str) -> np.ndarray:
        nonlocal budget
        variable = _stored(group, name)
        budget -= max(variable.nbytes, math.prod(variable.chunks or ()) * variable.dtype.itemsize)
        if budget < 0:
            raise ValueError(f"{name} is larger than the file can hold")
        return variable[()]

    text = read("header").tobytes()
    header, arrays = json.loads(text), {}
    for name, (kind, shape) in header["arrays"].items():
        if np.dtype(kind).kind not in "biuf":
            raise ValueError(f"{name} is not numeric")
        flat = np.zeros(0) if 0 in shape else read(name)
        arrays[name] = flat.astype(kind).reshape(shape)
    if _digest(text, arrays) != read("sha256").tobytes():
        raise ValueError("its checksum does not match")
    return header, arrays


def _read(path: Path) -> tuple[dict, Arrays]:
    # Through Python, since HDF5 would refuse a file that ArviZ still has open under its own lock.
    with path.open("rb") as opened, h5py.File(opened, "r") as file:
        if not isinstance(file.get(GROUP, getlink=True), h5py.HardLink):
            raise DataError(f"{path} is a netCDF or HDF5 file, but not a fit saved by megpode.")
        group = file[GROUP]
        if group.attrs.get_id("format").dtype.kind not in "iu":
            raise ValueError("its format is not a number")
        version = int(np.ravel(group.attrs["format"])[0])
        if version > FORMAT:
            raise DataError(
                f"{path} has format {version}, and this megpode ({__version__}) reads up to format "
                f"{FORMAT}. Upgrade megpode to open it."
            )
        header, arrays = _read_group(group, _MOST_INFLATION * path.stat().st_size)
        return header, format1.upgraded(arrays) if version == 1 else arrays


def _brief(error: Exception) -> str:
    reason = str(error) if type(error) in (ValueError, OSError) else repr(error)
    return reason if len(reason) <= 200 else f"{reason[:200]}..."


def load(path: str | os.PathLike, model: Callable | None = None) -> Fitted:
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise DataError(
                f"{path} is not a saved fit, which is a netCDF file written by save or fit."
            )
    try:
        header, arrays = _read(path)
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"{path} is damaged or cut short ({_brief(error)}). Copy it again, or fit again."
        ) from None
    try:
        with working():
            return unpack(header, arrays, model)
    except (DataError, ModelError):
        raise
    except Exception as error:
        if model is not None and _raised_by(model, error):
            raise
        raise DataError(
            f"{path} does not hold a consistent fit ({_brief(error)}). Fit and save again."
        ) from error


def _raised_by(model: Callable, error: Exception) -> bool:
    """Whether the user's model was running, so that the fault is likelier its than the file's."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is getattr(model, "__code__", None) for frame, _ in frames)
