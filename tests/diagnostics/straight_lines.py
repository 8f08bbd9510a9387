"""A model with a closed-form posterior: straight lines with a random start and slope.

Its labels are ones that HTML or mathtext would misread.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import megpode_ppl as mp

OUTPUT = "$^$ <b>level"
HOSTILE = ("<script>document.title='run'</script>", "$^$", "_a & \\frac{")
CENTRE, PRIOR_SD, BETWEEN, NOISE = np.array([3.0, 0.5]), 1.0, np.array([0.5, 0.2]), 0.3
TIMES = np.arange(6.0)


def model(data, diffusion=None):
    start, slope = (
        mp.random_effect(name, data, dist.Normal(centre, PRIOR_SD), kind="normal", sd=float(sd))
        for name, centre, sd in zip(("start", "slope/h"), CENTRE, BETWEEN, strict=True)
    )
    states = [mp.State(OUTPUT, initial=start)]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        shared=None,
        local=None,
        mean=lambda x, p: p.b,
        params={"b": slope},
    )
    path = mp.collocation(
        "ode", mp.iwp_trajectory("x", data, states=states), field, noise=diffusion
    )
    mp.observe("y", path, data, error=mp.Additive(NOISE))


def design(times):
    return np.c_[np.ones(len(times)), times]


def study(subjects=24, *, seed=0, bend=0.0, **options):
    """With `bend`, the lines become parabolas, which the model cannot follow."""
    rng = np.random.default_rng(seed)
    lines = rng.normal(CENTRE, BETWEEN, (subjects, 2)) @ design(TIMES).T
    values = rng.normal(lines + bend * (TIMES - TIMES.mean()) ** 2, NOISE)
    labels = [*HOSTILE, *(f"s{n}" for n in range(len(HOSTILE), subjects))]
    table = pd.DataFrame(
        {
            "id": np.repeat(labels, len(TIMES)),
            "time": np.tile(TIMES, subjects),
            OUTPUT: values.ravel(),
        }
    )
    return replace(mp.read_data(table, **options), units={"time": "h", OUTPUT: "mg/L"})


def fit(data, chosen=model):
    return mp.CoordinateAscent(chosen).run(0, 50, data, progress_bar=False).fit


class Exact(NamedTuple):
    """Given the population's (start, slope) m, a subject's is N(pull m + own, local)."""

    mean: np.ndarray
    shared: np.ndarray
    pull: np.ndarray
    own: np.ndarray
    local: np.ndarray

    @property
    def subjects(self):
        return self.own + self.pull @ self.mean

    @property
    def inherited(self):
        return self.pull @ self.shared @ self.pull.T


def marginal_covariance(times):
    return design(times) * BETWEEN**2 @ design(times).T + NOISE**2 * np.eye(len(times))


def exact(data):
    """The textbook linear mixed model, for a study in which all subjects share their times."""
    values = data.observations.value.reshape(data.num_subjects, -1)
    times = data.observations.time[: values.shape[1]]
    x, weight = design(times), np.linalg.inv(marginal_covariance(times))
    shared = np.linalg.inv(np.eye(2) / PRIOR_SD**2 + len(values) * x.T @ weight @ x)
    mean = shared @ (CENTRE / PRIOR_SD**2 + x.T @ weight @ values.sum(0))
    local = np.linalg.inv(np.diag(BETWEEN**-2) + x.T @ x / NOISE**2)
    return Exact(mean, shared, local / BETWEEN**2, values @ x @ local / NOISE**2, local)


def variance_at(times, covariance):
    return np.einsum("ti,ij,tj->t", design(times), covariance, design(times))
