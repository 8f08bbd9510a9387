"""From a new process to a saved fit, beside nlmixr2's FOCEi on the same table.

    python inference/first_answer.py FOLDER --rscript "micromamba run -n r Rscript"

FOLDER holds Oral_1CPT.csv and Oral_2CPTMM.csv, from R's nlmixr2data package, of which the rows of
the first dose are used. Our process reads, fits, summarises, predicts and saves. It runs *cold*,
compiling the engine, and *again* without the first subject. nlmixr2 is told the equations in every
case, and on theophylline we are not. Without --rscript, only our times are given.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import megpode_ppl as mp

THEOPHYLLINE = Path(mp.__file__).parent / "data/examples/bundled/theophylline.csv"


class Case(NamedTuple):
    """`guesses` are the priors' medians for us, and the starting values for nlmixr2."""

    guesses: dict[str, float]
    equations: str
    error: str


_ONE = "d/dt(central) <- ka * depot - CL * cp"
_TWO = """d/dt(central) <- ka * depot - Vmax * cp / (Km + cp) - Q2 * (cp - other / V2)
    d/dt(other) <- Q2 * (cp - other / V2)"""
CASES = {
    "Oral_1CPT": Case({"V": 90, "CL": 5, "ka": 1.2}, _ONE, "prop"),
    "Oral_2CPTMM": Case(
        {"V": 90, "Vmax": 1100, "Km": 330, "Q2": 5, "V2": 60, "ka": 1.2}, _TWO, "prop"
    ),
    "theophylline": Case({"V": 90, "CL": 5, "ka": 1.2}, _ONE, "add"),
}


def equations(guesses: dict[str, float]) -> Callable:
    import numpyro.distributions as dist

    def model(data: mp.PopulationData) -> None:
        drug = mp.compartments(
            "pk",
            data,
            pools=1 + ("Q2" in guesses),
            absorption="first_order",
            elimination="saturable" if "Km" in guesses else "linear",
            priors={name: dist.LogNormal(np.log(value), 2) for name, value in guesses.items()},
            correlated=False,
        )
        measured = {"output": drug.concentration, "params": drug.params}
        mp.observe("y", drug.path(data), data, **measured, error="proportional")

    return model


def answer(name: str, table: str) -> int:
    model = None if name == "theophylline" else equations(CASES[name].guesses)
    fit = mp.fit(table, model, progress_bar=False)
    fit.summary()
    fit.predict([1, 12, 36])
    fit.save("fit.nc")
    return int(not fit.converged)


def r_script(case: Case) -> str:
    starts = (f"log_{n} <- log({value}); eta_{n} ~ 0.15" for n, value in case.guesses.items())
    values = (f"{n} <- exp(log_{n} + eta_{n})" for n in case.guesses)
    return f"""model <- function() {{
  ini({{ {"; ".join(starts)}; noise <- 0.3 }})
  model({{ {"; ".join(values)}
    cp <- central / V
    d/dt(depot) <- -ka * depot
    {case.equations}
    cp ~ {case.error}(noise) }})
}}
library(nlmixr2)
nlmixr2(model, read.csv("all.csv"), est = "focei", control = list(print = 0))$objf
"""


def rows_of(name: str, folder: Path) -> pd.DataFrame:
    if name == "theophylline":
        rows = pd.read_csv(THEOPHYLLINE, skiprows=2, names=["ID", "TIME", "AMT", "DV", "WT"])
        return rows.drop(columns="WT").assign(EVID=1 * rows["AMT"].notna()).fillna(0)
    return pd.read_csv(folder / f"{name}.csv").query("SD == 1").drop(columns="SD")


def seconds(command: list[str], folder: str) -> float:
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    started = time.perf_counter()
    subprocess.run(
        command, cwd=folder, env=env | {"NUMBA_CACHE_DIR": folder}, check=True, capture_output=True
    )
    return time.perf_counter() - started


def main() -> int:
    if sys.argv[1:2] == ["--answer"]:
        return answer(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rscript", help="a command that runs an R script, with nlmixr2")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    for name in args.cases:
        rows = rows_of(name, args.folder)
        with tempfile.TemporaryDirectory() as folder:
            rows.to_csv(f"{folder}/all.csv", index=False)
            rows[rows["ID"] != rows["ID"].iloc[0]].to_csv(f"{folder}/fewer.csv", index=False)
            ours = [sys.executable, os.path.abspath(__file__), "--answer", name]
            cold, again = (seconds([*ours, table], folder) for table in ("all.csv", "fewer.csv"))
            line = f"{name}: cold {cold:.0f} s, again {again:.1f} s"
            if args.rscript:
                Path(folder, "peer.R").write_text(r_script(CASES[name]))
                peer = seconds([*shlex.split(args.rscript), "peer.R"], folder)
                line += f", nlmixr2 {peer:.0f} s ({peer / cold:.2f} and {peer / again:.2f} times)"
        print(line, flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
