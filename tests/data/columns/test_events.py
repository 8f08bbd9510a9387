import numpy as np
import pytest

from megpode_ppl.data import DataError
from megpode_ppl.data.population import MODELLED_DURATION, MODELLED_RATE


def test_each_event_code(read):
    data = read(
        "ID,TIME,EVID,AMT,DV / 1,0,101,5,0 / 1,1,0,0,1 / 1,2,2,0,9 / 1,3,201,6,0 / 1,4,1,0,0"
    )
    assert data.observations.value.tolist() == [1]
    assert data.routes == ("1", "2")
    assert (data.doses.route.tolist(), data.doses.amount.tolist()) == ([0, 1], [5, 6])


def test_a_value_on_a_dose_row_counts_only_without_evid_or_mdv(read):
    plain = read("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,5,3 / 1,2,0,0")
    assert plain.observations.value.tolist() == [3, 0]
    assert plain.observations.order[0] < plain.doses.order[1]
    for flag, code in (("EVID", 1), ("MDV", 0)):
        data = read(f"ID,TIME,AMT,DV,{flag} / 1,1,5,3,{code} / 1,2,0,4,0")
        assert data.observations.value.tolist() == [4]
        assert "not counted" in data.warnings[0]


def test_mdv_hides_a_value_but_not_a_dose(read):
    data = read("ID,TIME,AMT,DV,MDV / 1,0,5,0,1 / 1,1,0,lost,1 / 1,2,0,4,0")
    assert (data.doses.amount.tolist(), data.observations.value.tolist()) == ([5], [4])


def test_dose_is_an_event_or_a_covariate_by_how_it_is_filled(read):
    assert read("id,time,dose,y / 1,0,5, / 1,1,,2").doses.amount.tolist() == [5]
    repeated = read("id,time,dose,y / 1,0,5,1 / 1,1,5,2 / 2,0,0,1 / 2,1,0,3")
    assert (len(repeated.doses.time), repeated.attributes["dose"].tolist()) == (0, [5, 0])
    beside = read("id,time,amt,dose,y / 1,0,350,5, / 1,1,,,2")
    assert (beside.doses.amount.tolist(), beside.attributes["dose"].tolist()) == ([350], [5])


def test_a_repeated_dose_column_with_a_gap_is_refused(read):
    rows = "id,time,dose,y / 1,0,5,1 / 1,1,5,2 / 1,2,,3 / 1,3,5,4"
    with pytest.raises(DataError, match=r"amount='dose'.*covariates="):
        read(rows)
    assert read(rows, amount="dose").doses.time.tolist() == [0, 1, 3]
    assert read(rows, covariates="dose").covariates["dose"].tolist() == [5]


@pytest.mark.parametrize(
    ("column", "cell", "duration"),
    [
        ("RATE", 25, 4),
        ("RATE", 0, 0),
        ("RATE", ".", 0),
        ("RATE", -1, MODELLED_RATE),
        ("RATE", -2, MODELLED_DURATION),
        ("DUR", 3, 3),
        ("TINF", 0.5, 0.5),
    ],
)
def test_infusions(read, column, cell, duration):
    data = read(f"ID,TIME,AMT,{column},DV / 1,0,100,{cell},. / 1,1,.,.,2")
    assert data.doses.duration.tolist() == [duration]


def test_repeats_are_written_out_and_only_the_first_is_at_steady_state(read):
    doses = read(
        "ID,TIME,AMT,ADDL,II,SS,DV / 1,10,5,2,12,1,. / 1,23,7,.,.,.,. / 1,40,.,.,.,.,2"
    ).doses
    assert doses.time.tolist() == [10, 22, 23, 34]
    assert doses.amount.tolist() == [5, 5, 7, 5]
    assert doses.interval.tolist() == [12, 0, 0, 0]


