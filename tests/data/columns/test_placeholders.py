import pandas as pd
import pytest

from megpode_ppl.data import DataError, read_data


def series(values):
    return pd.DataFrame({"id": 1, "time": range(len(values)), "y": values})


@pytest.mark.parametrize(
    "values",
    [[3.2, -99, 0.4, 8], [3.2, -999, -0.4, 8], [3.2, 9999, 0.4, 1200], [3.2, -1, 0, 8, 2]],
)
def test_a_code_far_from_the_values_is_refused_until_it_is_explained(values):
    with pytest.raises(DataError, match=f"Row 1, column 'y'.*missing={values[1]};"):
        read_data(series(values))
    kept = read_data(series(values), missing=values[1]).observations
    assert (kept.value.tolist(), 1 in kept.time) == ([values[0], *values[2:]], False)
    assert read_data(series(values), missing=[]).observations.value.tolist() == values


@pytest.mark.parametrize("values", [[-70, -99, -85], [-0.5, -1, 0.4, 8], [850, 999, 1200, 400]])
def test_the_same_number_among_its_like_is_a_value(values):
    assert read_data(series(values)).observations.value.tolist() == values


def test_each_output_of_a_long_table_is_judged_apart(read):
    with pytest.raises(DataError, match="Row 3"):
        read("id,time,dvid,dv / 1,0,a,2 / 1,1,a,999 / 1,0,b,800 / 1,1,b,1200")


def test_declared_codes_leave_the_codes_of_events_alone(read):
    rows = "ID,TIME,AMT,RATE,DV,WT / 1,-1,.,.,ND,70 / 1,0,5,-1,.,-1 / 1,1,.,.,-1,-1 / 1,2,.,.,3,72"
    data = read(rows, missing=[-1, "ND"], inputs="WT")
    assert (data.observations.time.tolist(), data.doses.duration.tolist()) == ([2], [-1])
    assert data.inputs.value.ravel().tolist() == [70, 72]


@pytest.mark.parametrize("missing", [None, -99])
def test_a_code_is_no_time(read, missing):
    with pytest.raises(DataError, match="Row 3, column 'time'"):
        read("id,time,y / 1,0,1 / 1,-99,2 / 1,4,3", missing=missing)


def test_a_code_among_the_inputs_is_refused(read):
    with pytest.raises(DataError, match="Row 3, column 'u'"):
        read("id,time,y,u / 1,0,1,70 / 1,1,2,-99 / 1,4,3,71", inputs="u")
