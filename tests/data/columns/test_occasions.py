import pytest

from megpode_ppl.data import DataError


def study(column, rows):
    """Rows of label and time. A star makes the row a dose; samples are numbered as listed."""
    lines, count = [f"ID,{column},TIME,AMT,DV"], 0
    for row in rows.split():
        count += "*" not in row
        lines.append(f"1,{row[:-1]},5,." if "*" in row else f"1,{row},.,{count}")
    return " / ".join(lines)


def occasions(data):
    """Each sample's path, in the order of the file."""
    return data.observations.occasion[data.observations.value.argsort()].tolist()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("3,0* 3,1 1,12* 1,13 2,24* 2,25", [0, 0, 0]),
        ("1,0* 1,1 0,12* 2,24* 2,25 0,36* 3,48* 3,49", [0, 0, 0]),
        ("0,0 1,0* 1,2 0,24* 1,48* 1,50", [0, 0, 0]),
        ("a,0* a,1 b,12* b,13 a,24* a,25 b,36* b,37", [0, 0, 0, 0]),
        ("0,24* 0,25 1,0* 1,1", [0, 0]),
        ("2,0* 2,1 1,0* 1,1", [0, 1]),
        ("1,0* 1,1 0,12* 0,13 2,0* 2,1", [0, 0, 1]),
        ("T,0* T,1 R,0* R,1 T,0* T,1", [0, 1, 2]),
        ("1,0* 2,0* 2,1 1,1.1 1,4 2,4", [1, 0, 0, 1]),
        ("1,1 2,1.1 1,2 2,2.1 1,4 2,4.2", [0, 1, 0, 1, 0, 1]),
        ("1,0* 1,1 2,0* 2,1 1,2 2,2", [0, 1, 0, 1]),
    ],
)
@pytest.mark.parametrize("column", ["OCC", "Period", "APERIOD"])
def test_only_a_restart_of_time_begins_a_path(read, column, rows, expected):
    data = read(study(column, rows))
    assert occasions(data) == expected
    assert len(data.occasions.time) == max(expected) + 1


CROSSOVER = "x,1 x,3 x,6 y,1 y,3 y,6"


def test_a_treatment_that_changes_as_time_restarts_marks_occasions(read):
    data = read(study("Formulation", CROSSOVER))
    assert occasions(data) == [0, 0, 0, 1, 1, 1]
    assert data.warnings == ()
    assert occasions(read(study("Formulation", CROSSOVER), like=data)) == occasions(data)


def test_a_treatment_that_changes_on_one_clock_does_not(read):
    assert occasions(read(study("TRT", "x,0* x,3 y,12* y,15"))) == [0, 0]


@pytest.mark.parametrize("rows", [CROSSOVER, "x,1 y,1 x,3 y,3 x,6 y,6"])
def test_any_other_column_that_parts_two_series_is_named(read, rows):
    with pytest.raises(DataError, match=r"'Leg'.*OCC"):
        read(study("Leg", rows))
    assert occasions(read(study("Leg", rows), ignore="Leg")) == [0] * 6


@pytest.mark.parametrize("later", [0, 30])
@pytest.mark.parametrize("options", [{}, {"covariates": "Site No"}])
def test_subjects_who_are_numbered_within_sites(read, later, options):
    rows = f"Site No,ID,TIME,DV / 1,1,0,5 / 1,1,2,4 / 1,2,0,6 / 2,1,{later},50 / 2,1,32,40"
    with pytest.raises(DataError, match=r"Row 5.*id=\['Site No', 'ID'\]"):
        read(rows, **options)
    data = read(rows, id=["Site No", "ID"], **options)
    assert data.subjects == read(rows, like=data).subjects == ("1/1", "1/2", "2/1")
    assert {**data.attributes, **data.covariates}["Site No"].tolist() == [1, 1, 2]