@pytest.mark.parametrize(("interval", "time"), [(12, 36), (0.1, 0.3), (0.7, 2.1), (0.333333, 1)])
def test_a_sample_at_the_time_of_a_repeat_is_a_trough(read, interval, time):
    data = read(f"ID,TIME,AMT,ADDL,II,DV / 1,0,5,3,{interval},. / 1,{time},.,.,.,2")
    assert data.doses.time[-1] == data.observations.time[0] == time
    assert data.observations.order[0] < data.doses.order[-1]


def test_file_order_puts_a_trough_before_a_dose_and_a_peak_after(read):
    data = read("id,time,amt,y / 1,4,,1 / 2,4,,0 / 1,4,5, / 1,4,,9")
    trough, peak, _ = data.observations.order
    assert trough < data.doses.order[0] < peak


@pytest.mark.parametrize("column", ["CMT", "ADM"])
def test_routes_may_be_named(read, column):
    data = read(f"id,time,amt,{column},y / 1,0,5,vein, / 1,1,6,gut, / 1,2,,,3")
    assert (data.routes, data.doses.route.tolist()) == (("gut", "vein"), [1, 0])


def test_time_restarts_after_a_reset_without_merging(read):
    data = read(
        "ID,TIME,EVID,AMT,SS,II,DV / 1,0,4,5,0,0,. / 1,8,0,.,.,.,1 / 2,0,0,.,.,.,7"
        " / 1,0,4,6,1,12,. / 1,2,0,.,.,.,2 / 1,5,3,.,.,.,. / 1,6,0,.,.,.,3"
    )
    assert data.observations.occasion.tolist() == [0, 1, 2, 0]
    assert data.observations.value.tolist() == [1, 2, 3, 7]
    assert (data.doses.occasion.tolist(), data.doses.interval.tolist()) == ([0, 1], [0, 12])
    np.testing.assert_array_equal(data.occasions, [[0, 0, 0, 1], [0, 1, 2, 0], [0, 0, 5, 0]])


def test_a_reset_cancels_the_repeats_still_to_come(read):
    data = read("ID,TIME,EVID,AMT,ADDL,II,DV / 1,0,1,5,9,10,. / 1,25,3,.,.,.,. / 1,30,0,.,.,.,1")
    assert data.doses.time.tolist() == [0, 10, 20]


@pytest.mark.parametrize("labels", [(1, 2), (9, 10), ("fed", "fasted")])
@pytest.mark.parametrize(("start", "occasions"), [(0, [0, 0, 1, 1]), (8, [0, 0, 0, 0])])
def test_occ_begins_a_path_only_where_time_restarts(read, labels, start, occasions):
    one, two = labels
    data = read(f"id,occ,time,y / 1,{one},1,1 / 1,{one},8,2 / 1,{two},{start},3 / 1,{two},9,4")
    assert data.observations.occasion.tolist() == occasions
    assert data.observations.value.tolist() == [1, 2, 3, 4]


def test_time_that_runs_backward_unmarked_is_sorted_with_a_warning(read):
    data = read("id,time,amt,y / 1,0,5, / 1,8,,1 / 1,1,5, / 1,2,,2")
    assert data.observations.time.tolist() == [2, 8]
    assert data.warnings[0].startswith("Row 4, column 'time', subject '1': time runs backward")


def test_a_clock_that_restarts_unmarked_does_not_double_the_dose(read):
    with pytest.raises(DataError, match=r"Row 4.*earlier dose.*OCC"):
        read("id,time,amt,y / 1,0,5, / 1,8,,1 / 1,0,5, / 1,2,,2")


def test_a_table_may_be_listed_backward(read):
    assert read("id,time,y / 1,8,1 / 1,4,2 / 1,0,3").observations.value.tolist() == [3, 2, 1]


def test_ss_3_is_a_steady_state(read, assert_same_records):
    rows = "ID,TIME,AMT,SS,II,DV / 1,0,5,{},12,. / 1,2,.,.,.,4"
    assert_same_records(read(rows.format(3)), read(rows.format(1)))


