"""Small control streams of our own, and what their models predict."""

import warnings

import numpy as np

import megpode_ppl as mp
from megpode_ppl.nonmem.reader import translate

TIMES = [0.5, 1.0, 2.0, 5.0, 9.0]
ONE_POOL = """$PROBLEM one pool
$INPUT ID TIME AMT DV WT
$DATA table.csv IGNORE=@
$SUBROUTINES ADVAN1 TRANS2
$PK
CL = THETA(1) * (WT/70)**0.75 * EXP(ETA(1))
V = THETA(2)
S1 = V
$ERROR
Y = F * (1 + EPS(1))
$THETA (0, 3) ; clearance
$THETA (0, 20) ; volume
$OMEGA 0.09 ; between
$SIGMA 0.01
$ESTIMATION METHOD=1 INTERACTION
$TABLE ID TIME FILE=out
"""


def one_pool_table(subjects=12, seed=0):
    rng, rows = np.random.default_rng(seed), ["ID,TIME,AMT,DV,WT"]
    for k, weight in enumerate(rng.uniform(50, 95, subjects).round(), 1):
        clearance = 4 * (weight / 70) ** 0.75 * rng.lognormal(0, 0.3)
        values = 100 / 30 * np.exp(-clearance / 30 * np.array(TIMES)) * rng.normal(1, 0.1, 5)
        rows.append(f"{k},0,100,.,{weight}")
        rows += [f"{k},{t},.,{y:.5g},{weight}" for t, y in zip(TIMES, values, strict=True)]
    return "\n".join(rows) + "\n"


def saved(folder, stream=ONE_POOL, table=None):
    (folder / "table.csv").write_bytes((one_pool_table() if table is None else table).encode())
    (folder / "run.ctl").write_bytes(stream.encode())
    return folder / "run.ctl"


def translated(folder, stream=ONE_POOL, table=None):
    return translate(saved(folder, stream, table))


def fitted(folder, stream=ONE_POOL, table=None, **options):
    with warnings.catch_warnings(action="ignore", category=mp.FitWarning):
        return mp.fit(*mp.read_nonmem(saved(folder, stream, table), **options), progress_bar=False)


def objective(fit):
    return mp.compare({"ours": fit})["ofv"].item()


def with_code(pk, error="Y = F + EPS(1)", routines="ADVAN1", items="ID TIME AMT DV", more=""):
    """With nothing to estimate."""
    head = f"$PROB\n$INPUT {items}\n$DATA table.csv IGNORE=@\n$SUBR {routines}\n{more}\n"
    return f"{head}$PK\n{pk}\n$ERROR\n{error}\n$SIGMA 1 FIX\n"
