"""Whatever a file holds, `load` gives a fit or says what is wrong, and runs nothing from it."""

import copy
import json
import pickle
import random
import subprocess
import sys
from functools import cache, partial

import h5py
import numpy as np
import pytest
from release.format1 import make

import megpode_ppl as mp
from megpode_ppl.cli import main
from megpode_ppl.storage import netcdf, packing

SAVED = make.FOLDER / "corrected.nc"
ODD_VALUES = [None, True, -1, 10**30, 0.5, "", "x", [], [[]], ["x", "x"], [1], {}, {"class": "x"}]


@pytest.fixture
def path(tmp_path):
    (copied := tmp_path / "fit.nc").write_bytes(SAVED.read_bytes())
    return copied


def write(path, header, arrays):
    """A file whose checksum is right, whatever it holds."""
    netcdf._own_group(header, arrays).to_netcdf(path, group=netcdf.GROUP, engine="h5netcdf")


def with_one_odd_entry(value, rng):
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.15:
        return copy.deepcopy(rng.choice(ODD_VALUES))
    value = copy.copy(value)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = with_one_odd_entry(value[key], rng)
    return value


def with_one_odd_array(arrays, rng):
    name = rng.choice(sorted(arrays))
    array = arrays[name]
    poked = array.copy()
    if poked.size:
        extremes = [np.nan, np.inf, 1e300, -1e300] if array.dtype.kind == "f" else [-7, 100]
        poked.flat[rng.randrange(poked.size)] = rng.choice(extremes)
    flat = np.atleast_1d(array)
    changes = [poked, poked, flat[1:], flat[::-1], array[None], array != 0, 0.5 + array, 0 * array]
    rest = {key: value for key, value in arrays.items() if key != name}
    return rest if rng.random() < 0.1 else rest | {name: np.asarray(rng.choice(changes))}


@cache
def contents(kind):
    return netcdf._read(make.FOLDER / f"{kind}.nc")


def refusals_of_odd_contents(kind, seeds, use):
    """Loads files that are intact but that `save` never wrote, and `use`s those that open."""
    saved, (header, arrays) = make.FOLDER / f"{kind}.nc", contents(kind)
    refused = 0
    for seed in seeds:
        rng = random.Random(seed)
        odd = (
            (with_one_odd_entry(header, rng), arrays)
            if seed % 2
            else (header, with_one_odd_array(arrays, rng))
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(netcdf, "_read", lambda _, odd=odd: odd)
            try:
                use(mp.load(saved, make.MODELS.get(kind)))
            except (mp.DataError, mp.ModelError) as error:
                assert 0 < len(str(error)) < 2000, seed
                refused += 1
            except Exception as error:
                raise AssertionError(f"seed {seed}") from error
    return refused


@pytest.mark.filterwarnings("ignore")
def test_odd_contents_give_a_fit_or_a_refusal():
    assert 30 < refusals_of_odd_contents("corrected", range(80), repr) < 80


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["adapted", "mean_field", "nuts"])
def test_odd_contents_that_open_also_predict(kind):
    assert 40 < refusals_of_odd_contents(kind, range(100), lambda f: f.predict(make.TIMES)) < 100


DAMAGE = """
import random, sys
from pathlib import Path
import numpy as np
from megpode_ppl.storage import netcdf

path, refused = Path(sys.argv[1]), 0
whole, (header, arrays) = path.read_bytes(), netcdf._read(path)
heaps = [at for at in range(len(whole)) if whole.startswith(b"GCOL", at)]
netcdf.unpack = lambda *parts: parts
for seed in range(int(sys.argv[2])):
    rng, content = random.Random(seed), bytearray(whole)
    at = rng.choice([rng.randrange(len(whole)), rng.choice(heaps) + rng.randrange(200)])
    size = rng.choice([1, 8, 64, 4096])
    content[at : at + size] = rng.choice([bytes(size), b"\\xff" * size, rng.randbytes(size), b""])
    path.write_bytes(content)
    try:
        found = netcdf.load(path)
    except netcdf.DataError:
        refused += 1
        continue
    np.testing.assert_equal(found[:2], (header, arrays))
print(refused)
"""


