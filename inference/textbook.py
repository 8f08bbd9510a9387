"""Forecast four of R's data sets with no equations.

    Rscript -e 'library(nlme); for (name in c("ChickWeight", "Soybean", "Orange", "Theoph"))
        write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)'
    python inference/textbook.py .

Each third of the subjects in turn loses the later half of its samples, as in `clinical.py`.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from clinical import error, forecasts

import megpode_ppl as mp

COLUMNS = {
    "ChickWeight": {"Chick": "id", "Time": "time", "weight": "y"},
    "Soybean": {"Plot": "id", "Time": "time", "weight": "y"},
    "Orange": {"Tree": "id", "age": "time", "circumference": "y"},
    "Theoph": {"Subject": "id", "Time": "time", "conc": "y", "Dose": "amt"},
}


def read(path: Path) -> mp.PopulationData:
    names = COLUMNS[path.stem]
    table = pd.read_csv(path, usecols=list(names)).rename(columns=names)
    if "amt" in table:
        doses = table.groupby("id", sort=False, as_index=False)["amt"].first().assign(time=0)
        table = pd.concat([doses, table.drop(columns="amt")], ignore_index=True)
    return mp.read_data(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", mp.FitWarning)
    for name in COLUMNS:
        data = read(folder / f"{name}.csv")
        rows = pd.concat(forecasts(data, fold)[1] for fold in range(3))
        rmse, last = (error(rows, column, logged=False) for column in ("mean", "last"))
        inside = rows["value"].between(rows["lower"], rows["upper"]).mean()
        print(f"{name}: RMSE {rmse:.3g}, last value {last:.3g}, coverage {inside:.2f}", flush=True)


if __name__ == "__main__":
    main()
