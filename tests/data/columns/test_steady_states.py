import numpy as np
import pytest

from megpode_ppl.data import read_schedule

HEADER = "ID,TIME,AMT,RATE,SS,II,ADDL,DV"


def doses_of(read, rows):
    return read(f"{HEADER} / {rows} / 1,99,.,.,.,.,.,2").doses


def test_a_rate_is_kept_beside_the_duration_that_it_gives(read):
    doses = doses_of(read, "1,0,60,20,0,0,0,. / 1,5,60,-1,0,0,0,. / 1,9,60,0,0,0,0,.")
    assert (doses.rate.tolist(), doses.duration.tolist()) == ([20, 0, 0], [3, -1, 0])


def test_ss_2_adds_and_cancels_nothing(read):
    doses = doses_of(read, "1,0,10,0,1,24,1,. / 1,12,20,0,2,24,1,.")
    assert doses.time.tolist() == [0, 12, 24, 36]
    assert (doses.added.tolist(), doses.interval.tolist()) == ([0, 1, 0, 0], [24, 24, 0, 0])


def test_ss_1_cancels_the_repeats_of_earlier_rows_only(read):
    doses = doses_of(read, "1,0,10,0,0,8,9,. / 2,0,7,0,0,20,1,. / 1,16,20,0,1,6,1,.")
    assert doses.time.tolist() == [0, 8, 16, 22, 0, 20]
    assert doses.amount.tolist() == [10, 10, 20, 20, 7, 7]


@pytest.mark.parametrize(("amount", "rate", "code"), [(0, 4, 1), (".", 4, 2), (0, -1, 1)])
def test_an_endless_infusion(read, amount, rate, code):
    doses = doses_of(read, f"1,3,{amount},{rate},{code},0,0,.")
    assert np.ravel(doses[5:]).tolist() == [0, 0, np.inf, rate, code - 1]


@pytest.mark.parametrize(
    ("rate", "duration"), [(8.3333, 12), (8.33, 12), (8.334, 12), (8.32, 100 / 8.32), (5, 20)]
)
def test_an_infusion_fills_its_interval_if_only_rounding_says_otherwise(read, rate, duration):
    doses = doses_of(read, f"1,0,100,{rate},1,12,0,.")
    assert doses.duration.tolist() == [duration]
    assert doses.rate * doses.duration == pytest.approx(100)


def test_a_schedule_keeps_its_rows_of_no_drug():
    rows = {"id": ["a", "b"], "time": [24, 0], "amt": [0, 5], "cmt": [None, 2], "dur": 1}
    doses = read_schedule(rows, ["a", "b"], ["1", "2"])
    assert (doses.time.tolist(), doses.amount.tolist()) == ([24, 0], [0, 5])
    assert (doses.route.tolist(), doses.duration.tolist()) == ([0, 1], [0, 1])


@pytest.mark.parametrize("code", [1, 2])
def test_two_steady_states_at_one_time_are_questioned_unless_they_add(read, code):
    data = read(f"{HEADER} / 1,0,10,0,1,24,0,. / 1,0,20,0,{code},24,0,. / 1,5,.,.,.,.,.,2")
    assert data.doses.added.tolist() == [0, code - 1]
    assert ["Row 3" in w and "SS 2" in w for w in data.warnings] == [True] * (code == 1)
