"""Published nonlinear models, fitted from rough guesses, beside SciPy's likelihood.

    python inference/mechanisms.py
    python inference/mechanisms.py tissues --seeds 0 1 2

Twelve subjects are simulated by SciPy. Each guess is up to three times too high or too low. `gap`
is our log likelihood less Laplace's on SciPy's solutions at the same estimates, and `lead` is that
less the same at the true values. The equations are the papers'; the values are ours.
"""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.integrate import odeint

import megpode_ppl as mp

SUBJECTS, SPREAD, NOISE = 12, 0.25, 0.12


class Mechanism(NamedTuple):
    """The first two of its `values` vary between subjects. A `dose` enters the first state."""

    rates: Callable[[Any, Any], list]
    start: Sequence[float]
    output: int
    values: Mapping[str, float]
    times: Sequence[float]
    dose: float = 0.0


def robertson(x: Any, p: Any) -> list:
    """Robertson (1966): reactions whose rates differ by nine decades."""
    slow, fast = p.k1 * x[0] - p.k3 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def enzyme(x: Any, p: Any) -> list:
    """Briggs and Haldane (1925), without their steady state, and with a product that is cleared."""
    binding = 1e4 * (x[0] * (1 - x[1]) - p.Kd * x[1])
    return [-binding, binding - p.kcat * x[1], p.kcat * x[1] - p.ke * x[2]]


def infection(x: Any, p: Any) -> list:
    """Stafford et al. (2000): primary HIV infection, in which the virus spans ten decades."""
    infected = p.beta * x[0] * x[2]
    return [1e4 - 0.01 * x[0] - infected, infected - p.delta * x[1], p.burst * x[1] - 23 * x[2]]


def regrowth(x: Any, p: Any) -> list:
    """Zhi et al. (1988), with logistic growth: bacteria are killed, and return as the drug goes."""
    killing = p.emax * x[0] ** 2 / (x[0] ** 2 + p.ec50**2)
    return [-0.3 * x[0], x[1] * (p.growth * (1 - x[1] / 1e9) - killing)]


def predation(x: Any, p: Any) -> list:
    """Volterra (1926). Only the prey is counted, over two cycles."""
    return [x[0] * (p.birth - p.attack * x[1]), x[1] * (p.gain * x[0] - p.death)]


def repression(x: Any, p: Any) -> list:
    """Goodwin (1965): a gene that its own product shuts off."""
    return [p.made / (1 + x[2] ** 12) - p.k * x[0], p.k * (x[0] - x[1]), p.k * (x[1] - x[2])]


# Blood flow in L/h, and volume times partition coefficient in L: liver, kidney and seven others.
_TISSUES = ((85, 4), (70, 1), (15, 110), (40, 3), (55, 44), (12, 7), (18, 2), (8, 0.4), (22, 3.6))


def tissues(x: Any, p: Any) -> list:
    """A flow-limited physiological model, after Bischoff and Brown (1966), of twelve states."""
    vein, artery, lung = x[0] / 3.9, x[1] / 1.7, x[2] / (0.5 * p.affinity)
    leaving = [x[3 + k] / (size * p.affinity) for k, (_, size) in enumerate(_TISSUES)]
    change = [flow * (artery - out) for (flow, _), out in zip(_TISSUES, leaving, strict=True)]
    heart = sum(flow for flow, _ in _TISSUES)
    returning = heart * (artery - vein) - sum(change)
    change[0] -= p.vmax * leaving[0] / (p.km + leaving[0])
    change[1] -= 5 * leaving[1]
    return [returning, heart * (lung - artery), heart * (vein - lung), *change]


MECHANISMS = {
    "robertson": Mechanism(robertson, (1, 0, 0), 0, {"k1": 0.04, "k3": 1e4}, 3.0 ** np.arange(10)),
    "enzyme": Mechanism(
        enzyme, (0, 0, 0), 2, {"kcat": 8, "ke": 0.3, "Kd": 4}, np.geomspace(0.2, 24, 10), 30
    ),
    "infection": Mechanism(
        infection,
        (1e6, 0, 1e-3),
        2,
        {"delta": 0.7, "burst": 3000, "beta": 1.5e-8},
        (3, 6, 9, 12, 15, 18, 22, 28, 35, 45, 60, 90),
    ),
    "regrowth": Mechanism(
        regrowth, (0, 1e7), 1, {"growth": 0.9, "emax": 2.6, "ec50": 2}, np.geomspace(1, 48, 12), 30
    ),
    "predation": Mechanism(
        predation,
        (30, 4),
        0,
        {"birth": 0.55, "death": 0.8, "attack": 0.028, "gain": 0.024},
        np.arange(1.0, 21),
    ),
    "repression": Mechanism(
        repression, (0.2, 0.2, 0.2), 1, {"made": 1.2, "k": 0.3}, np.arange(2.0, 50, 2)
    ),
    "tissues": Mechanism(
        tissues, [0] * 12, 0, {"affinity": 1, "vmax": 60, "km": 2}, np.geomspace(0.05, 24, 11), 600
    ),
}


