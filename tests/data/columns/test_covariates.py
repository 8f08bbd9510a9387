import pandas as pd
import pytest

from megpode_ppl.data import DataError, read_data

STUDY = "id,time,y,wt,sex,diet,age / a,0,1,,F,2, / a,1,2,70,F,2, / b,0,3,80,M,1,30 / b,1,4,,,1,30"


def test_static_columns_are_covariates_only_when_asked_for(read):
    data = read(STUDY, covariates=["WT"], categorical="diet")
    assert {name: values.tolist() for name, values in data.covariates.items()} == {
        "wt": [70, 80],
        "diet": ["2", "1"],
    }
    assert list(data.attributes) == ["sex"]
    assert data.select(["b"]).attributes["sex"].tolist() == ["M"]
    assert data.roles["age"] == "ignored: lacks a usable value for some subject"
    assert "column 'age', subject 'a'" in data.origin.faults["age"]


def test_text_and_pandas_categories_are_categorical():
    frame = pd.DataFrame({"id": [1, 2], "time": 0, "y": [1, 2], "arm": ["None", "high"]})
    data = read_data(frame.assign(site=pd.Categorical([3, 4])), covariates=["arm", "site"])
    assert data.covariates["arm"].tolist() == ["None", "high"]
    assert data.covariates["site"].tolist() == ["3", "4"]


@pytest.mark.parametrize("option", ["covariates", "categorical", "inputs"])
def test_a_covariate_missing_for_one_subject_is_refused(read, option):
    with pytest.raises(DataError, match="Row 2, column 'age', subject 'a'"):
        read(STUDY, **{option: "age"})


def test_a_category_may_not_change(read):
    with pytest.raises(DataError, match="Row 3, column 'arm', subject 'a': 'B'"):
        read("id,time,y,arm / a,0,1,A / a,1,2,B", covariates="arm")


@pytest.mark.parametrize("option", ["covariates", "inputs"])
def test_inputs_are_carried_and_stored_where_they_change(read, option):
    data = read(
        "id,occ,time,y,u / a,1,0,1, / a,1,1,2,5 / a,1,2,3,5 / a,1,3,4,6 / a,1,4,5,"
        " / a,2,0,1, / a,2,1,1,7 / a,3,0,1, / b,1,2,1,7",
        **{option: "u"},
    )
    assert (data.input_names, data.outputs, dict(data.covariates)) == (("u",), ("y",), {})
    assert data.inputs.occasion.tolist() == [0, 0, 1, 2, 0]
    assert data.inputs.time.tolist() == [0, 3, 0, 0, 2]
    assert data.inputs.value.tolist() == [[5], [6], [7], [7], [7]]
    assert data.inputs.order[1] < data.observations.order[3]


def with_column(cells):
    return " / ".join(["id,time,y,x", *(f"s{n},0,1,{c}" for n, c in enumerate(cells.split()))])


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ("61.5 70 ND 82", "'ND' is not a number"),
        ("61.5 ND ND ND 82", "'ND' is not a number"),
        ("61.5 70 >120 82", "'>120' is not a number"),
        ("61 70 -99 82", "missing=-99"),
        ("31 45 -1 62", "missing=-1"),
        ("1 2 -1 2", "missing=-1"),
        ("61 70 999 132", "missing=999"),
        ("M F m F", "'m' looks like the level 'M'"),
        ("poor normal Poor. poor", "looks like the level 'poor'"),
    ],
)
def test_a_faulty_covariate_is_refused_only_once_it_is_asked_for(read, cells, named):
    data = read(with_column(cells))
    assert not data.attributes and not data.warnings
    assert named in data.origin.faults["x"]
    with pytest.raises(DataError, match=named):
        read(with_column(cells), covariates="x")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("AA Aa aa", ["AA", "Aa", "aa"]), ("-1 1 1", [-1, 1, 1]), ("-1 0 1", [-1, 0, 1])],
)
def test_genotypes_and_contrasts_are_no_faults(read, cells, expected):
    assert read(with_column(cells), covariates="x").covariates["x"].tolist() == expected
