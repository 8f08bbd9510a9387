"""Both methods beside NUTS, on small simulated studies.

    python inference/against_mcmc.py --systems lv --seeds 0

Each row compares one method's forecasts, or its shared field, with the chains: the root mean square
shift in posterior sds, and the median ratio of sds. R-hat and ESS are the worst over that row.
"""

import argparse
import time

import pandas as pd

import megpode_ppl as mp


def measure(system: str, seed: int, args: argparse.Namespace) -> pd.DataFrame:
    study = mp.simulate_study(system, seed=seed, subjects=args.subjects, samples=args.samples)
    data = mp.read_data(study.table)
    fits = {method: mp.fit(data, method=method) for method in ("joint", "mean_field")}
    started = time.perf_counter()
    settings = {"marginalize": not args.explicit, "max_seconds": args.max_seconds}
    results = {"joint": mp.validate(fits["joint"], **settings)}
    seconds = time.perf_counter() - started
    results["mean_field"] = mp.validate(fits["mean_field"], results["joint"].mcmc)
    print({method: result.verdict for method, result in results.items()})
    table = pd.concat({method: result.table for method, result in results.items()})
    table = table.drop(index="parameter", level="kind")
    return table.assign(divergences=results["joint"].divergences, nuts_seconds=seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=["lv"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--subjects", type=int, default=6)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--max-seconds", type=float, default=280)
    parser.add_argument("--explicit", action="store_true", help="sample the paths too")
    args = parser.parse_args()
    for system in args.systems:
        for seed in args.seeds:
            print(f"{system}, seed {seed}\n{measure(system, seed, args).round(2).to_string()}\n")


if __name__ == "__main__":
    main()
