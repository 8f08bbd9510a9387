"""The worked models of counts, responses and events; and epidemics forecast with no equations."""

import argparse
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import megpode_ppl as mp

MODELS = Path(__file__).parents[1] / "models"
SITES = {
    "alcohol_problems": ["intercept", "slope"],
    "lung_survival": ["scale", "shape"],
    "liver_survival": ["association"],
    "exposure_response": ["CL", "intercept", "slope"],
    "occasions": ["CL.sd", "CL.occasion_sd", "V.occasion_sd"],
    "target_binding": ["VC", "K10", "K12", "K21", "VM", "KMC", "K03", "K30"],
    "toenail": ["intercept", "intercept.sd", "slope", "treated"],
}
DAYS, TOWNS, PEOPLE = np.arange(0.0, 61, 3), 24, 2000


def show(name: str, fit: mp.Fit, began: float) -> None:
    print(f"\n{name}: converged {fit.converged}, {time.process_time() - began:.0f} CPU s")
    print(fit.parameters().loc[SITES[name]].iloc[:, :3].round(4).to_string(), flush=True)


def studies(args: argparse.Namespace) -> None:
    for name in args.names or SITES:
        model, began = runpy.run_path(str(MODELS / f"{name}.py"))["model"], time.process_time()
        show(name, mp.fit(args.folder / f"{name}.csv", model, progress_bar=False), began)


def epidemic(rng: np.random.Generator) -> np.ndarray:
    """A Poisson count of those who are ill, of whom a third are seen."""
    spread, recovery, first = np.array([0.3, 0.1, 0.004]) * rng.lognormal(0, [0.12, 0.1, 0.4])

    def rates(_: float, x: np.ndarray) -> list[float]:
        return [-spread * x[0] * x[1], (spread * x[0] - recovery) * x[1]]

    ill = solve_ivp(rates, DAYS[[0, -1]], [1 - first, first], t_eval=DAYS, rtol=1e-8).y[1]
    return rng.poisson(PEOPLE * ill / 3)


def epidemics(args: argparse.Namespace) -> None:
    """Half of the towns are seen only until day 21, before their peaks, and then forecast."""
    for seed in args.seeds:
        rng = np.random.default_rng(seed)
        counts = np.array([epidemic(rng) for _ in range(TOWNS)])
        rows = {"id": np.repeat(range(TOWNS), len(DAYS)), "time": np.tile(DAYS, TOWNS)}
        table = pd.DataFrame(rows).assign(ill=counts.ravel())
        hidden = ((table["id"] % 2 == 0) & (table["time"] > 21)).to_numpy()
        fit = mp.fit(table[~hidden], progress_bar=False)
        found = fit.predict(DAYS).to_dataframe()[hidden].assign(ill=counts.ravel()[hidden])
        last = np.repeat(counts[:, 7], len(DAYS))[hidden]
        errors = [np.sqrt(np.mean((guess - found["ill"]) ** 2)) for guess in (found["mean"], last)]
        covered = found["ill"].between(found["lower"], found["upper"]).mean()
        print(f"seed {seed}: {fit.notes[0]}")
        print(
            "  RMSE {:.1f}, last value {:.1f}".format(*errors), f"covered {covered:.2f}", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    real = commands.add_parser("studies", help="fit the tables in a folder, named like the models")
    real.add_argument("folder", type=Path)
    real.add_argument("--names", nargs="+", choices=SITES)
    simulated = commands.add_parser("epidemics", help="forecast counts simulated from SIR")
    simulated.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    real.set_defaults(action=studies)
    simulated.set_defaults(action=epidemics)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mp.FitWarning)
    args.action(args)


if __name__ == "__main__":
    main()
