import pytest

from megpode_ppl.data import DataError

RECORDS = ("1,0,5,.", "1,2,.,4", "1,12,5,.", "1,14,.,6", "2,0,5,.", "2,2,.,3")


def study(value, column, cells):
    rows = (f"{row},{cell}" for row, cell in zip(RECORDS, cells.split(), strict=True))
    return " / ".join([f"ID,TIME,AMT,{value},{column}", *rows])


@pytest.mark.parametrize("value", ["DV", "conc"])
@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("ROUTE", "iv . iv . oral ."),
        ("InfLen", "2 . 2 . 2 ."),
        ("FREQ", "BID . BID . QD ."),
        ("II", "12 . 12 . 12 ."),
        ("Units", "mg ng/mL mg ng/mL mg ug/mL"),
        ("Reset", "0 0 1 0 0 0"),
        ("Matrix", ". plasma . urine . plasma"),
    ],
)
def test_a_column_that_may_change_the_meaning_is_refused_until_ignored(read, value, column, cells):
    rows = study(value, column, cells)
    with pytest.raises(DataError, match=f"(?s){column!r}.*ignore="):
        read(rows)
    data = read(rows, ignore=column)
    assert (data.outputs, data.warnings) == ((value,), ())


@pytest.mark.parametrize("value", ["DV", "conc"])
@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("FED", "0 0 1 1 0 0"),
        ("Q9", "1 . 3 . 1 ."),
        ("Outlier", ". 0 . 1 . 0"),
        ("QC_FLAG", ". . . x . ."),
        ("ALQFL", "N N N Y N N"),
        ("Comment", ". . . exclude . ."),
    ],
)
def test_a_column_that_may_matter_is_named_and_is_no_output(read, value, column, cells):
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
    with pytest.raises(DataError, match=r"not be read as doses:.*'oral_dose'"):
        read(f"id,time,{first},oral_dose,y / 1,0,5,, / 1,1,,,2 / 1,2,,7, / 1,3,,,4 / 1,4,,9,")


def test_one_label_for_samples_of_two_compartments_is_refused(read):
    with pytest.raises(DataError, match="output_name='CMT'"):
        read("ID,TIME,DVID,CMT,DV / 1,1,drug,2,4 / 1,2,drug,3,90")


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


def test_amounts_under_an_unknown_name_are_refused(read):
    with pytest.raises(DataError, match=r"'given'.*amount="):
        read("id,time,given,dv / 1,0,5,. / 1,1,0,2")


def test_an_amount_copied_down_every_row_is_not_a_dose_at_each(read):
    rows = "id,time,amt,dv / 1,0,5,. / 1,1,5,4 / 1,2,5,3 / 1,3,5,2"
    with pytest.raises(DataError, match="amount='amt'"):
        read(rows)
    assert len(read(rows, amount="amt").doses.time) == 4


@pytest.mark.parametrize(
    "rows",
    ["id,time,dvid,dv / 1,0,cp,1 / 1,1,CP,2", "id,time,amt,adm,dv / 1,0,1,iv,. / 1,1,1,IV,."],
)
def test_one_output_or_route_in_two_spellings_is_refused(read, rows):
    with pytest.raises(DataError, match="look alike"):
        read(rows + " / 1,2,.,.,4" * ("adm" in rows))
