import numpy as np
import pytest

from megpode_ppl.data import DataError


def intervals(data):
    return np.column_stack(data.observations[-3:]).tolist()


@pytest.mark.parametrize(
    ("columns", "censored", "plain", "options"),
    [
        ("DV,CENS", "0.5,1", "2,0", {}),
        ("DV,CENS,LLOQ", ".,1,0.5", "2,.,0.5", {}),
        ("DV,BLQ", "0.5,1", "2,0", {}),
        ("DV,BLQ,LLOQ", "0,1,0.5", "2,0,0.5", {}),
        ("DV,BLQ,LLOQ", ".,yes,0.5", "2,no,0.5", {}),
        ("DV,LLOQ", "0.1,0.5", "2,2", {}),
        ("DV,LLOQ", "BLQ,0.5", "2,0.5", {}),
        ("DV,floor", "0.1,0.5", "2,0.5", {"lloq": "floor"}),
        ("DV", "0.1", "2", {"lloq": 0.5}),
        ("DV", "<0.5", "2", {}),
        ("size", '"< 0,5"', "2", {}),
    ],
)
def test_every_way_of_saying_below_the_limit(read, columns, censored, plain, options):
    data = read(f"id,time,{columns} / 1,0,{censored} / 1,1,{plain}", **options)
    assert intervals(data) == [[0.5, -np.inf, 0.5], [2, 2, 2]]


def test_right_and_interval_censoring(read):
    data = read(
        "id,time,dv,cens,limit / 1,0,9,-1,. / 1,1,9,-1,12 / 1,2,1,1,0 / 1,3,>9,.,inf / 1,4,3,0,0"
    )
    assert intervals(data) == [[9, 9, np.inf], [9, 9, 12], [1, 0, 1], [9, 9, np.inf], [3, 3, 3]]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("id,time,dvid,dv,cens / 1,0,p,1,1 / 1,0,q,0.5,0 / 1,1,p,3,0 / 1,1,q,4,0", {}),
        ("id,time,p,q / 1,0,<1,0.5 / 1,1,3,4", {}),
        ("id,time,p,q / 1,0,0.2,0.5 / 1,1,3,4", {"lloq": {"p": 1}}),
    ],
)
def test_only_one_of_two_outputs_is_censored(read, rows, options):
    assert read(rows, **options).observations.lower.tolist() == [-np.inf, 0.5, 3, 4]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("dv,cens / 1,0,1,2", "Row 2, column 'cens'"),
        ("dv,cens / 1,0,.,1", "Row 2, column 'dv'.*no limit"),
        ("dv,blq / 1,0,0,1", "Row 2, column 'dv'.*no limit"),
        ("dv / 1,0,BLQ", "Row 2, column 'dv'.*'BLQ'.*no limit"),
        ("dv / 1,0,<low", "Row 2, column 'dv'.*not a number"),
        ("dv,cens / 1,0,>1,1", "Row 2, column 'dv'.*contradicts"),
        ("dv,cens,limit / 1,0,1,1,2", "Row 2, column 'limit'"),
        ("p,q,cens / 1,0,1,2,1 / 1,1,3,4,0", "any of 'p', 'q'"),
    ],
)
def test_unclear_censoring_is_refused(read, rows, message):
    with pytest.raises(DataError, match=message):
        read(f"id,time,{rows}")
