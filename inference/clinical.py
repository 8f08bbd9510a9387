"""Forecast every study in a folder with no equations, beside the last value carried forward.

    python inference/clinical.py FOLDER --log remifentanil bili

Each CSV file is a study. Every third subject loses the later half of each output's samples, which
are forecast by a fit to the rest. `--log` names the studies or outputs whose error is that of logs.
A study is sound if its fit converged, every mean is inside its interval, nothing is negative that
was never measured so, and the 95% intervals hold four in five values.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import megpode_ppl as mp
from megpode_ppl.data.population import take


def forecasts(data: mp.PopulationData, fold: int = 0) -> tuple[mp.Fit, pd.DataFrame, float]:
    seen = data.observations
    rows = pd.DataFrame(seen._asdict()).rename(columns={"lower": "least", "upper": "most"})
    series = rows.groupby(["subject", "output"])["value"]
    hidden = (2 * series.cumcount() >= series.transform("size")) & (rows["subject"] % 3 == fold)
    rows["last"] = rows["value"].mask(hidden).groupby([rows["subject"], rows["output"]]).ffill()
    started = time.process_time()
    fit = mp.fit(replace(data, observations=take(seen, ~hidden.to_numpy())), progress_bar=False)
    seconds, rows = time.process_time() - started, rows[hidden]
    times, moment = np.unique(rows["time"], return_inverse=True)
    band = fit.predict(times)
    cells = (rows["subject"], moment, rows["output"])
    ends = {name: band[name].to_numpy()[cells] for name in ("mean", "lower", "upper")}
    return fit, rows.assign(**ends), seconds


def error(rows: pd.DataFrame, column: str, *, logged: bool) -> float:
    """A forecast inside a censored value's interval is right about it."""
    ours, truth = rows[column], rows[column].clip(rows["least"], rows["most"])
    if logged:
        ours, truth = np.log(ours.clip(lower=truth.min() / 10)), np.log(truth)
    return float(np.sqrt(np.mean((ours - truth) ** 2)))


def scores(path: Path, logged: set[str]) -> list[dict]:
    data = mp.read_data(path)
    fit, every, seconds = forecasts(data)
    found = []
    for index, rows in every.groupby("output"):
        name = data.outputs[index]
        log = bool(logged & {name, path.stem})
        coverage = ((rows["lower"] <= rows["most"]) & (rows["least"] <= rows["upper"])).mean()
        possible = (rows["lower"] >= 0).all() or (data.observations.value < 0).any()
        inside = rows["mean"].between(rows["lower"], rows["upper"]).all()
        found.append(
            {
                "study": path.stem,
                "output": f"log {name}" if log else name,
                "error": error(rows, "mean", logged=log),
                "last value": error(rows, "last", logged=log),
                "coverage": coverage,
                "sound": fit.converged and possible and inside and coverage >= 0.8,
                "CPU s": round(seconds),
                "model": fit.notes[0].partition("chose: ")[2] or fit.candidates[0][0],
            }
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--log", nargs="*", default=[], metavar="NAME")
    args = parser.parse_args()
    paths = sorted(args.folder.glob("*.csv"))
    if not paths:
        parser.error(f"{args.folder} holds no CSV file")
    warnings.simplefilter("ignore", mp.FitWarning)
    table = pd.DataFrame([row for path in paths for row in scores(path, set(args.log))])
    print(table.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
