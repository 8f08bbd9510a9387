"""Each ADVAN, and each way to dose, against matrix exponentials and closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm
from streams import TIMES, fitted, translated, with_code

from megpode_ppl.nonmem.estimates import Estimates, read_blocks
from megpode_ppl.nonmem.program import run_stream
from megpode_ppl.nonmem.records import split_records
from megpode_ppl.nonmem.table import read_table

TABLE = "1,0,100,.\n" + "".join(f"1,{t},.,1\n" for t in TIMES)
K, K12, K21, K13, K31, KA = 0.3, 0.5, 0.2, 0.15, 0.05, 1.1
TWO = np.array([[-K - K12, K21], [K12, -K21]])
THREE = np.array([[-K - K12 - K13, K21, K31], [K12, -K21, 0], [K13, 0, -K31]])
ALPHA, BETA = np.sort(-np.linalg.eigvals(TWO).real)[::-1].tolist()
ROOTS = "ALPHA={} BETA={} GAMMA={}".format(*np.sort(-np.linalg.eigvals(THREE).real)[::-1].tolist())


def oral(matrix):
    whole = np.pad(matrix, ((1, 0), (1, 0)))
    whole[:2, 0] = -KA, KA
    return whole


CASES = {
    "ADVAN1 TRANS1": (f"K={K}", [[-K]]),
    "ADVAN1 TRANS2": (f"CL={10 * K} V=10", [[-K]]),
    "ADVAN2,TRANS2": (f"CL={10 * K} V=10 KA={KA}", oral(np.array([[-K]]))),
    "ADVAN3": (f"K={K} K12={K12} K21={K21}", TWO),
    "ADVAN3 TRANS3": ("CL=3 V=10 Q=5 VSS=35", TWO),
    "ADVAN=3 TRANS=4": ("CL=3 V1=10 Q=5 V2=25", TWO),
    "ADVAN3 TRANS5": (f"ALPHA={ALPHA} BETA={BETA} AOB={(ALPHA - K21) / (K21 - BETA)}", TWO),
    "ADVAN3 TRANS6": (f"ALPHA={ALPHA} BETA={BETA} K21={K21}", TWO),
    "ADVAN4 TRANS4": (f"CL=3 V2=10 Q=5 V3=25 KA={KA}", oral(TWO)),
    "ADVAN11 TRANS4": ("CL=3 V1=10 Q2=5 V2=25 Q3=1.5 V3=30", THREE),
    "ADVAN11 TRANS6": (f"{ROOTS} K21={K21} K31={K31}", THREE),
    "ADVAN12 TRANS4": (f"CL=3 V2=10 Q3=5 V3=25 Q4=1.5 V4=30 KA={KA}", oral(THREE)),
    "ADVAN12 TRANS6": (f"{ROOTS} K32={K21} K42={K31} KA={KA}", oral(THREE)),
    "ADVAN5\n$MODEL COMP=(ONE DEFOBS) COMP=(TWO)": (f"K10={K} K1T2={K12} K21={K21}", TWO),
}


@pytest.mark.parametrize("routines", CASES)
def test_each_advan_has_its_linear_system(tmp_path, routines):
    code, matrix = CASES[routines]
    source = translated(
        tmp_path, with_code("\n".join(code.split()), routines=routines), TABLE
    ).source
    exec(source, names := {})
    states = list(names["rates"](Amounts({}), None))
    columns = [list(names["rates"](Amounts({name: 1.0}), None).values()) for name in states]
    np.testing.assert_allclose(np.transpose(columns), matrix, atol=1e-9)


class Amounts(dict):
    def __getattr__(self, name):
        return self.get(name, 0.0)


def predicted(folder, stream, table, times=TIMES):
    return fitted(folder, stream, table).predict(times, draws=2)["mean"].values[0, :, 0]


def test_a_lag_a_bioavailability_and_a_scale(tmp_path):
    code = f"K={K}\nKA={KA}\nALAG1=0.7\nF1=0.6\nS2=12"
    found = predicted(tmp_path, with_code(code, routines="ADVAN2"), TABLE)
    truth = [60 / 12 * expm(oral(np.array([[-K]])) * max(t - 0.7, 0))[1, 0] for t in TIMES]
    np.testing.assert_allclose(found, truth, rtol=1e-4, atol=1e-9)


def test_an_item_that_changes_acts_on_the_step_up_to_its_record(tmp_path):
    stream = with_code("K=0.1*GFR", items="ID TIME AMT DV GFR")
    found = predicted(tmp_path, stream, "1,0,100,.,9\n1,2,.,1,1\n1,5,.,1,3\n", [2.0, 5.0])
    np.testing.assert_allclose(found, 100 * np.exp([-0.2, -0.2 - 0.9]), rtol=1e-4)


@pytest.mark.slow
def test_a_modelled_duration_and_an_initial_amount(tmp_path):
    des = "$MODEL COMP(BODY)\n$DES\nDADT(1) = -K*A(1)"
    stream = with_code(
        f"K={K}\nD1=4\nA_0(1)=7", "Y=A(1)+ERR(1)", "ADVAN13 TOL=6", "ID TIME AMT RATE DV", des
    )
    table = "1,0,100,-2,.\n1,2,.,.,1\n1,6,.,.,1\n2,3,100,-2,.\n2,5,.,.,1\n"
    found = fitted(tmp_path, stream, table).predict([2.0, 6.0], draws=2)["mean"].values[..., 0]
    infused = 25 / K * (1 - np.exp(-K * np.array([2, 4]))) * np.exp(-K * np.array([0, 2]))
    # The second subject's amounts begin at its own first record.
    np.testing.assert_allclose(found, [infused + 7 * np.exp(-K * np.array([2, 6]))] * 2, rtol=1e-4)


def test_the_time_of_the_last_dose_is_carried_from_record_to_record(tmp_path):
    stream = with_code("IF (AMT.GT.0) LAST=TIME\nK=0.1*(1+TIME-LAST)")
    translated(tmp_path, stream, "1,1,100,.\n1,3,.,1\n1,4,50,.\n1,9,.,1\n")
    records = split_records(stream)
    table = read_table(records, tmp_path)
    program = run_stream(records, table, Estimates([], [], read_blocks(records, "SIGMA")))
    rates = program.values(program.rates, **{"A(1)": 1.0})[0]
    np.testing.assert_allclose(rates, [-0.1, -0.3, -0.1, -0.6])
