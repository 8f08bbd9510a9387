import pandas as pd
import pytest

from megpode_ppl.data import read_data

RECORDS = ("1,0,5,.", "1,2,.,4", "1,12,5,.", "1,14,.,6", "2,0,5,.", "2,2,.,3")


def study(value, column, cells):
    rows = (f"{row},{cell}" for row, cell in zip(RECORDS, cells.split(), strict=True))
    return " / ".join([f"ID,TIME,AMT,{value},{column}", *rows])


@pytest.mark.parametrize("value", ["DV", "conc"])
@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("ROUTE", "iv . iv . oral ."),
        ("FED", "0 0 1 1 0 0"),
        ("InfLen", "2 . 2 . 2 ."),
        ("FREQ", "BID . BID . QD ."),
        ("II", "12 . 12 . 12 ."),
        ("Q9", "1 . 3 . 1 ."),
        ("Units", "mg ng/mL mg ng/mL mg ug/mL"),
        ("Outlier", ". 0 . 1 . 0"),
        ("QC_FLAG", ". . . x . ."),
        ("ALQFL", "N N N Y N N"),
        ("Reset", "0 0 1 0 0 0"),
        ("Matrix", ". plasma . urine . plasma"),
        ("Comment", ". . . exclude . ."),
    ],
)
def test_a_column_that_may_change_the_meaning_is_named_and_is_no_output(read, value, column, cells):
    rows = study(value, column, cells)
    data = read(rows)
    assert data.outputs == (value,)
    assert [repr(column) in warning for warning in data.warnings] == [True]
    assert read(rows, ignore=column).warnings == ()


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("ROUTE", "iv . iv . iv ."),
        ("FED", "0 0 0 0 1 1"),
        ("Units", "mg ng/mL mg ng/mL mg ng/mL"),
        ("FLAG", "0 0 0 0 0 0"),
        ("WT", "70 . . . 80 ."),
        ("WT", "70 70 71 71 80 80"),
        ("DOSE", "5 5 10 10 5 5"),
        ("TAD", "0 2 0 2 0 2"),
        ("Comment", ". . . late . ."),
    ],
)
def test_a_harmless_column_raises_no_warning(read, column, cells):
    assert read(study("DV", column, cells)).warnings == ()


@pytest.mark.parametrize("first", ["amt", "iv_dose"])
def test_a_second_column_of_doses_is_no_output(read, first):
    data = read(f"id,time,{first},oral_dose,y / 1,0,5,, / 1,1,,,2 / 1,2,,7, / 1,3,,,4 / 1,4,,9,")
    assert data.outputs == ("y",)
    assert "'oral_dose'" in data.warnings[0] and "not read as doses" in data.warnings[0]


def test_one_label_for_samples_of_two_compartments_is_questioned(read):
    data = read("ID,TIME,DVID,CMT,DV / 1,1,drug,2,4 / 1,2,drug,3,90")
    assert "output_name='CMT'" in data.warnings[0]


@pytest.mark.parametrize(
    "cells", ["0 0 1 0 1 .", "no no yes no yes .", "fasted . fed fasted fed ."]
)
def test_the_input_on_a_doses_row_is_in_force_at_that_dose(read, cells):
    data = read(study("DV", "FED", cells), inputs="FED")
    changes = list(zip(*data.inputs[:4], strict=True))
    in_force = [
        sum(key < dose for key in changes) - 1 for dose in zip(*data.doses[:4], strict=True)
    ]
    assert data.inputs.value[in_force, 0].tolist() == [0, 1, 1]
    assert data.warnings == ()


@pytest.mark.parametrize(
    ("values", "questioned"),
    [
        ([3.2, -99, 0.4, 8], True),
        ([3.2, -999, -0.4, 8], True),
        ([3.2, 9999, 0.4, 8], True),
        ([3.2, -1, 0.4, 8, 2], True),
        ([-70, -99, -85, 8], False),
        ([-0.5, -1, 0.4, 8, 2], False),
        ([850, 999, 1200, 400], False),
    ],
)
def test_a_placeholder_among_the_values_is_questioned(values, questioned):
    data = read_data(pd.DataFrame({"id": 1, "time": range(len(values)), "y": values}))
    assert data.observations.value.tolist() == values
    assert [f"{values[1]} in 'y'" in warning for warning in data.warnings] == [True] * questioned


def test_a_placeholder_among_the_covariates_is_questioned(read):
    assert "-99 in 'wt'" in read("id,time,y,wt / 1,0,2,70 / 2,0,3,-99").warnings[0]


@pytest.mark.parametrize("labels", [("Ines", "INES"), ("3", "3.0"), ("p 4", "p4"), ("Bo", "Bo.")])
def test_labels_that_look_alike_stay_apart_with_a_warning(read, labels):
    data = read("id,time,y / {},0,1 / {},1,2 / 3.1,0,1 / 3.10,0,1".format(*labels))
    assert data.subjects == (*labels, "3.1", "3.10")
    assert data.warnings[0].endswith("different subjects: {!r}, {!r}.".format(*labels))


def test_two_encodings_of_one_name_are_one_subject(read):
    data = read("id,time,y / Rene\u0301,0,1 / Ren\u00e9,1,2")
    assert (data.subjects, data.warnings) == (("Rene\u0301",), ())


def test_an_option_that_does_not_apply_is_named(read):
    data = read("id,time,y / 1,0,1", sheet="first")
    assert data.warnings == ("sheet= has no effect on a text file.",)


def test_amounts_under_an_unknown_name_are_questioned(read):
    data = read("id,time,given,dv / 1,0,5,. / 1,1,0,2")
    assert "'given'" in data.warnings[0] and "amount=" in data.warnings[0]
