"""The verdict of `megpode validate` on small simulated studies, and how long it takes.

    python inference/against_mcmc.py --seeds 0 1 2 --systems lv

For the shared field and for forecasts, each row has the root mean square shift in posterior sds,
and the median ratio of the fit's sd to the chains'.
"""

import argparse
import time

import pandas as pd

import megpode_ppl as mp


def measure(system: str, seed: int, args: argparse.Namespace) -> dict:
    study = mp.simulate_study(system, seed=seed, subjects=args.subjects, samples=args.samples)
    fit = mp.fit(mp.read_data(study.table), method=args.method, progress_bar=False)
    started = time.perf_counter()
    settings = {"marginalize": not args.explicit, "hyperparameters": not args.hold_scales}
    result = mp.validate(fit, progress_bar=False, max_seconds=args.max_seconds, **settings)
    row = {"verdict": result.verdict, "seconds": time.perf_counter() - started}
    figures = result.table.loc[["field", "forecast"], ["rms_shift", "sd_ratio"]].stack()
    return row | {" ".join(key): value for key, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=["lv"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10))
    parser.add_argument("--subjects", type=int, default=6)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--method", default="joint")
    parser.add_argument("--max-seconds", type=float, default=280)
    parser.add_argument("--explicit", action="store_true", help="sample the paths too")
    parser.add_argument("--hold-scales", action="store_true", help="of the field's prior")
    args = parser.parse_args()
    rows = {}
    for key in ((system, seed) for system in args.systems for seed in args.seeds):
        rows[key] = measure(*key, args)
        print(*key, rows[key]["verdict"], f"{rows[key]['seconds']:.0f} s", flush=True)
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    main()
