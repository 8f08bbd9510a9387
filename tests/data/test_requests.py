import datetime

import numpy as np
import pandas as pd
import pytest

from megpode_ppl.cli import parser
from megpode_ppl.data import DataError, read_schedule
from megpode_ppl.data.schedule import schedule_for
from megpode_ppl.data.times import as_times


@pytest.fixture
def study(read):
    return lambda time: read(f"id,{time},amt (mg),y / a,0,5, / a,1,,2 / b,0,5, / b,1,,3")


def test_a_schedule_is_converted_to_the_unit_of_the_study(study):
    rows = {"Time (min)": 90, "amt": 6, "addl": 1, "II (d)": 1, "rate": 0.2}
    with pytest.warns(UserWarning, match="'rate' was taken to count in 'min'"):
        doses = schedule_for(rows, study("hours"))
    assert doses.time.tolist() == [1.5, 25.5] * 2
    np.testing.assert_allclose([doses.duration, doses.rate], [[0.5] * 4, [12] * 4])
    spans = {"time": pd.to_timedelta(["36h"]), "amt": 6}
    assert schedule_for(spans, study("day")).time.tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("time", "columns", "message"),
    [
        ("time", {"Time (min)": 90, "amt": 6}, r"'Time \(min\)' counts in 'min'.*not known"),
        ("time (cycles)", {"hours": 2, "amt": 6}, "'hours'.*is 'cycles'"),
        ("hours", {"time": 2, "amt (g)": 6}, "in 'g'.*in 'mg'"),
        ("hours", {"date": 45000, "amt": 6}, "'date' gives dates"),
        ("hours", {"time": 2, "day": 3, "amt": 6}, "'day' cannot be used"),
        ("hours", {"time": 2, "amt": 6, "": 3}, "'unnamed column 3' cannot be used"),
        ("hours", {"time": 2, "amt": 6, "addl": 1e6, "ii": 1}, "'addl'.*100,000 additional doses"),
    ],
)
def test_a_schedule_that_cannot_be_followed_is_refused_by_name(study, time, columns, message):
    with pytest.raises(DataError, match=message):
        schedule_for(columns, study(time))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [2, 2], "amt": 6, "ss": 1, "ii": 12}, "write SS 2"),
        ({"time": [2, 3], "amt": [6, 0], "evid": [1, 2]}, "says no dose: 1"),
        ({"Time (h)": 2, "amt": 6}, "counts in hours"),
    ],
)
def test_the_doubts_about_a_schedule_reach_its_author(columns, message):
    with pytest.warns(UserWarning, match=message):
        read_schedule(columns, ["a"], ["1"])


def test_an_interval_with_nothing_to_repeat_is_refused():
    with pytest.raises(DataError, match="Add ADDL"):
        read_schedule({"time": 2, "amt": 6, "interval": 12}, ["a"], ["1"])


@pytest.mark.filterwarnings("error")
def test_a_schedule_may_come_in_any_order_and_either_encoding_of_a_name():
    doses = read_schedule({"id": "Rene\u0301", "time": [9, 3], "amt": 1}, ["x", "Ren\u00e9"], ["1"])
    assert (doses.subject.tolist(), doses.time.tolist()) == ([1, 1], [3, 9])


def test_a_schedule_by_id_cannot_dose_subjects_that_are_made_up(study):
    rows = {"id": ["a", "b"], "time": 2, "amt": 6}
    with pytest.raises(DataError, match="by 'id', but the typical subject"):
        schedule_for(rows, study("time").select(["a"]), stand_ins=True)


SPANS = np.array([90, 1440], "timedelta64[m]")


@pytest.mark.parametrize("spans", [SPANS, pd.Series(SPANS), SPANS.tolist(), list(SPANS)])
def test_durations_are_converted_where_the_unit_is_known(study, spans):
    assert as_times(spans, study("Time (h)")).tolist() == [1.5, 24]
    with pytest.raises(DataError, match="unit of time is not known"):
        as_times(spans, study("time"))


@pytest.mark.parametrize(
    "times",
    [
        np.array(["2022-02-02"], "datetime64[D]"),
        pd.date_range("2022-02-02", periods=2, tz="UTC"),
        [datetime.time(8, 30)],
        [1, datetime.timedelta(1)],
        ["08:30"],
        [1j],
    ],
)
def test_what_is_no_number_on_the_clock_of_the_study_is_refused(study, times):
    with pytest.raises(DataError, match="Times must be numbers"):
        as_times(times, study("hours"))


def parse_times(text):
    return parser().parse_args(["predict", "fit.nc", "--out", "x.csv", "--times", text]).times


@pytest.mark.parametrize("text", ["08:30:15", "8:30:15", "1,12:00:00", "8:30", "14:10:20"])
def test_the_command_does_not_take_a_clock_time_for_a_range(capsys, text):
    with pytest.raises(SystemExit):
        parse_times(text)
    assert "looks like a clock time" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "times"),
    [("12:36:12", [12, 24, 36]), ("0:30:12", [0, 12, 24]), ("8:30:15.0", [8, 23])],
)
def test_ranges_are_still_ranges(text, times):
    assert parse_times(text) == times