def solved(mechanism: Mechanism, values: Mapping[str, float], times: Any = None) -> np.ndarray:
    start, p = np.array(mechanism.start, float), SimpleNamespace(**values)
    start[0] += mechanism.dose
    times = np.append(0, mechanism.times if times is None else times)
    close = {"rtol": 1e-10, "atol": 1e-25, "mxstep": 100_000}
    return odeint(lambda x, _: mechanism.rates(x, p), start, times, **close)[1:, mechanism.output]


def _own(values: Mapping[str, float], effects: np.ndarray) -> dict[str, float]:
    return {k: v * np.exp(e) for (k, v), e in zip(values.items(), [*effects, 0, 0], strict=False)}


def simulated(mechanism: Mechanism, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the subjects' true effects."""
    rng, rows = np.random.default_rng(seed), []
    effects = SPREAD * rng.standard_normal((SUBJECTS, 2))
    for subject, own in enumerate(effects):
        exact = solved(mechanism, _own(mechanism.values, own))
        rows += [{"ID": subject, "TIME": 0.0, "AMT": mechanism.dose}] * bool(mechanism.dose)
        seen = zip(mechanism.times, exact * rng.lognormal(0, NOISE, len(exact)), strict=True)
        rows += [{"ID": subject, "TIME": when, "DV": value} for when, value in seen]
    return pd.DataFrame(rows), effects


def model_of(mechanism: Mechanism, seed: int = 0, gp: Any = None) -> Callable:
    errors = np.random.default_rng(seed).uniform(-1, 1, len(mechanism.values)) * np.log(3)
    centres = np.log(list(mechanism.values.values())) + errors

    def model(data: Any) -> None:
        p = {}
        for place, (name, centre) in enumerate(zip(mechanism.values, centres, strict=True)):
            prior = dist.LogNormal(centre, 2)
            p[name] = (
                mp.random_effect(name, data, prior) if place < 2 else numpyro.sample(name, prior)
            )
        states = [mp.State(f"x{k}", initial=x) for k, x in enumerate(mechanism.start)]
        equations = {"mean": mechanism.rates, "params": p, "shared": gp, "local": None}
        field = mp.hierarchical_field("f", data, states=states, **equations)
        path = mp.iwp_trajectory("x", data, states=states, doses="x0", start_time=0)
        path = mp.collocation("ode", path, field)
        mp.observe("y", path, data, output=lambda x, p: x[mechanism.output], error="lognormal")

    return model


def laplace(
    mechanism: Mechanism,
    table: pd.DataFrame,
    values: Mapping[str, float],
    sds: np.ndarray,
    near: np.ndarray,
) -> float:
    """`sds` are those of the two effects and of the noise. Modes are sought from effects `near`."""
    logs, total = np.log(table["DV"].dropna().to_numpy()).reshape(SUBJECTS, -1), 0.0

    def predicted(effects: np.ndarray) -> np.ndarray:
        return np.log(solved(mechanism, _own(values, effects))) / sds[2]

    for seen, effects in zip(logs, near, strict=True):
        for _ in range(30):
            here = predicted(effects)
            slopes = np.transpose([predicted(effects + step) - here for step in 1e-5 * np.eye(2)])
            rows = np.vstack([slopes / 1e-5, np.diag(1 / sds[:2])])
            misfit = np.append(seen / sds[2] - here, -effects / sds[:2])
            step = np.linalg.lstsq(rows, misfit)[0]
            if np.linalg.norm(rows @ step) < 0.02:
                break
            effects = effects + 0.7 * step
        total -= (misfit @ misfit + np.linalg.slogdet(rows.T @ rows)[1]) / 2 + np.log(sds[:2]).sum()
    return total - logs.size * np.log(sds[2] * np.sqrt(2 * np.pi)) - logs.sum()


def scored(mechanism: Mechanism, seed: int = 0) -> tuple[mp.Fit, dict[str, float]]:
    table, effects = simulated(mechanism)
    started = time.process_time()
    fit = mp.fit(mp.read_data(table), model_of(mechanism, seed), progress_bar=False)
    seconds, found, names = (
        time.process_time() - started,
        fit.parameters()["estimate"],
        list(mechanism.values),
    )
    shift = np.log([mechanism.values[name] / found[name] for name in names[:2]])
    sds = found[[f"{names[0]}.sd", f"{names[1]}.sd", "y.cv"]].to_numpy()
    ours = laplace(mechanism, table, found[names].to_dict(), sds, effects + shift)
    true = laplace(mechanism, table, mechanism.values, np.array([SPREAD, SPREAD, NOISE]), effects)
    return fit, {"gap": fit.log_likelihood - ours, "lead": ours - true, "cpu_seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="of the guesses")
    args = parser.parse_args()
    for name in args.names:
        for seed in args.seeds:
            fit, scores = scored(MECHANISMS[name], seed)
            figures = ", ".join(f"{key} {value:.2f}" for key, value in scores.items())
            print(f"{name}: {len(fit.states)} states, converged {fit.converged}, {figures}")


if __name__ == "__main__":
    main()
