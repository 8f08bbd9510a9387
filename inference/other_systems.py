"""The default model on fields that are not polynomial, against an oracle.

    python inference/other_systems.py --seeds 0 1 2

Each study has 30 subjects of 20 samples, and is forecast for half its length again. The oracle is
told the equations, the law of the subjects and the noise. Errors are in noise sds. `path` is the
share of true values within 1.96 sd of the mean, and `measured` the share of new measurements in the
95% interval.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import integrate, optimize, stats

import megpode_ppl as mp

SUBJECTS, SAMPLES, START_SD = 30, 20, 0.06


class System(NamedTuple):
    """`rates(*states, k)` is the field. Each `k` and each start is log-normal between subjects."""

    rates: Callable[..., list]
    typical: tuple[float, ...]
    spread: float
    start: tuple[float, ...]
    length: float
    noise: float


def _saturating(a: NDArray, b: NDArray, k: NDArray) -> list:
    flow = k[0] * a / (k[1] + a)
    return [-flow, flow - k[2] * b]


def _pendulum(a: NDArray, b: NDArray, k: NDArray) -> list:
    return [b, -k[0] * np.sin(a) - k[1] * b]


def _grazing(a: NDArray, b: NDArray, k: NDArray) -> list:
    eaten = k[0] * a * b / (1 + a)
    return [k[1] * a * (1 - a / 3.2) - eaten, eaten - k[2] * b]


def _tumour(a: NDArray, b: NDArray, k: NDArray) -> list:
    return [k[0] * a * np.log(b / a), k[1] * a - k[2] * b * a ** (2 / 3)]


def _goodwin(a: NDArray, b: NDArray, c: NDArray, k: NDArray) -> list:
    """A gene whose end product represses it (Goodwin 1965)."""
    return [k[0] / (1 + c**10) - k[1] * a, a - k[1] * b, b - k[1] * c]


def _repressilator(a: NDArray, b: NDArray, c: NDArray, k: NDArray) -> list:
    """Three proteins, each of which represses the next (Elowitz and Leibler 2000)."""
    return [k[0] / (1 + before**3) - k[1] * own for before, own in ((c, a), (a, b), (b, c))]


def _switch(a: NDArray, b: NDArray, k: NDArray) -> list:
    """An activator that makes itself, steeply, and its own slow inhibitor."""
    return [0.15 + k[0] * a**4 / (1 + a**4) - a * b, k[1] * (a - b / 1.2)]


def _fermenter(a: NDArray, b: NDArray, c: NDArray, k: NDArray) -> list:
    """Substrate, cells and product, with Monod's law at a low half-saturation."""
    growth = k[0] * b * a / (0.5 + np.abs(a))
    return [0.15 * (6 - a) - 2 * growth, growth - 0.15 * b, k[1] * growth - 0.15 * c]


def _food_chain(a: NDArray, b: NDArray, c: NDArray, k: NDArray) -> list:
    """Hastings and Powell (1991), with a faster top predator."""
    grazed, hunted = k[0] * a * b / (1 + 2.2 * a), k[1] * b * c / (1 + 2 * b)
    return [a * (1 - a) - grazed, grazed - hunted - 0.4 * b, hunted - 0.12 * c]


def _secretion(a: NDArray, b: NDArray, k: NDArray) -> list:
    """Glucose, and the insulin that it releases above a threshold."""
    return [1.2 - (0.15 + k[0] * b) * a, k[1] * a**5 / (2**5 + a**5) - 0.3 * b]


