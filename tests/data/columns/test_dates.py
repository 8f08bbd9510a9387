import pandas as pd
import pytest

from megpode_ppl.data import DataError, read_data

STAMPS = pd.to_datetime(["2024-02-28 20:00", "2024-03-01 08:30", "2024-05-13 13:00"])


def study(form, columns="time"):
    cells = STAMPS.strftime(form)
    return f"id;{columns};y / a;{cells[0]};1 / a;{cells[1]};2 / b;{cells[2]};3"


@pytest.mark.parametrize(
    "day", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y"]
)
def test_dates_count_days_and_with_a_clock_hours(read, day):
    dated = read(study(day, "date"))
    assert (dated.observations.time.tolist(), dated.units) == ([0, 2, 0], {"time": "days"})
    for rows in (study(f"{day} %H:%M"), study(f"{day};%I:%M:%S %p", "DATE;TIME")):
        data = read(rows)
        assert (data.observations.time.tolist(), data.units) == ([0, 36.5, 0], {"time": "hours"})
        assert "hours since each subject's first record" in data.warnings[0]


def test_a_change_to_summer_time_is_not_an_hour():
    time = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00"]).tz_localize("Europe/Berlin")
    data = read_data(pd.DataFrame({"id": 1, "time": time, "y": [1, 2]}))
    assert data.observations.time.tolist() == [0, 23]


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        ("id,time,y / a,8:00,1 / a,9:15,2", [0, 1.25]),
        ("id,time,y / a,8:00,1 / a,32:00,2", [0, 24]),
        ("id,day,time,y / a,1,23:00,1 / a,2,1:00,2", [0, 2]),
        ("id,date,y / a,45293,1 / a,45306,2", [0, 13]),
        ("id,date,time,y / a,2024-01-01,1,1 / a,2024-01-02,30,2", [1, 30]),
        ("id,date,time,y / a,2024-01-01,23,1 / a,2024-01-02,1,2", [0, 2]),
    ],
)
def test_clock_times_and_day_numbers(read, rows, times):
    assert read(rows).observations.time.tolist() == times


def test_day_or_month_first_is_never_guessed(read):
    rows = "id,date,y / a,01/02/2024,1 / a,01/03/2024,2"
    with pytest.raises(DataError, match=r"Row 3.*'01/03/2024'.*dayfirst="):
        read(rows)
    assert read(rows, dayfirst=True).observations.time.tolist() == [0, 29]
    assert read(rows, dayfirst=False).observations.time.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("id,time,y / a,23:00,1 / a,1:00,2", "midnight"),
        ("id,time,y / a,2024-02-28,1 / a,2024-02-30,2", "'2024-02-30' is not"),
    ],
)
def test_unclear_times_are_refused(read, rows, message):
    with pytest.raises(DataError, match=f"Row 3, column 'time', subject 'a'.*{message}"):
        read(rows)


def test_new_subjects_count_in_the_unit_of_the_earlier_study(read):
    before = read(study("%Y-%m-%d %H:%M"))
    assert read(study("%Y-%m-%d"), like=before).observations.time.tolist() == [0, 48, 0]


@pytest.mark.parametrize(
    "form",
    [
        "{day}JAN2024:{hour}:30:00",
        "{day}JAN24:{hour}:30:00.000",
        "{day}JAN24:{hour}:30 AM",
        "{day}JAN2024:{hour}",
        "{day}JAN2024/{hour}:30:00",
        "{day}Jan2024 {hour}:30",
        "202401{day}T{hour}3000",
        "2024-01-{day}T{hour}:30:00+01:00",
    ],
)
def test_sas_dates_with_times(read, form):
    first, later = form.format(day="01", hour="08"), form.format(day="03", hour="11")
    assert read(f"id,time,y / a,{first},1 / a,{later},2").observations.time.tolist() == [0, 51]
