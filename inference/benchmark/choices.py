"""How much the choices that the paper leaves open move its algorithm's error in gaps.

    python -m inference.benchmark.choices [NAME ...]

Each changes one choice, on the tuning seed. None is an option, so this reaches into the package.
"""

import argparse
from unittest import mock

import numpy as np
from scipy import stats

import megpode_ppl as mp
from megpode_ppl.design.formulation import PAPER
from megpode_ppl.design.scaling import Scaling, measure_scaling

from .methods import METHODS
from .runner import run_case
from .tasks import PAPER_SYSTEMS, TUNING_SEED, Case


def _in_own_units(data: mp.PopulationData) -> Scaling:
    found = measure_scaling(data)
    return found._replace(
        time_unit=np.asarray(1.0),
        span=found.span * found.time_unit,
        onset=found.onset * found.time_unit,
        outputs=found.outputs._replace(sd=np.ones_like(found.outputs.sd)),
    )


CHOICES = {
    "ours": mock.patch.object(mp.MeanField, "formulation", PAPER),
    "raw_units": mock.patch("megpode_ppl.design.study.measure_scaling", _in_own_units),
    "finer_grid": mock.patch.object(mp.MeanField, "formulation", PAPER._replace(steps=72)),
    "low_floor": mock.patch.object(mp.MeanField, "formulation", PAPER._replace(floor=0.2)),
    "high_noise": mock.patch.object(mp.MeanField, "formulation", PAPER._replace(noise=1.0)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CHOICES))
    for name in parser.parse_args().names:
        errors = []
        for system in PAPER_SYSTEMS:
            with CHOICES[name]:
                case = Case("mean_field", system, "gap", TUNING_SEED)
                scores = run_case(METHODS["mean_field"], case)[0].scores
            errors.append(scores.get("gap", {}).get("rmse", np.nan))
            print(f"{name}, {system}: RMSE {errors[-1]:.3f}", flush=True)
        print(f"{name}: geometric mean {stats.gmean(errors):.3f}", flush=True)


if __name__ == "__main__":
    main()
