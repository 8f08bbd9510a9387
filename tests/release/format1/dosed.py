"""Two studies with every kind of record that format 1 holds, and a model for the first."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import megpode_ppl as mp

WEIGHTS = [58.0, 70.0, 85.0, 64.0, 77.0, 92.0]


def _dose(time, **columns):
    return [{"time": time, "evid": 1, "amt": 100.0, "cmt": 2} | columns]


def _samples(times, values):
    return [{"time": t, "evid": 0, "dv": y} for t, y in zip(times, values, strict=True)]


def _table(courses, seed):
    rows = [
        row | {"id": name, "weight": weight}
        for (name, course), weight in zip(courses.items(), WEIGHTS, strict=False)
        for row in course
    ]
    table = pd.DataFrame(rows)
    table["dv"] *= np.exp(0.05 * np.random.default_rng(seed).standard_normal(len(table)))
    return table.round(3)


def regimens_table(seed=0):
    """One compartment, with a clearance near 10 and a volume near 20, dosed in six ways."""
    later = [0.5, 1.0, 2.0, 3.5, 6.0]
    courses = {
        "infused": _dose(0, rate=50) + _samples(later, [1.1, 1.9, 3.0, 1.5, 0.1]),
        "oral": _dose(0, cmt=1, ss=1, ii=4) + _samples(later, [2.0, 3.1, 2.5, 1.2, 0.35]),
        "steady": _dose(0, ss=1, ii=3, rate=100) + _samples(later, [2.1, 4.0, 2.5, 1.2, 0.35]),
        "modelled": _dose(0, rate=-2, addl=1, ii=3) + _samples(later, [1.5, 2.7, 2.6, 2.5, 1.9]),
        "crossed": _dose(0)
        + _samples([0.5, 2.0], [3.1, 1.5])
        + _dose(0, evid=4, cmt=1)
        + _samples(later, [1.3, 2.5, 2.0, 1.0, 0.1]),
        "switched": _dose(0, amt=50.0)
        + _samples([0.5, 1.5], [1.5, 0.95])
        + _dose(2, ss=1, ii=2)
        + _samples([2.5, 3.5, 6.0], [4.7, 2.9, 0.85]),
    }
    return _table(courses, seed)


def regimens_study(table):
    return mp.read_data(table, covariates=["weight"], lloq=0.3)


def regimens(data):
    """A lag, a bioavailability and a duration, all estimated, and no Gaussian process."""
    params = {
        "k": mp.random_effect("k", data, dist.LogNormal(-0.7, 0.5), sd=0.1),
        "V": mp.random_effect("V", data, dist.LogNormal(3, 0.5), sd=0.1, covariates=["weight"]),
    }
    lag = numpyro.sample("lag", dist.LogNormal(-1.5, 0.2))
    share = numpyro.sample("F", dist.LogNormal(-0.2, 0.2))
    length = numpyro.sample("D", dist.LogNormal(0.4, 0.1))
    routes = {
        "1": mp.Route("gut", bioavailability=share, lag=lag),
        "2": mp.Route("blood", bioavailability=0.95, duration=length),
    }
    states = [mp.State(name, initial=0, positive=True) for name in ("gut", "blood")]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        mean=lambda x, p: [-2 * x[0], 2 * x[0] - p.k * x[1]],
        params=params,
        shared=None,
        local=None,
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states, doses=routes), field)
    mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=params, error="combined")


def driven_table(seed=0):
    """A level that follows an input and its doses, on two occasions for two of the subjects."""

    def fed(rows, *supply):
        return [row | {"supply": each} for row, each in zip(rows, supply, strict=True)]

    times = [0.5, 1.0, 2.0, 3.0, 5.0]
    rising = fed(_dose(0) + _samples(times, [3.1, 2.6, 1.9, 2.3, 2.7]), 0.5, 0.5, 0.5, 1.5, 1.5, 1)
    falling = fed(_dose(0) + _samples(times, [3.5, 3.2, 2.7, 1.7, 0.6]), 1, 1, 1, 0, 0, 0)
    infused = _dose(0, evid=4, rate=50) + _samples(times, [0.9, 1.6, 2.5, 1.9, 1.3])
    steady = _dose(0, ss=1, ii=3) + _samples(times, [4.6, 3.8, 2.7, 2.0, 1.4])
    courses = {
        "a": rising,
        "b": falling + fed(infused, 0, 0, 0, 0.5, 0.5, 0.5),
        "c": fed(steady, *[0.5] * 6),
        "d": rising + fed(infused, 0.2, 0.2, 0.2, 0.5, 0.5, 0.5),
        "e": falling,
    }
    return _table(courses, seed).drop(columns="cmt")


def driven_study(table):
    return mp.read_data(table, covariates=["weight"], inputs=["supply"], lloq=0.7)