SYSTEMS = {
    "saturating": System(_saturating, (60, 50, 0.3), 0.2, (200, 0), 5, 3),
    "pendulum": System(_pendulum, (1, 0.12), 0.12, (2.3, 0), 9, 0.05),
    "grazing": System(_grazing, (1, 1, 0.5), 0.08, (2.5, 0.4), 16, 0.04),
    "tumour": System(_tumour, (0.5, 0.6, 0.006), 0.15, (60, 400), 9, 15),
    "goodwin": System(_goodwin, (1.5, 0.6), 0.08, (1.2, 0.5, 0.4), 10, 0.03),
    "repressilator": System(_repressilator, (5, 1), 0.08, (3, 1, 0.4), 8, 0.06),
    "switch": System(_switch, (3, 0.25), 0.1, (1.2, 0.6), 14, 0.05),
    "fermenter": System(_fermenter, (0.6, 1.2), 0.15, (6, 0.3, 0.2), 8, 0.08),
    "food chain": System(_food_chain, (4, 0.9), 0.06, (0.8, 0.2, 0.5), 20, 0.015),
    "secretion": System(_secretion, (0.5, 2), 0.15, (4.5, 0.2), 7, 0.05),
}


def paths(system: System, effects: NDArray, times: NDArray) -> NDArray:
    """By subject, time and state. Each subject has its own row of effects and of times."""
    count = len(system.typical)
    k = (system.typical * np.exp(system.spread * effects[:, :count])).T
    start = (system.start * np.exp(START_SD * effects[:, count:])).T

    def rates(_: float, x: NDArray) -> NDArray:
        return np.ravel(system.rates(*x.reshape(start.shape), k))

    span = (0, 1.5 * system.length)
    solved = integrate.solve_ivp(rates, span, start.ravel(), "DOP853", dense_output=True, rtol=1e-9)
    every = solved.sol(times.ravel()).reshape(*start.shape, *times.shape)
    return np.einsum("siit->its", every)


def oracle(system: System, effects: NDArray, times: NDArray, values: NDArray) -> NDArray:
    """Each subject's most probable effects, sought from the true ones."""

    def misfit(flat: NDArray) -> NDArray:
        tried = flat.reshape(effects.shape)
        residual = (paths(system, tried, times) - values) / system.noise
        return np.c_[residual.reshape(SUBJECTS, -1), tried].ravel()

    blocks = np.kron(np.eye(SUBJECTS), np.ones((values[0].size + effects.shape[1], len(effects.T))))
    best = optimize.least_squares(misfit, effects.ravel(), jac_sparsity=blocks, ftol=1e-5)
    return best.x.reshape(effects.shape)


def score(system: System, seed: int, **options: Any) -> dict[str, float]:
    rng, ahead = np.random.default_rng(seed), system.length * np.linspace(1.025, 1.5, 20)
    effects = rng.standard_normal((SUBJECTS, len(system.typical) + len(system.start)))
    times = np.sort(rng.uniform(0, system.length, (SUBJECTS, SAMPLES)))
    values = rng.normal(paths(system, effects, times), system.noise)
    table = pd.DataFrame(np.vstack(values), columns=list("abc"[: len(system.start)]))
    table = table.assign(id=np.repeat(range(SUBJECTS), SAMPLES), time=times.ravel())
    got = mp.fit(mp.read_data(table), progress_bar=False, **options).predict(ahead)
    truth, best = (
        paths(system, each, np.tile(ahead, (SUBJECTS, 1)))
        for each in (effects, oracle(system, effects, times, values))
    )
    error, measured = got["mean"] - truth, rng.normal(truth, system.noise)
    return {
        "error": float((error**2).mean()) / system.noise**2,
        "oracle": float(((best - truth) ** 2).mean()) / system.noise**2,
        "path": float((abs(error) < 1.96 * got["sd"]).mean()),
        "measured": float(((got["lower"] < measured) & (got["upper"] > measured)).mean()),
    }


def main(**options: Any) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS))
    args = parser.parse_args()
    rows = {
        name: pd.DataFrame([score(SYSTEMS[name], seed, **options) for seed in args.seeds]).mean()
        for name in args.systems
    }
    table = pd.DataFrame(rows).T
    table[["error", "oracle"]] **= 0.5
    table["ratio"] = table["error"] / table["oracle"]
    calibrated = table["measured"].between(0.92, 0.98) & (table["path"] >= 0.88)
    print(table.round(2).to_string())
    print(f"{stats.gmean(table['ratio']):.2f} times the oracle; {calibrated.sum()} calibrated")


if __name__ == "__main__":
    main()
