import numpy as np
import pandas as pd
import pytest

from megpode_ppl.data import DataError, read_data


def test_wide_table_gives_one_record_per_filled_cell(read):
    data = read("Subject,TIME,S,I,R / a,0,9,1,0 / a,2,7,,1 / b,1,8,2,. / b,3,5,3,2")
    assert data.outputs == ("S", "I", "R")
    assert data.observations.subject.tolist() == [0] * 5 + [1] * 5
    assert data.observations.output.tolist() == [0, 1, 2, 0, 2, 0, 1, 0, 1, 2]
    assert data.observations.value.tolist() == [9, 1, 0, 7, 1, 8, 2, 5, 3, 2]
    assert data.occasions.time.tolist() == [0, 1]


@pytest.mark.parametrize(
    "outputs", ["x,y", "T,V", "C,c", "conc,effect", "rate,ss", "limit,duration", "v,w"]
)
def test_states_keep_names_that_have_a_role_elsewhere(read, outputs):
    data = read(f"{outputs},id,time / 1,2,a,0 / 3,5,a,1")
    assert data.outputs == tuple(outputs.split(","))
    assert data.observations.value.tolist() == [1, 2, 3, 5]


@pytest.mark.parametrize("header", ["DVID,DV", "ytype,Y", "analyte,value", "variable,conc"])
def test_long_table_names_outputs_by_label(read, header):
    data = read(f"id,time,{header} / a,0,m10,1 / a,0,m2,2 / a,1,m10,3")
    assert data.outputs == ("m2", "m10")
    assert data.observations.output.tolist() == [1, 0, 1]
    assert data.observations.value.tolist() == [1, 2, 3]


def test_outputs_chooses_columns_or_labels_in_its_own_order(read):
    wide = read("id,time,a,b,c / 1,0,1,2,3 / 1,1,4,5,6", outputs=["C", "a"])
    assert (wide.outputs, wide.observations.value.tolist()) == (("c", "a"), [3, 1, 6, 4])
    long = read("id,time,dvid,dv / 1,0,a,1 / 1,0,b,2 / 1,0,c,3", outputs=["c", "a"])
    assert (long.outputs, long.observations.output.tolist()) == (("c", "a"), [1, 0])
    assert long.observations.value.tolist() == [1, 3]


def test_compartments_name_outputs_only_when_several_are_observed(read):
    rows = "ID,TIME,AMT,CMT,DV / 1,0,5,1,0 / 1,1,0,2,4 / 1,2,0,{},6"
    assert read(rows.format(2)).outputs == ("DV",)
    assert read(rows.format("3.0")).outputs == ("2", "3")


def test_dose_rows_joined_to_a_frame_of_samples():
    doses = pd.DataFrame({"id": ["a", "b"], "time": 0.0, "amt": [4.0, 5.0]})
    samples = pd.DataFrame({"id": ["a", "a", "b"], "time": [0, 1, 2], "y": [0.0, 2.0, 3.0]})
    data = read_data(pd.concat([doses, samples]).sort_values("id", kind="stable"))
    assert (data.outputs, data.routes) == (("y",), ("1",))
    assert data.observations.value.tolist() == [0, 2, 3]
    assert data.doses.amount.tolist() == [4, 5]


def test_event_table_may_be_wide_but_passes_over_what_dose_rows_also_record(read):
    data = read("id,time,amt,parent,effect,crcl / 1,0,5,,,90 / 1,1,,2,7,80 / 1,2,,1,9,70")
    assert data.outputs == ("parent", "effect")
    assert data.roles["crcl"].startswith("ignored")
    assert "'crcl'" in data.warnings[0]


@pytest.mark.parametrize(
    ("rows", "options", "output"),
    [
        ("id,time,size / 1,0,3 / 1,1,3", {}, "size"),
        ("id,time,size / 1,0,3 / 2,1,3", {}, "size"),
        ("id,time,conc,wt / 1,0,3,70 / 2,1,3,80", {}, "conc"),
        ("id,time,size,wt / 1,0,3,70 / 2,1,3,80", {"outputs": "size"}, "size"),
    ],
)
def test_constant_outputs_and_single_samples_are_readable(read, rows, options, output):
    data = read(rows, **options)
    assert (data.outputs, data.observations.value.tolist()) == ((output,), [3, 3])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("tree,time,y / 1,0,1", "subject.*'tree', 'y'.*id="),
        ("id,age,y / 1,0,1", "time.*'age', 'y'.*time="),
        ("id,patient,time,y / 1,a,0,1 / 2,a,1,2", "'id', 'patient'.*id="),
        ("id,day,week,y / 1,7,1,1", "'day', 'week'.*time="),
        ("id,time,size,wt / 1,0,3,70 / 2,1,4,80", "'size', 'wt'.*outputs="),
        ("id,time,amt,p,q / 1,0,5,0,1 / 1,1,0,2,3", "'p', 'q'.*outputs="),
        ("id,time,dvid,p,q / 1,0,1,0,1 / 1,1,2,2,3", "'p', 'q'.*value="),
        ("id,time,y,y / 1,0,1,2", "More than one column is named 'y'"),
    ],
)
def test_ambiguity_lists_the_candidates(read, rows, message):
    with pytest.raises(DataError, match=message):
        read(rows)


def test_options_give_roles_to_unusual_names(read):
    data = read(
        "who,when,given,what,level,flag,ss / 1,0,5,,,,9 / 1,1,,p,2,1,9 / 1,2,,q,3,0,9",
        id="who",
        time="WHEN",
        amount="given",
        output_name="what",
        value="level",
        censoring="flag",
        ignore="ss",
    )
    assert (data.outputs, data.doses.amount.tolist()) == (("p", "q"), [5])
    assert data.observations.lower.tolist() == [-np.inf, 3]
    assert data.roles["ss"] == "ignored"


@pytest.mark.parametrize("option", ["id", "time", "outputs", "covariates", "inputs", "ignore"])
def test_a_misspelt_column_is_refused(read, option):
    with pytest.raises(DataError, match=r"(?=.*'conk')(?=.*'conc')"):
        read("id,time,conc / 1,0,1 / 1,1,2", **{option: "conk"})


def test_frames_of_any_dtype_and_index():
    frame = pd.DataFrame(
        {
            "id": [1.0, 1.0, 2.0],
            "time": pd.to_timedelta([1, 90, 30], unit="min"),
            "y": pd.array([1, None, 3], dtype="Int64"),
            "z": [1.234, "2.5", None],
        }
    )
    before = frame.copy()
    data = read_data(frame.set_index(["id", "time"]), outputs=["y", "z"])
    assert (data.subjects, data.units) == (("1", "2"), {"time": "hours"})
    assert data.observations.time == pytest.approx([1 / 60, 1 / 60, 1.5, 0.5])
    assert data.observations.value.tolist() == [1, 1.234, 2.5, 3]
    pd.testing.assert_frame_equal(frame, before)
