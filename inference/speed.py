"""Time and memory of fits, each part in a process of its own.

    python inference/speed.py                  # every part but `large`
    python inference/speed.py peer large       # only these

`peer` is NUTS on the true Lotka-Volterra equations, and `nlme` needs R with its nlme package.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from runpy import run_path

import numpy as np
import pandas as pd

import megpode_ppl as mp
from megpode_ppl.infer.engine import linear, runtime
from megpode_ppl.infer.engine.runtime import each

MODELS = Path(__file__).parent.parent / "models"


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def fit_and_forecast(seed: int, **design: int) -> tuple[float, float, mp.Fit]:
    """Seconds from table to forecast, the forecast's RMSE, and the fit."""
    study = mp.simulate_study("lv", seed=seed, **design)
    started = time.perf_counter()
    fit = mp.fit(mp.read_data(study.table), progress_bar=False)
    error = fit.predict(study.times)["mean"].to_numpy() - study.truth
    return time.perf_counter() - started, float(np.sqrt(np.mean(error**2))), fit


def usual() -> None:
    first = fit_and_forecast(0)[0]
    times, errors, fits = zip(*map(fit_and_forecast, range(1, 6)), strict=True)
    later, fit = float(np.median(times)), fits[-1]
    print(f"first {first:.1f} s, later {later:.2f} s, RMSE {np.mean(errors):.4f}")
    new = mp.simulate_study("lv", seed=9)
    subjects = [mp.read_data(rows) for _, rows in new.table.groupby("id")][:9]
    adapting = np.median([seconds(lambda d=d: fit.adapt(d).predict(new.times)) for d in subjects])
    print(f"one new subject {1000 * adapting:.0f} ms, 1/{later / adapting:.0f} of a fit")
    for design in ({"subjects": 300}, {"samples": 200}):
        fit_and_forecast(0, **design)
        print(f"{design}: {fit_and_forecast(1, **design)[0] / later:.1f} times as long")


def peer() -> None:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    table = mp.simulate_study("lv").table
    y = table[["prey", "predator"]].to_numpy().reshape(30, 20, 2)
    halves = np.repeat(np.diff(table["time"].to_numpy().reshape(30, 20), prepend=0) / 2, 2, 1)

    def model() -> None:
        typical = numpyro.sample(
            "typical", dist.Normal(np.log([1, 1, 1, 1, *y[:, 0].mean(0)]), 0.5)
        )
        sd = numpyro.sample("sd", dist.HalfNormal(0.3 * np.ones(4)))
        own = jnp.exp(numpyro.sample("own", dist.Normal(typical[2:], sd).expand([30, 4])))

        def rate(x: jax.Array) -> jax.Array:
            return x * np.array([1, -1]) * (jnp.exp(typical[:2]) - own[:, :2] * x[:, ::-1])

        def runge_kutta(x: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
            slopes = [rate(x)]
            for reach in (0.5, 0.5, 1.0):
                slopes.append(rate(x + reach * h * slopes[-1]))
            x += h * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 6
            return x, x

        path = jax.lax.scan(runge_kutta, own[:, 2:], halves.T[..., None])[1][1::2].swapaxes(0, 1)
        numpyro.sample("y", dist.Normal(path, numpyro.sample("noise", dist.HalfNormal(0.2))), obs=y)

    def run() -> None:
        kernel = NUTS(model, init_strategy=init_to_median)
        chain = MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)
        chain.run(jax.random.key(0))
        print(f"noise sd {chain.get_samples()['noise'].mean():.3f}", end=", ")

    with jax.enable_x64(True):
        print(f"NUTS {seconds(run):.0f} s")


def one_pass(data: mp.PopulationData) -> float:
    """Seconds to linearise, filter and eliminate every subject. A step takes several passes."""
    progress = mp.CoordinateAscent(mp.DefaultModel()).init(0, data).progress
    problem, at = progress.problem, progress.linearisation

    def work() -> None:
        each(lambda c: float(linear.condense(problem, c, at.of(c)).constant), problem.chunks)

    return float(np.median([seconds(work) for _ in range(9)]))


def shapes() -> None:
    two = mp.simulate_study("lv").table
    long = mp.simulate_study("lv", subjects=31, samples=400).table.tail(400)
    cases = {"usual": two, "and one of 400 samples": pd.concat([two, long])}
    six = mp.simulate_study("sir").table
    mixed = six[["S", "I", "R"]].to_numpy() @ np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]])
    noisy = np.random.default_rng(0).normal(mixed, 0.05)
    cases["six states"] = six.assign(**dict(zip("UVW", noisy.T, strict=True)))
    for name, table in cases.items():
        data = mp.read_data(table)
        print(f"{name}: {len(data.observations.time)} values, {1e3 * one_pass(data):.0f} ms a pass")


def large() -> None:
    took, error, fit = fit_and_forecast(0, subjects=10_000)
    with tempfile.TemporaryDirectory() as folder:
        saving = seconds(lambda: fit.save(f"{folder}/fit.nc"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"fit and forecast {took:.0f} s, save {saving:.0f} s, converged {fit.converged}")
    print(f"RMSE {error:.4f}, peak memory {peak:.1f} GiB")


def nlme() -> None:
    model, data = run_path(str(MODELS / "theophylline.py"))["model"], mp.theophylline()
    ours = [seconds(lambda: mp.fit(data, model, progress_bar=False)) for _ in range(4)]
    print(f"first {ours[0]:.1f} s, later {np.median(ours[1:]):.2f} s")
    if not shutil.which("Rscript"):
        return print("R is not installed")
    script = """library(nlme); times <- replicate(3, system.time(nlme(
        conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
        random = pdDiag(lKe + lKa + lCl ~ 1), start = c(-2.5, 0.5, -3)))[["elapsed"]])
        cat("nlme", median(times), "s\\n")"""
    subprocess.run(["Rscript", "-e", script], check=True)


def threads() -> None:
    data = mp.read_data(mp.simulate_study("lv", subjects=1000).table)
    both = one_pass(data)
    runtime._POOL = ThreadPoolExecutor(1)
    print(f"1,000 subjects: {both:.3f} s a pass, and {one_pass(data) / both:.2f} times it alone")


PARTS = {part.__name__: part for part in (usual, peer, shapes, nlme, threads, large)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS)[:-1], help=", ".join(PARTS))
    parser.add_argument("--here", action="store_true", help="run them in this process")
    args = parser.parse_args()
    for name in args.parts:
        if name not in PARTS:
            parser.error(f"choose from {', '.join(PARTS)}, not {name!r}")
        if args.here:
            PARTS[name]()
        else:
            print(f"\n{name}", flush=True)
            subprocess.run([sys.executable, __file__, name, "--here"], check=True)


if __name__ == "__main__":
    main()
