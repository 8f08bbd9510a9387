"""`where=` keeps the rows that pandas would, and runs nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import megpode_ppl as mp

TABLE = pd.DataFrame({"id": np.repeat(range(6), 4), "time": np.tile([0, 1, 2, 4], 6)})
TABLE = TABLE.assign(STUDY=TABLE.id % 3, ARM=np.repeat([*"ab", "a & b"] * 2, 4), y=range(24))
ATOMS = st.builds(
    "{} {} {}".format,
    st.sampled_from(["STUDY", "time", "id"]),
    st.sampled_from(["==", "!=", "<", "<=", ">", ">="]),
    st.integers(-1, 4),
) | st.sampled_from(["ARM == 'a & b'", "ARM not in ('a', 'b')", "1 < id <= 3", "2 > time"])
CONDITIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds("not ({})".format, inner)
    ),
    max_leaves=4,
)


def kept(where, table=TABLE):
    return mp.read_data(table, where=where, outputs="y").observations.value.tolist()


@given(CONDITIONS)
def test_it_agrees_with_pandas(where):
    if expected := TABLE.query(where)["y"].tolist():
        assert kept(where) == expected
    else:
        with pytest.raises(mp.DataError, match="leaves none of the 24 rows"):
            kept(where)


def test_other_usual_spellings_and_any_column_name_are_read():
    table = TABLE.rename(columns={"STUDY": "study no."})
    assert kept("`study no.` = 1 & ARM == b && time < 1", table) == [4, 16]


@pytest.mark.parametrize(
    "where",
    [
        "__import__('os').remove('x') == 1",
        "id == open('x', 'w')",
        "id.real == 1",
        "id + 1 == 2",
        "id",
        "id == time",
        "ARM > 'a'",
        "ARM > 1",
        "SITE == 1",
        "id ==",
        "(" * 4000,
    ],
)
def test_anything_else_is_refused(where, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mp.DataError):
        kept(where)
    assert not list(tmp_path.iterdir())


def test_a_condition_on_samples_may_not_drop_the_doses():
    table = TABLE.assign(amt=100.0 * (TABLE.time == 0), y=TABLE.y.where(TABLE.time > 0))
    with pytest.raises(mp.DataError, match="none of its doses"):
        kept("y > 1", table)
    assert len(mp.read_data(table, where="y > 1 or `amt` > 0", outputs="y").doses.time) == 6
