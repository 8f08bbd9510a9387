import math
import struct
from contextlib import suppress

import numpy as np
import pytest

from megpode_ppl.data import DataError
from megpode_ppl.data.limits import LIMITS

HEADERS = {
    5: ("LIBRARY", "MEMBER", "DSCRPTR", "NAMESTR", "OBS"),
    8: ("LIBV8", "MEMBV8", "DSCPTV8", "NAMSTV8", "OBSV8"),
}


def ibm(value):
    if value is None or value == 0:
        return (b"." if value is None else b"\0").ljust(8, b"\0")
    power = math.ceil(math.frexp(value)[1] / 4)
    fraction = int(abs(value) / 16.0**power * 2**56)
    return bytes([128 * (value < 0) + 64 + power]) + fraction.to_bytes(7)


def cards(content):
    return content + b" " * (-len(content) % 80)


def transport(columns, version=5, formats=()):
    """A transport file, as SAS's description of the format lays it out."""

    def header(position, numbers="0" * 30):
        name = HEADERS[version][position]
        return f"HEADER RECORD*******{name:<8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    variables, cells = b"", []
    for name, values in columns.items():
        text, form = isinstance(values[0], str), dict(formats).get(name, "").encode().ljust(8)
        cells.append([value.encode().ljust(8) if text else ibm(value) for value in values])
        fields = (1 + text, 8, name.encode().ljust(8), form, name.encode() * (version == 8))
        variables += struct.pack(">h2xh2x8s40x8s24x32s20x", *fields)
    parts = [header(0), b" " * 160, header(1, "0" * 17 + "1600000000140"), header(2), b" " * 160]
    parts += [header(3, f"{len(columns):010}" + "0" * 20), cards(variables), header(4)]
    return b"".join(parts) + cards(b"".join(map(b"".join, zip(*cells, strict=True))))


STUDY = {
    "USUBJID": ["Zoë", "Zoë", "Zoë", "007"],
    "AFRLT": [0, 0.1, 24, -0.5],
    "AMT": [250, 0, None, None],
    "DV": [None, 1 / 3, 0, 6e-12],
    "ALLOQ": [None, 0.01, 0.01, 1e-12],
    "BLQFL": ["", "", "Y", ""],
}
CSV = (
    "USUBJID,AFRLT,AMT,DV,ALLOQ,BLQFL / Zoë,0,250,,, / "
    f"Zoë,0.1,0,{1 / 3},0.01, / Zoë,24,,0,0.01,Y / 007,-0.5,,6e-12,1e-12,"
)


@pytest.mark.parametrize("version", HEADERS)
def test_it_reads_exactly_as_its_csv(read, assert_same_records, version):
    data = read(transport(STUDY, version))
    assert_same_records(data, read(CSV))
    assert data.observations.upper.tolist() == [1 / 3, 0.01, 6e-12]


@pytest.mark.parametrize("count", range(1, 6))
def test_the_blanks_that_fill_the_last_card_are_not_rows(read, count):
    columns = {"ID": ["a"] * count, "TIME": range(count), "DV": [2] * count, "NOTE": [""] * count}
    assert read(transport(columns)).observations.time.tolist() == list(range(count))


def test_long_names_and_the_formats_of_dates(read):
    columns = {"ID": [1, 1], "DATE": [22000, 22001], "TIME": [28800, 34200], "creatinine": [1, 2]}
    data = read(transport(columns, 8, {"DATE": "DATE", "TIME": "TIME"}))
    assert (data.outputs, data.observations.time.tolist()) == (("creatinine",), [0, 25.5])


def test_an_elapsed_time_goes_on_past_24_hours(read):
    columns = {"ID": [1, 1], "TIME": [0, 36 * 3600], "DV": [1, 2]}
    assert read(transport(columns, formats={"TIME": "TIME"})).observations.time.tolist() == [0, 36]


def test_text_from_sas_on_windows(read):
    assert read(transport(STUDY).replace("Zoë".encode(), b"Zo\xeb ")).subjects == ("Zoë", "007")
    labelled = transport(STUDY).replace(b"DV      " + bytes(6), b"DV      (\xb5g/L)")
    assert b"\xb5g/L" in labelled and read(labelled).outputs == ("DV",)


WHOLE = transport(STUDY)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WHOLE[:-7], "cut short"),
        (WHOLE[:-80], "cut short"),
        (WHOLE[:400], "is damaged"),
        (WHOLE[:800], "is damaged"),
        (WHOLE.replace(b"0000000006", b"0000009999"), "9,999 columns, and the limit"),
        (WHOLE.replace(b"0000000006", b"0000000002"), "is damaged"),
        (WHOLE + WHOLE[240:], "several data sets"),
        (b"**COMPRESSED** " * 8, "CPORT"),
        (transport(STUDY | {"AMT": [250, -1, 0, 0]}), "Row 2, column 'AMT'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_used_is_refused_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize("what", ["rows", "columns", "cells"])
def test_the_limits_hold(read, monkeypatch, what):
    monkeypatch.setitem(LIMITS, what, 3)
    with pytest.raises(DataError, match=f"{what}, and the limit is 3"):
        read(WHOLE)


@pytest.mark.filterwarnings("error")
def test_any_damage_gives_a_result_or_a_data_error(read):
    random, results = np.random.default_rng(0), 0
    for _ in range(150):
        content = np.frombuffer(WHOLE, np.uint8).copy()
        content[random.integers(240, len(content), 4)] = random.integers(0, 256, 4)
        with suppress(DataError):
            results += np.isfinite(read(content.tobytes()).observations.value).all()
    assert 0 < results < 150
