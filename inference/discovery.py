"""What the corrections and `fit.equations()` find, on studies whose equations are known.

    python inference/discovery.py                       # every part
    python inference/discovery.py terms --seeds 20 21   # one part, on other seeds
    python inference/discovery.py --real FOLDER         # with nimotuzumab.csv and mavoglurant.csv

`claims` fits right equations with "auto" GPs. `terms` starts from tables alone, and fits the model
that is written. `misspecified` gives FitzHugh-Nagumo's equations to a study that departs from them.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from simulated_doses import PRIORS, one_pool, simulate

import megpode_ppl as mp

TRUE_TERMS = {
    "lv": {"prey": {"prey", "prey * predator"}, "predator": {"predator", "prey * predator"}},
    "vdp": {"x1": {"x2"}, "x2": {"x1", "x2", "x1**2 * x2"}},
    "fhn": {"v": {"1", "v", "w", "v**3"}, "w": {"1", "v", "w"}},
}
fit = partial(mp.fit, progress_bar=False)


def claims(seeds: list[int]) -> None:
    truth, times = {name: prior[0] for name, prior in PRIORS.items()}, np.geomspace(0.25, 12, 8)
    model = partial(one_pool, gp="auto")
    for seed in seeds:
        data = simulate(np.random.default_rng(seed), truth, 16, times)[0]
        row = fit(data, model).corrections().iloc[0]
        print(f"seed {seed}: {row['correction']} ({row['log_bayes_factor']:.1f})", flush=True)


def scores(fitted: mp.Fit, study: mp.data.SimulatedStudy) -> tuple[float, float]:
    """Over the times beyond the data: the RMSE, and the coverage of new measurements."""
    later = study.times > fitted.data.observations.time.max()
    band, measured = fitted.predict(study.times[later]), study.measured[:, later]
    inside = (band["lower"] <= measured) & (measured <= band["upper"])
    return float(np.sqrt(((band["mean"] - study.truth[:, later]) ** 2).mean())), float(
        inside.mean()
    )


def terms(seeds: list[int]) -> None:
    for system, true in TRUE_TERMS.items():
        for seed in seeds:
            study, written = mp.simulate_study(system, seed=seed), {}
            found = (fitted := fit(mp.read_data(study.table))).equations()
            kept = found.terms.groupby("state")["term"].agg(set).to_dict()
            line = f"{system}, seed {seed}: {'the true terms' if kept == true else kept}"
            if not found.declined:
                exec(found.source(), written)
                errors = [scores(f, study)[0] for f in (fitted, fit(fitted.data, written["model"]))]
                line += "; RMSE {:.4f}, and written out {:.4f}".format(*errors)
            print(line, flush=True)


def neuron(data: mp.PopulationData, gp: str | None) -> None:
    def rates(x: np.ndarray, p: dict) -> list:
        v, w = x
        return [p["speed"] * (v - v**3 / 3 - p["c"] * w + p["i"]), p["d"] * v + p["a"] - p["b"] * w]

    params = {name: numpyro.sample(name, dist.LogNormal(0, 1)) for name in ("speed", *"iab")}
    params |= {name: mp.random_effect(name, data, dist.LogNormal(0, 1)) for name in "cd"}
    field = mp.hierarchical_field("f", data, mean=rates, params=params, shared=gp, local=gp)
    mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)


def misspecified(seeds: list[int]) -> None:
    models = {"equations": partial(neuron, gp=None), "with GPs": partial(neuron, gp="auto")}
    rows = {}
    for name, model in (models | {"no equations": None}).items():
        studies = [mp.simulate_study("fhn_misspecified", seed=seed) for seed in seeds]
        fits = [fit(mp.read_data(study.table), model) for study in studies]
        rows[name] = np.mean([scores(*pair) for pair in zip(fits, studies, strict=True)], 0)
    print(pd.DataFrame(rows, ["rmse", "coverage"]).T.round(3))


def real(folder: Path) -> None:
    """Two pools with linear elimination, the textbook model of both studies, beside "auto" GPs."""

    def model(data: mp.PopulationData) -> None:
        drug = mp.compartments("pk", data, pools=2)
        equations = {"states": drug.states, "mean": drug.rates, "params": drug.params}
        path = mp.iwp_trajectory("x", data, states=drug.states, doses=drug.routes)
        path = mp.collocation("ode", path, mp.hierarchical_field("f", data, **equations))
        measured = {"output": drug.concentration, "params": {"V": drug.params["V"]}}
        mp.observe("y", path, data, **measured, error="lognormal")

    for name in ("nimotuzumab", "mavoglurant"):
        fitted = fit(mp.read_data(folder / f"{name}.csv"), model)
        found = filter(None, fitted.corrections()["finding"])
        print(name, dict(fitted.candidates), *fitted.notes, *found, fitted.equations(), sep="\n")


def main() -> None:
    parts = {part.__name__: part for part in (claims, terms, misspecified)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(20, 25)))
    parser.add_argument("--real", type=Path, metavar="FOLDER", help="only fit two real studies")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mp.FitWarning)
    if args.real:
        return real(args.real)
    for name in args.parts:
        print(f"\n{name}", flush=True)
        parts[name](args.seeds)


if __name__ == "__main__":
    main()
