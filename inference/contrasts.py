"""How often a contrast's 95% interval holds the truth, in simulated trials of two arms."""

import argparse
import warnings

import numpy as np
import pandas as pd

import megpode_ppl as mp

WEEKS, SUBJECTS = np.array([0.0, 2, 4, 8, 12]), 32
# What the treatment adds to the fall by the last week, and how far its arm starts from the other.
EFFECTS = {"none": (0, 0), "small": (4, 0), "large": (12, 0), "at the start": (0, 10)}


def course(fall: np.ndarray | float, start: np.ndarray | float) -> np.ndarray:
    return start - fall * np.expm1(-WEEKS / 6) / np.expm1(-2)


def trial(seed: int, effect: float, offset: float) -> mp.PopulationData:
    """The difference of the arms' means in the last week has a standard error of 3.5."""
    rng, treated = np.random.default_rng(seed), np.arange(SUBJECTS)[:, None] % 2
    fall = rng.normal(5 + effect * treated, 5)
    score = course(fall, rng.normal(offset * treated, 8)) + rng.normal(0, 3, (SUBJECTS, len(WEEKS)))
    table = pd.DataFrame({"id": np.repeat(range(SUBJECTS), len(WEEKS)), "score": score.ravel()})
    table["time"] = np.tile(WEEKS, SUBJECTS)
    table["arm"] = np.where(table["id"] % 2, "treated", "control")
    return mp.read_data(table, covariates=["arm"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=15, help="for each effect")
    parser.add_argument("--first-seed", type=int, default=1000)
    args, rows = parser.parse_args(), []
    arms = [{"covariates": {"arm": arm}} for arm in ("treated", "control")]
    warnings.simplefilter("ignore", mp.FitWarning)
    for study in range(args.studies):
        for number, (name, (effect, offset)) in enumerate(EFFECTS.items()):
            data = trial(args.first_seed + len(EFFECTS) * study + number, effect, offset)
            found = mp.fit(data, progress_bar=False).contrast(WEEKS[-1:], *arms).squeeze()
            truth, low, high = course(effect, offset)[-1], found["lower"], found["upper"]
            row = {"effect": name, "truth": float(truth), "estimate": float(found["mean"])}
            row |= {"width": float(high - low), "covered": bool(low < truth < high)}
            rows.append(row | {"clear": bool(low * high > 0)})
            print(rows[-1], flush=True)
    print(pd.DataFrame(rows).groupby("effect", sort=False).mean().round(2).to_string())


if __name__ == "__main__":
    main()
