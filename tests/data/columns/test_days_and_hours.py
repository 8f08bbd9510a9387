import datetime

import numpy as np
import pandas as pd
import pytest

from megpode_ppl.data import DataError, read_data


def dosed(header, first, *later):
    """A dose at the first moment, and a sample at each later one."""
    return " / ".join([f"ID,{header},AMT,DV", f"1,{first},5,.", *(f"1,{t},.,2" for t in later)])


def since_dose(data):
    return (data.observations.time - data.doses.time[0]).tolist()


@pytest.mark.parametrize(
    ("header", "moments", "hours"),
    [
        ("DATE,TIME", "2021-06-30,7 2021-06-30,8.25 2021-07-01,12 2021-07-03,13", [1.25, 29, 78]),
        ("DATE,TIME", "6/30/21,20 7/1/21,6.5", [10.5]),
        ("DATE,TIME", "6/30,20:00 7/1,6.5 7/2,6:00", [10.5, 34]),
        ("DATE,TIME", "2/28,6:00 2/29,6:00 3/1,6:00", [24, 48]),
        ("DATE,TIME", "4,8:10 4,9:10 6,7:40", [1, 47.5]),
        ("DAY,TIME", "1,0 1,3 5,0 5,3", [3, 96, 99]),
        ("DAY,TIME", "1,0 1,48 8,1 8,48", [48, 169, 216]),
        ("DAY,TIME", "1,0 1,2 7,4", [2, 148]),
        ("Study Day,Time (h)", "D1,0 D1,3 D2,1", [3, 25]),
        ("day,hour", "0,9 0,12 1,9", [3, 24]),
        ("DAT1,TIME", "01-02-21,9:00 02-02-21,9:00", [24]),
        ("DAT2,TIME", "21-02-01,9:00 21-02-02,9:00", [24]),
        ("DAT3,TIME", "21-01-02,9:00 21-02-02,9:00", [24]),
        ("DAT3,TIME", "2021/01/02,9 2021/02/02,8", [23]),
    ],
)
def test_day_and_hour_are_added(read, header, moments, hours):
    data = read(dosed(header, *moments.split()))
    assert (since_dose(data), data.units) == (hours, {"time": "hours"})
    assert "were added" in data.warnings[-1]


@pytest.mark.parametrize(
    ("header", "moments", "times"),
    [
        ("DAY,TIME", "1,0 1,5 2,24 4,75", [5, 24, 75]),
        ("DAY,TIME", "1,0 1,48 8,168 8,216", [48, 168, 216]),
        ("DAY,TIME", "1,0:00 2,30:00", [30]),
        ("DAY,TIME", "1,0 1,0.5 2,1.25 6,5", [0.5, 1.25, 5]),
        ("DAY,Time (min)", "1,0 1,10 2,20", [10, 20]),
        ("date,TIME", "2022-01-03,0 2022-04-08,3 2022-07-01,6", [3, 6]),
        ("date,TIME", "2022-01-03,9 2022-01-06,12 2022-01-10,16", [12, 16]),
        ("date,TIME", "01/02/2022,0 02/02/2022,26", [26]),
    ],
)
def test_a_time_that_runs_on_is_left_alone(read, header, moments, times):
    data = read(dosed(header, *moments.split()))
    assert data.observations.time.tolist() == times
    assert not any("added" in warning for warning in data.warnings)


@pytest.mark.parametrize(
    ("moments", "times"), [("1,0 1,2 2,20", [2, 20]), ("1,4 31,8 60,12", [8, 12])]
)
def test_where_either_reading_is_possible_the_day_is_named(read, moments, times):
    rows = dosed("DAY,TIME", *moments.split())
    with pytest.raises(DataError, match=r"day='DAY'.*ignore='DAY'"):
        read(rows)
    assert read(rows, ignore="DAY").observations.time.tolist() == times
    days = [int(moment.split(",")[0]) - 1 for moment in moments.split()[1:]]
    assert read(rows, day="DAY").observations.time.tolist() == list(times + 24 * np.array(days))


