import pytest

from megpode_ppl.data import DataError

TABLE = "TABLE NO.  {} / ID TIME DV / {} 1.0000E+00 {}"


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ("ID,TIME,DV / 4,1,5 / C4,2,80 / 6,1,3", "from row 3"),
        ("CID,TIME,DV / C4,0,80 / 4,1,5 / C,2,80 / 6,1,3", "from row 2"),
        ("ID,TIME,DV / C checked twice,, / 4,1,5 / 6,1,3", "from row 2"),
        ("ID,TIME,DV,C / 4,1,5,. / 4,2,80,C / 6,1,3,.", "column 'C'"),
        ("ID,TIME,DV,IGNORE / 4,1,5,0 / 4,2,80,2 / 6,1,3,.", "'IGNORE'"),
        ("ID,TIME,y,Excluded / 4,1,5,no / 4,2,80,clotted / 6,1,3,", "'Excluded'"),
        ("ID,TIME,Y,IGNORED LINE / 4,1,5,0 / 5,x,x,1 / 6,1,3,0", "'IGNORED LINE'"),
        ("@ID,TIME,DV / 4,1,5 / 6,1,3", None),
        ("@ ID TIME DV / 4 1 5 / 6 1 3", None),
        (f"{TABLE.format(1, 4, 5)} / {TABLE.format(2, 6, 3)}", None),
        ("Study 9,, / ID,TIME,DV / 4,1,5 / Study 9,, / id,Time ,dv / 6,1,3", None),
    ],
)
def test_rows_that_were_meant_to_be_left_out(read, rows, named):
    data = read(rows)
    assert (data.subjects, data.observations.value.tolist()) == (("4", "6"), [5, 3])
    assert [named in warning for warning in data.warnings] == ([True] if named else [])


def test_a_subject_whose_label_starts_with_c_is_kept(read):
    data = read("ID,TIME,DV / 1,1,5 / 2,1,4 / C1,1,3")
    assert data.subjects == ("1", "2", "C1")
    assert "'C1'" in data.warnings[0]
    assert read("ID,TIME,DV / T1,1,5 / C1,1,3").warnings == ()


def test_a_flag_can_be_overruled_and_applies_to_new_subjects(read):
    rows = "ID,TIME,DV,EXCL / 1,1,5,0 / 1,2,80,1"
    assert read(rows, ignore="EXCL").observations.value.tolist() == [5, 80]
    assert read(rows, like=read(rows)).observations.value.tolist() == [5]
    with pytest.raises(DataError, match="'EXCL' flags every row"):
        read(rows.replace("5,0", "5,1"))