def test_damaged_bytes_are_refused_or_change_nothing(path):
    """In a process of its own, because a fault inside HDF5 is a crash or an endless loop."""
    command = [sys.executable, "-c", DAMAGE, path, "24"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert 3 < int(done.stdout) < 24


@pytest.mark.parametrize("share", [0.001, 0.3, 0.9, 0.99999])
def test_a_file_cut_short_is_named_as_such(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(mp.DataError, match="damaged or cut short"):
        mp.load(path, make.corrected)


def test_one_changed_number_fails_the_checksum(path):
    with h5py.File(path, "r+") as file:
        file["megpode/shared.mean"][0] += 1e-9
    with pytest.raises(mp.DataError, match="checksum"):
        mp.load(path, make.corrected)


def test_a_newer_format_exits_2_and_says_to_upgrade(path, capsys):
    with h5py.File(path, "r+") as file:
        file["megpode"].attrs["format"] = 4
    assert main(["report", str(path), "--out", str(path.with_suffix(".html"))]) == 2
    assert "has format 4" in (error := capsys.readouterr().err) and "Upgrade" in error


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_opened(path):
    path.write_bytes(pickle.dumps(Touch(mark := path.with_name("ran"))))
    with pytest.raises(mp.DataError, match="not a saved fit"):
        mp.load(path)
    assert not mark.exists()


@pytest.mark.parametrize("name", ["io.open", "builtins.open", "megpode.Custom", "prior.open"])
def test_only_listed_classes_are_built_from_a_file(path, name):
    header, arrays = netcdf._read(path)
    mark = path.with_name("ran")
    model = {"class": name, "arguments": {"file": str(mark), "mode": "w"}}
    write(path, header | {"model": model}, arrays)
    with pytest.raises(mp.DataError, match="consistent fit"):
        mp.load(path)
    assert not mark.exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shape": (10**12,), "dtype": "u1", "chunks": (1024,)}, "larger than the file"),
        ({"shape": (8,), "dtype": "u1", "external": "other.bin"}, "not stored plainly"),
        ({"shape": (8,), "dtype": "u1", "compression": "lzf"}, "not stored plainly"),
        ({"data": json.dumps({})}, "not stored plainly"),
    ],
)
def test_an_array_that_is_not_plain_numbers_is_never_read(path, settings, message):
    with h5py.File(path, "r+") as file:
        del file["megpode/header"]
        file["megpode"].create_dataset("header", **settings)
    with pytest.raises(mp.DataError, match=message):
        mp.load(path)


def test_a_link_to_another_file_is_not_followed(path):
    with h5py.File(path, "r+") as file:
        del file["megpode/header"]
        file["megpode/header"] = h5py.ExternalLink(str(SAVED), "megpode/header")
    with pytest.raises(mp.DataError, match="header is missing"):
        mp.load(path, make.corrected)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"noise": 0.05}, "fixed sd"), ({"spread": 0.3}, "fixed sd"), ({"power": 2}, "equations")],
)
def test_a_model_with_one_other_number_is_refused(change, message):
    with pytest.raises(mp.ModelError, match=f"not the model that was fitted.*{message}"):
        mp.load(SAVED, partial(make.corrected, **change))


def test_a_default_model_that_has_changed_names_the_version_to_use():
    header, arrays = netcdf._read(make.FOLDER / "mean_field.nc")
    header["model"]["arguments"]["basis"]["arguments"]["shared"] += 1
    with pytest.raises(mp.ModelError, match=r"megpode 0\.0\.7 wrote: its sites differ"):
        packing.unpack(header | {"written_by": "0.0.7"}, arrays, None)