def test_new_subjects_are_read_as_the_study_was(read):
    rows = dosed("DAY,TIME", "1,0", "2,20")
    split = read(dosed("DAY,TIME", "1,0", "1,3", "2,1"))
    running = read(dosed("DAY,TIME", "1,0", "1,3", "2,25"))
    assert (since_dose(read(rows, like=split)), since_dose(read(rows, like=running))) == (
        [44],
        [20],
    )


@pytest.mark.parametrize("year", ["/21", ""])
def test_a_nonmem_table_too_must_say_whether_the_day_comes_first(read, year):
    rows = dosed("DATE,TIME", f"05/06{year},9:00", f"05/07{year},9:00")
    with pytest.raises(DataError, match="dayfirst="):
        read(rows)
    assert [since_dose(read(rows, dayfirst=each)) for each in (False, True)] == [[24], [720]]


def test_an_order_that_changes_no_time_need_not_be_given(read):
    assert since_dose(read(dosed("DATE,TIME", "05/06/21,9:00", "05/06/21,11:00"))) == [2]


def test_time_that_runs_backward_within_a_day_is_questioned(read):
    data = read(dosed("DATE,TIME", "2021-06-30,11:00", "2021-06-30,1:00", "2021-07-01,9:00"))
    assert "Row 3, column 'TIME', subject '1': time runs backward" in data.warnings[1]
    assert "'DATE'" in data.warnings[1]


def test_a_long_table_may_list_each_output_in_turn_but_not_go_back_within_one(read):
    rows = "id,time,dvid,dv / 1,0,a,1 / 1,4,a,2 / 1,0,b,1 / 1,{},b,2"
    assert read(rows.format(4)).warnings == ()
    assert "runs backward" in read(rows.format(-4)).warnings[0]


@pytest.mark.parametrize(
    ("time", "columns", "cells", "interval", "duration"),
    [
        ("TIME", "II,DUR", "8:30,0:15", 8.5, 0.25),
        ("Time (min)", "II,DUR", "8:30,0:15", 510, 15),
        ("Time (h)", "II (days),dur_min", "1,30", 24, 0.5),
        ("Time (h)", "II,RATE (mg/min)", "6,2", 6, 0.5),
    ],
)
def test_lengths_of_time_take_the_unit_of_the_study(read, time, columns, cells, interval, duration):
    doses = read(f"ID,{time},AMT,ADDL,{columns},DV / 1,0,60,1,{cells},. / 1,1,.,.,.,.,2").doses
    np.testing.assert_allclose([doses.time[1], doses.duration[0]], [interval, duration])


def test_a_unit_that_cannot_be_converted_is_named(read):
    with pytest.raises(DataError, match=r"'DUR \(min\)' counts in 'min'"):
        read("ID,TIME,AMT,DUR (min),DV / 1,0,60,30,. / 1,1,.,.,2")


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm"])
@pytest.mark.parametrize("year", [1900, 1904])
def test_workbook_times_past_a_day(tmp_path, form, year):
    import openpyxl

    book, hours = openpyxl.Workbook(), [0, 6.5, 24, 30.25, 2000]
    if year == 1904:
        book.epoch = datetime.datetime(1904, 1, 1)
    book.active.append(["id", "time", "y"])
    for row, hour in enumerate(hours, start=2):
        book.active.append([1, hour / 24, row])
        book.active.cell(row, 2).number_format = form
    book.save(tmp_path / "study.xlsx")
    assert read_data(tmp_path / "study.xlsx").observations.time.tolist() == hours


def test_a_frame_of_dates_and_decimal_hours():
    date = pd.to_datetime(["2021-06-30", "2021-07-02"])
    data = read_data(pd.DataFrame({"id": 1, "date": date, "time": [9.5, 8], "y": [1, 2]}))
    assert data.observations.time.tolist() == [0, 46.5]