@pytest.mark.parametrize(("code", "rate"), [(10201, 20), (20201, 0)])
def test_rxode2_s_pairs_of_rows_are_infusions(read, code, rate):
    rows = "ID,TIME,EVID,AMT,DV / 1,0,{0},20,. / 1,1,0,.,4 / 1,3,{0},-20,. / 1,6,{0},20,."
    data = read(rows.format(code) + f" / 1,8,{code},-20,. / 2,0,101,7,.")
    doses = data.doses
    assert (doses.time.tolist(), doses.amount.tolist()) == ([0, 6, 0], [60, 40, 7])
    assert (doses.duration.tolist(), doses.rate.tolist()) == ([3, 2, 0], [rate, rate, 0])
    assert [data.routes[route] for route in doses.route] == ["2", "2", "1"]
    with pytest.raises(DataError, match=r"Row 5.*rxode2's code of an infusion"):
        read(rows.format(code))


@pytest.mark.parametrize(
    "rows",
    [
        "id,time,cured / 1,0,no / 1,1,yes / 2,0,No / 2,1,YES",
        "id,time,dv / 1,0,FALSE / 1,1,TRUE / 2,0,N / 2,1,1",
    ],
)
def test_yes_and_no_are_one_and_zero(read, rows):
    assert read(rows).observations.value.tolist() == [0, 1, 0, 1]


def test_no_among_measurements_is_not_zero(read):
    rows = "id,time,dvid,dv / 1,0,cp,2.5 / 1,0,cured,no / 1,1,cured,yes / 1,1,cp,{}"
    assert read(rows.format(4)).observations.value.tolist() == [2.5, 0, 1, 4]
    with pytest.raises(DataError, match=r"Row 5.*'no' is not a number"):
        read(rows.format("no"))


def test_a_row_earlier_than_its_reset_is_refused(read):
    with pytest.raises(DataError, match=r"Row 4.*earlier than the reset"):
        read("ID,TIME,EVID,AMT,DV / 1,0,1,5,. / 1,48,4,5,. / 1,1,0,.,2")


@pytest.mark.parametrize(
    ("changes", "column"),
    [
        ({"EVID": 5}, "EVID"),
        ({"EVID": 10101}, "EVID"),
        ({"EVID": 1.5}, "EVID"),
        ({"EVID": 101, "RATE": 2}, "EVID"),
        ({"EVID": 201}, "CMT"),
        ({"EVID": 0}, "AMT"),
        ({"AMT": -5}, "AMT"),
        ({"AMT": "."}, "AMT"),
        ({"MDV": 2}, "MDV"),
        ({"RATE": -3}, "RATE"),
        ({"RATE": 2, "AMT": 0}, "RATE"),
        ({"RATE": 5, "DUR": 2}, "DUR"),
        ({"DUR": -1}, "DUR"),
        ({"SS": 4, "II": 12}, "SS"),
        ({"SS": 1}, "SS"),
        ({"SS": 1, "AMT": 0, "RATE": -2}, "RATE"),
        ({"SS": 1, "AMT": 0, "RATE": 2, "ADDL": 1}, "ADDL"),
        ({"ADDL": 2}, "ADDL"),
        ({"ADDL": 1.5, "II": 12}, "ADDL"),
        ({"ADDL": -1, "II": 12}, "ADDL"),
        ({"II": -12}, "II"),
        ({"CMT": 1.5}, "CMT"),
        ({"CMT": -2, "EVID": 2, "AMT": 0}, "CMT"),
    ],
)
def test_what_is_not_supported_is_refused_by_row(read, changes, column):
    row = {"EVID": 1, "AMT": 5, "CMT": 1} | dict.fromkeys(["MDV", "RATE", "DUR", "SS", "II"], 0)
    row = row | {"ADDL": 0} | changes
    cells = ",".join(map(str, row.values()))
    with pytest.raises(DataError, match=f"Row 2, column '{column}', subject 'a'"):
        read(f"ID,TIME,DV,{','.join(row)} / a,0,0,{cells} / a,1,2,0,0,2,0,0,0,0,0,0")
