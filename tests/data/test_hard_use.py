import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from megpode_ppl.data import DataError, describe, read_data, read_schedule
from megpode_ppl.data.limits import LIMITS

fuzz = settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
SAMPLE = b"ID,TIME,AMT,II,ADDL,EVID,DV,CENS\n1,0,5,2,1,1,.,0\n1,1,.,.,.,0,2,1\n2,0,.,.,.,0,3,0\n"
COLUMNS = (
    "amt evid mdv rate dur addl ii ss cmt dvid cens limit blq lloq occ date dose x "
    "day dat2 period trt ignore obsid out input interval y_blq flag cobs aa a1"
)
CELLS = '0 0 0 1 1 1 2 4 . . -1 101 0.5 "1,500" 1e99 1e-320 inf <1 BLQ a 8:30 2024-01-02 1/2/24'


def check_result_or_refusal(read, content):
    try:
        data = read(content)
    except DataError as error:
        assert 0 < len(str(error)) < 5000
        return
    records = data.observations
    assert describe(data)
    assert ((records.lower <= records.value) & (records.value <= records.upper)).all()
    assert np.isfinite(np.concatenate([records.time, records.value, *data.doses[:7]])).all()
    assert np.isfinite(data.doses.rate).all() and (data.doses.interval >= 0).all()
    assert set(data.occasions.subject) == set(range(data.num_subjects))
    for table in (records, data.doses):
        np.testing.assert_array_equal(np.lexsort(table[3::-1]), np.arange(len(table.time)))


@st.composite
def tables(draw):
    extra = draw(st.lists(st.sampled_from(COLUMNS.split()), unique=True, max_size=4))
    cell = st.sampled_from(CELLS.split())
    row = st.lists(cell, min_size=3 + len(extra), max_size=3 + len(extra))
    rows = [["id", "time", "y", *extra], *draw(st.lists(row, min_size=1, max_size=4))]
    return "\n".join(map(",".join, rows))


@fuzz
@given(st.binary(max_size=20), st.integers(0, len(SAMPLE)), st.integers(0, len(SAMPLE)))
@pytest.mark.filterwarnings("error")
def test_any_bytes_give_a_result_or_a_data_error(read, noise, start, length):
    check_result_or_refusal(read, SAMPLE[:start] + noise + SAMPLE[start + length :])


@fuzz
@given(tables())
@pytest.mark.filterwarnings("error")
def test_any_cells_give_a_result_or_a_data_error(read, table):
    check_result_or_refusal(read, table)


@pytest.mark.parametrize("what", ["bytes", "rows", "columns", "cells", "subjects", "doses"])
def test_each_limit_is_enforced(read, monkeypatch, what):
    monkeypatch.setitem(LIMITS, what, 1)
    with pytest.raises(DataError, match=f"{what}, and the limit is 1"):
        read(SAMPLE)


def test_a_billion_doses_are_refused_before_they_are_written_out(read):
    with pytest.raises(DataError, match=r"Row 2, column 'ADDL'.*limit"):
        read(SAMPLE.replace(b"2,1,1", b"2,1e9,1"))
    with pytest.raises(DataError, match="1,000,000,000 doses"):
        read_schedule({"time": 0, "amt": 1, "addl": 99_999, "ii": 1}, ["a"] * 10_000, ["1"])


def test_a_workbook_that_inflates_is_refused_unopened(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes once unpacked", 1_000_000)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(2_000_000))
    with pytest.raises(DataError, match="once unpacked"):
        read(buffer.getvalue())


def test_what_is_not_a_table_is_refused(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path, [1, 2], pd.DataFrame()):
        with pytest.raises(DataError):
            read_data(source)


def test_ten_thousand_subjects_are_read(read):
    rows = (f"s{n // 20},{n % 20},{n}.5" for n in range(200_000))
    content = "\n".join(["id,time,y", *rows]).encode()
    data = read(content)
    assert (data.num_subjects, data.observations.value[-1]) == (10_000, 199_999.5)
