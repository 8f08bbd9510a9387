import pytest

from megpode_ppl.data import DataError

LONG = (
    "who,when,amt,cmt,dvid,dv,wt,diet,u,AGE / a,0,5,gut,,,70,1,1,30 / a,0,5,vein,,,70,1,2,30"
    " / a,1,,,cp,1,70,1,2,30 / a,1,,,pca,2,70,1,2,30"
)


@pytest.fixture
def earlier(read):
    return read(LONG, id="who", time="when", covariates="wt", categorical="diet", inputs="u")


def test_like_repeats_roles_and_keeps_indices(read, earlier):
    data = read(
        "WHO,when,amt,cmt,dvid,dv,Wt,diet,u,age / n,0,9,vein,,,60,1,4,20 / n,2,,,pca,3,,,,",
        like=earlier,
    )
    assert (data.outputs, data.observations.output.tolist()) == (("cp", "pca"), [1])
    assert (data.routes, data.doses.route.tolist()) == (("gut", "vein"), [1])
    assert (data.covariates["wt"].tolist(), data.covariates["diet"].tolist()) == ([60], ["1"])
    assert (data.input_names, data.inputs.value.tolist()) == (("u",), [[4]])
    assert data.attributes["AGE"].tolist() == [20]


@pytest.mark.parametrize(
    "rows", ["id,time,q,note / n,1,3,5", "id,time,Q,p / n,1,3,", "id,time,dvid,dv / n,1,q,3"]
)
def test_like_accepts_a_subset_of_outputs_in_any_layout(read, rows):
    data = read(rows, like=read("id,time,p,q / a,0,1,2 / a,1,3,4"))
    assert (data.outputs, data.observations.output.tolist()) == (("p", "q"), [1])


def test_like_keeps_compartments_as_outputs(read):
    before = read("id,time,cmt,dv / a,0,2,1 / a,0,3,2")
    assert read("id,time,cmt,dv / n,0,3,5", like=before).observations.output.tolist() == [1]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("id,time,p,q / a,0,1,2 / a,1,3,4", {"outputs": "p"}),
        ("id,time,dv,log / a,0,1,2 / a,1,3,4", {"outputs": "log"}),
        ("id,time,dv,flag / a,0,1,2 / a,1,3,4", {}),
        ("id,time,x,X / a,0,1,2 / a,1,3,4", {}),
        ("id,time,dv,cens / a,0,1,1 / a,1,3,0", {"ignore": "cens"}),
        ("id,time,dvid,dv / a,0,1,2 / a,1,1,4", {"outputs": "dv"}),
        ("id,time,dvid,dv / a,0,p,2 / a,1,q,4", {"outputs": "q"}),
        (LONG, {"id": "who", "time": "when", "inputs": "u"}),
    ],
)
def test_a_table_read_like_itself_is_unchanged(read, assert_same_records, rows, options):
    before = read(rows, **options)
    assert_same_records(read(rows, like=before), before)


@pytest.mark.parametrize(
    ("before", "rows", "message"),
    [
        ("p / a,0,1", "p,r / n,0,1,2 / n,1,3,4", "'p', 'r', but 'p' were expected"),
        ("dvid,dv / a,0,p,1", "dvid,dv / n,0,p,1 / n,0,r,1", "'p', 'r', but 'p' were expected"),
        ("dv / a,0,1", "dvid,dv / n,0,p,1 / n,0,r,1", "'p', 'r', but 'dv' were expected"),
        ("y (mg) / a,0,1", "y (g) / n,0,1", r"'y \(g\)', but 'y \(mg\)' were expected"),
        ("y,amt / a,0,,5 / a,1,2,", "amt,cmt / n,0,5,2", "Row 2, column 'cmt'.*routes are '1'"),
    ],
)
def test_like_refuses_what_the_study_did_not_have(read, before, rows, message):
    like = read(f"id,time,{before}")
    with pytest.raises(DataError, match=message):
        read(f"id,time,{rows}", like=like)


def test_like_needs_the_covariates(read, earlier):
    with pytest.raises(DataError, match="'wt'"):
        read("who,when,dvid,dv / n,0,cp,1", like=earlier)


def test_like_converts_time(read, assert_same_records):
    rows = "id,time ({}),amt,rate,ss,ii,y / a,0,60,{},1,{},. / a,{},.,.,.,.,2"
    before = read(rows.format("h", 30, 12, 4))
    later = read(rows.format("min", 0.5, 720, 240), like=before)
    assert later.units["time"] == "h"
    assert_same_records(later, before)


@pytest.mark.parametrize(
    ("units", "named"),
    [("h,g,mg/L,kg", "the doses"), ("h,mg,ng/mL,kg", "y"), ("h,mg,mg/L,lb", "wt")],
)
def test_like_refuses_other_units(read, units, named):
    rows = "id,time,amt,y,wt / ,{} / a,0,5,,70 / a,1,,2,70"
    with pytest.raises(DataError, match=f"The unit of ({named}|amt) is"):
        read(rows.format(units), like=read(rows.format("h,mg,mg/L,kg")))


def test_like_refuses_minutes_where_the_study_stated_no_unit(read):
    with pytest.raises(DataError, match=r"'min'.*not known"):
        read("id,time (min),y / n,0,1", like=read("id,time,y / a,0,1"))


@pytest.mark.parametrize(
    ("rows", "doses"),
    [
        ("id,wt / n,60", []),
        ("id,time,amt,wt / n,0,5,60", [5]),
        ("id,time,amt,y,wt / n,0,5,.,60", [5]),
    ],
)
def test_subjects_with_no_values_need_outputs_or_like(read, rows, doses):
    before = read("id,time,amt,y,wt / a,0,5,,70 / a,1,,2,70", covariates="wt")
    for data in (read(rows, like=before), read(rows, outputs="y", covariates="wt")):
        assert (data.subjects, data.outputs, len(data.observations.time)) == (("n",), ("y",), 0)
        assert (data.doses.amount.tolist(), data.covariates["wt"].tolist()) == (doses, [60])
    with pytest.raises(DataError, match=r"outputs=|time="):
        read(rows, covariates="wt")
