"""The time and the error rates of a whole analysis.

    python inference/analysis.py times pheno.dta   # bootstrap, covariate search, dose and report
    python inference/analysis.py coverage          # of the intervals of typical values
    python inference/analysis.py noise             # false selections among covariates of no effect

pheno.dta is the phenobarbital study of Grasela and Donn, as pharmpy ships it.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import megpode_ppl as mp

TRUTH, HOURS = {"CL": 5.0, "V": 30.0}, np.array([1.0, 4, 8, 12])
fit = partial(mp.fit, progress_bar=False)


def bolus(data: mp.PopulationData, guesses: tuple = (2, 50)) -> None:
    priors = dict(zip(TRUTH, map(mp.about, guesses), strict=True))
    p = mp.random_effects("pk", data, priors, correlated=False)
    path = mp.ode("x", data, lambda x, p: -p.CL / p.V * x, initial={"A": 0}, params=p, doses="A")
    mp.observe("y", path, data, output=lambda x, p: x.A / p.V, error="proportional")


def study(seed: int, subjects: int = 30) -> mp.PopulationData:
    """With five columns that explain nothing."""
    rng, tables = np.random.default_rng(seed), []
    for subject in range(subjects):
        clearance, volume = rng.lognormal(np.log(list(TRUTH.values())), [0.3, 0.2])
        level = 300 / volume * np.exp(-clearance / volume * HOURS) * rng.normal(1, 0.1, len(HOURS))
        rows = {"TIME": [0, *HOURS], "AMT": [300, *0 * HOURS], "DV": [np.nan, *level]}
        noise = {f"LUCK_{letter}": rng.lognormal(0, 0.3) for letter in "ABCDE"}
        tables.append(pd.DataFrame({"ID": subject, **rows, **noise}))
    return mp.read_data(pd.concat(tables, ignore_index=True))


def timed(words: str, work: Callable[[], Any]) -> Any:
    started = time.perf_counter()
    found = work()
    print(f"{words}: {time.perf_counter() - started:.1f} s", flush=True)
    return found


def times(args: argparse.Namespace) -> None:
    rows, rng = pd.read_csv(args.table, sep=r"\s+"), np.random.default_rng(0)
    luck = {f"LUCK_{k}": rng.lognormal(size=rows.ID.max() + 1)[rows.ID] for k in "ABC"}
    data, model = mp.read_data(rows.assign(**luck)), partial(bolus, guesses=(0.01, 2))
    base = timed("The base model", partial(fit, data, model))
    tried = {name: ["WGT", "APGR", *luck] for name in TRUTH}
    search = partial(mp.covariate_search, base, tried, progress_bar=False)
    found = timed("Two parameters and five covariates", search)
    final = found.fit
    replicates = timed("200 replicates", partial(final.bootstrap, 200, progress_bar=False))
    print(found.selected, f"{replicates['converged'].mean():.1%} converged")
    schedule = {"time": 400, "amt": 5, "ss": 1, "ii": 12}
    timed("A dose for each subject", partial(final.find_dose, 400, 412, schedule, trough=(20, 30)))
    with tempfile.TemporaryDirectory() as folder:
        report = partial(mp.diagnostics.write_report, final, Path(folder) / "report.html")
        timed("The report", partial(report, bootstrap=replicates, search=found))


def coverage(args: argparse.Namespace) -> None:
    tables = [fit(study(seed), bolus).parameters() for seed in range(args.studies or 200)]
    for name, true in TRUTH.items():
        held = np.mean([t.loc[name, "lower"] < true < t.loc[name, "upper"] for t in tables])
        print(f"{name}: {held:.1%} of {len(tables)} intervals hold the truth")


def noise(args: argparse.Namespace) -> None:
    tried, chosen = {name: [f"LUCK_{letter}" for letter in "ABCDE"] for name in TRUTH}, []
    for seed in range(args.studies or 40):
        found = mp.covariate_search(fit(study(seed), bolus), tried, level=0.05, progress_bar=False)
        chosen.append(len(found.selected) / 10)
    print(f"{np.mean(chosen):.1%} of {10 * len(chosen)} pairs were selected at the level of 5%")


def main() -> None:
    parts = {part.__name__: part for part in (times, coverage, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("table", nargs="?", type=Path)
    parser.add_argument("--studies", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mp.FitWarning)
    parts[args.part](args)


if __name__ == "__main__":
    main()
