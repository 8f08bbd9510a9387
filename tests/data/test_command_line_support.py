import argparse
import inspect
import json

import pytest

from megpode_ppl.data import add_read_options, counts, describe, read_data, read_options

STUDY = "id,time,amt,addl,ii,y,wt / a,0,5,2,1,,70 / a,1,,,,<1,70 / a,4,,,,3,70 / b,0,,,,,80"


def parse(line):
    parser = argparse.ArgumentParser()
    add_read_options(parser)
    return parser.parse_args(line.split())


def test_flags_reach_every_option():
    assert set(vars(parse(""))) == set(inspect.signature(read_data).parameters) - {"source", "like"}
    assert read_options(parse("--id Tree --outputs a,b --output-name k --no-dayfirst")) == {
        "id": ["Tree"],
        "outputs": ["a", "b"],
        "output_name": "k",
        "dayfirst": False,
    }


@pytest.mark.parametrize(
    ("text", "limit"), [("2", 2), ("low", "low"), ("p=1,q=2", {"p": 1, "q": 2})]
)
def test_the_limit_flag_takes_each_form(text, limit):
    assert read_options(parse(f"--lloq {text}")) == {"lloq": limit}


def test_counts_include_censored_values_and_repeated_doses(read):
    found = json.loads(json.dumps(counts(read(STUDY))))
    assert [found[key] for key in ("subjects", "observations", "censored", "doses")] == [2, 2, 1, 3]
    assert (found["outputs"], found["roles"]["amt"]) == (["y"], "dose amount")


def test_the_description_has_counts_roles_and_warnings(read):
    lines = [" ".join(line.split()) for line in describe(read(STUDY)).splitlines()]
    assert lines[0] == "2 subjects, 2 observations, 3 doses"
    assert {"ii dosing interval", "y 2 values, from 1 to 3, 1 censored"} <= set(lines)
    assert lines[-1] == "Subjects with no usable value: 'b'."


def test_the_description_shows_the_first_dosed_subject_in_order(read):
    data = read(
        "ID,TIME,EVID,AMT,RATE,SS,II,ADDL,DV / p,1,0,.,.,.,.,.,9 / q,0,0,.,.,.,.,.,<0.5"
        " / q,0,1,60,20,0,8,3,. / q,30,0,.,.,.,.,.,4 / q,0,4,10,0,1,12,0,. / q,0,1,0,3,2,0,0,."
    )
    timeline = describe(data).split("\n\n")[-1]
    assert [" ".join(line.split()) for line in timeline.splitlines()] == [
        "Timeline of subject 'q'",
        "0 DV < 0.5",
        "0 dose of 60, infused over 3, and every 8 until 24 (4 doses)",
        "30 DV = 4",
        "occasion 2 begins",
        "0 dose of 10, at steady state every 12",
        "0 end of an endless infusion at rate 3, added to what is there",
    ]


def test_a_long_timeline_is_cut_short(read):
    rows = " / ".join(f"1,{time},{time}" for time in range(50))
    assert describe(read(f"id,time,y / {rows}")).endswith("19  y = 19\n      and 30 more")
