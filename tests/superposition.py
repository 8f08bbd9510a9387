"""Dosing histories of linear compartments, solved as sums of the responses to single doses.

A steady state is a long history of them. Compartment 1 leaves rates and durations to the model,
2 follows NONMEM's rule for infusions and depends on food, and 3 has a lag and a bioavailability.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import exprel

import megpode_ppl as mp

LAG, FRACTION, DURATION, RATE, VOLUME = 0.83, 0.7, 2.5, 60.0, 20.0
FED_FRACTION, FED_LAG = {0: 0.6, 1: 1.3}, {0: 0.0, 1: 1.37}
ROUTES = {
    1: mp.Route("central", rate=RATE, duration=DURATION),
    2: mp.Route(
        "peripheral",
        bioavailability=lambda p: jnp.where(p.FED > 0, FED_FRACTION[1], FED_FRACTION[0]),
        lag=lambda p: FED_LAG[1] * p.FED,
        rate=RATE,
        duration=DURATION,
        bioavailability_scales="duration",
    ),
    3: mp.Route("depot", bioavailability=FRACTION, lag=LAG),
}


def dose(time, **columns):
    return [{"TIME": time, "EVID": 1, "AMT": 100.0, "CMT": 1} | columns]


def seen(*times, **columns):
    return [{"TIME": time, "EVID": 0} | columns for time in times]


def response(matrix, row, age):
    """The central amount at these times after one dose, or after an endless infusion stopped."""
    rates, vectors = map(np.real, np.linalg.eig(matrix))
    weights = vectors[0] * np.linalg.inv(vectors)[:, row["CMT"] - 1]
    fed, code = row.get("FED", 0), row.get("RATE", 0)
    share, lag = {1: (1, 0), 2: (FED_FRACTION[fed], FED_LAG[fed]), 3: (FRACTION, LAG)}[row["CMT"]]
    rate, keeps_rate = RATE if code == -1 else code, row["CMT"] == 2
    if not row["AMT"]:
        return np.sum(weights * np.exp(rates * age) / -rates) * rate * (1 if keeps_rate else share)
    weights, age = weights * share * row["AMT"], (age - lag)[age >= lag, None]
    if not code:
        return np.sum(weights * np.exp(rates * age))
    length = DURATION if code == -2 else row["AMT"] / rate * (share if keeps_rate else 1)
    ran = np.minimum(age, length)
    return np.sum(weights * np.exp(rates * (age - ran)) * exprel(rates * ran) * ran / length)


def solved(matrix, rows):
    """The rows with their DV. A sample marked `trough` is read just before the next row's dose."""
    given = []
    for index, row in enumerate(rows):
        if row["EVID"] >= 3 or row.get("SS") == 1:
            given = []
        if "AMT" in row:
            repeats = np.arange(-1000 * bool(row.get("SS") and row["AMT"]), row.get("ADDL", 0) + 1)
            given.append((row, row["TIME"] + row.get("II", 0) * repeats))
        if row.get("trough"):
            ahead = rows[index + 1]
            history = ahead["TIME"] - ahead["II"] * np.arange(1, 1001)
            given = given * (ahead["SS"] == 2) + [(ahead, history)]
        amount = sum(response(matrix, each, row["TIME"] - times) for each, times in given)
        given = given[:-1] if row.get("trough") else given
        yield {"FED": 0} | row | ({"DV": amount / VOLUME} if row["EVID"] == 0 else {})


def study(matrix, scenarios):
    rows = [row | {"ID": name} for name in scenarios for row in solved(matrix, scenarios[name])]
    return mp.read_data(pd.DataFrame(rows).drop(columns="trough", errors="ignore"), inputs="FED")
