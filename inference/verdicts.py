"""How often the report passes a right model, and fails a wrong one.

    python inference/verdicts.py --studies 30

Each study has 30 subjects of 8 samples after one bolus, with a proportional error of 15%. The model
has one compartment. Each row gives the share of studies with any failed check, and then by check.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from simulated_doses import PRIORS, one_pool, simulate

import megpode_ppl as mp
from megpode_ppl.diagnostics.reports.verdict import findings, gather_evidence

TIMES = np.array([0.25, 0.5, 1.0, 2.0, 4.0, 6.0, 9.0, 12.0])
# The pools of the truth, and the model.
CASES = {
    "true model": (1, one_pool),
    "missing compartment": (2, one_pool),
    "additive error": (1, partial(one_pool, error="additive")),
}


def failures(case: str, seed: int) -> dict[str, bool]:
    (pools, model), truth = CASES[case], {name: prior[0] for name, prior in PRIORS.items()}
    data = simulate(np.random.default_rng(seed), truth, 30, TIMES, pools)[0]
    fit = mp.CoordinateAscent(model).run(seed, 80, data, progress_bar=False).fit
    failed = {each.check: not each.passed for each in findings(fit, gather_evidence(fit))}
    return {"any": any(failed.values()), **dict(sorted(failed.items()))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=100)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.studies)
    shares = {case: pd.DataFrame([failures(case, s) for s in seeds]).mean() for case in CASES}
    print(pd.DataFrame(shares).T.round(2).to_string())


if __name__ == "__main__":
    main()
