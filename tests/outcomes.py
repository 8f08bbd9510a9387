"""Two simulated studies and their models: one with every kind of outcome, one with every level."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit

import megpode_ppl as mp

HOURS = np.array([0.0, 0.5, 1, 2, 3, 4])


def path_of(data, states, rates, params):
    field = mp.hierarchical_field(
        "f", data, states=states, mean=rates, params=params, shared=None, local=None
    )
    doses = states[0].name
    path = mp.iwp_trajectory("x", data, states=states, doses=doses, steps=12)
    return mp.collocation("ode", path, field)


def kinds_table(subjects=40, seed=0):
    """All follow x = 3 exp(-k t), with k about 0.4. The hazard is 0.15 x."""
    rng = np.random.default_rng(seed)
    k = 0.4 * rng.lognormal(0, 0.3, (subjects, 1))
    x = 3 * np.exp(-k * HOURS)
    values = {
        "count": rng.poisson(4 * x),
        "grade": np.digitize(x - 0.5 + rng.logistic(size=x.shape), [0, 1.2]),
        "level": x + 0.1 * rng.lognormal(0, 0.4, k.shape) * rng.standard_normal(x.shape),
        "passed": rng.binomial(5, expit(x - 1.5)),
        "skewed": rng.gamma(6, x / 6),
        "spread": rng.poisson(4 * x * rng.gamma(4, 1 / 4, x.shape)),
        "yes": 1 * (rng.random(x.shape) < expit(1.5 * x - 2)),
    }
    rows = {"id": np.repeat(range(subjects), len(HOURS)), "time": np.tile(HOURS, subjects)}
    table = pd.DataFrame(rows | {name: each.ravel() for name, each in values.items()})
    left = 1 - rng.standard_exponential(subjects) * k[:, 0] / 0.45
    time = np.minimum(-np.log(left.clip(1e-9)) / k[:, 0], 5.0)
    events = pd.DataFrame({"id": range(subjects), "time": time, "event": 1 * (time < 5)})
    return pd.concat([table, events]).sort_values(["id", "time"], ignore_index=True)


def read_kinds(table):
    return mp.read_data(table, outputs=[name for name in table if name not in ("id", "time")])


KINDS_TRUTH = {"k": 0.4, "k.sd": 0.3, "gain": 4, "effect": 1.5, "risk": 0.15, "shape": 6}
KINDS_TRUTH |= {"noise": 0.1, "y.spread.cv": 0.5, "y.grade.gaps[1]": 1.2}


def kinds(data):
    k = mp.random_effect("k", data, dist.LogNormal(0, 1))
    noise = mp.random_effect("noise", data, dist.LogNormal(-1, 1), sd=0.4)
    gain, effect, risk, shape = (
        numpyro.sample(name, dist.LogNormal(0, 1.5)) for name in ("gain", "effect", "risk", "shape")
    )
    states = [mp.State("x", initial=3.0, scale=2.0), mp.State("hazard", initial=0, scale=1.0)]
    path = path_of(data, states, lambda x, p: [-p.k * x[0], risk * x[0]], {"k": k})

    def outputs(x, p):
        named = {"count": gain * x[0], "spread": gain * x[0], "level": x[0], "skewed": x[0]}
        odds = {"grade": x[0] - 0.5, "passed": x[0] - 1.5, "yes": effect * x[0] - 2}
        return named | odds | {"event": x[1]}

    errors = {
        "count": mp.Poisson(),
        "event": mp.Event(),
        "grade": mp.Ordinal(range(3)),
        "level": mp.Additive(noise),
        "passed": mp.Binomial(5),
        "skewed": mp.Likelihood(lambda m, p: dist.Gamma(shape, shape / m)),
        "spread": mp.NegativeBinomial(),
        "yes": mp.Bernoulli(),
    }
    mp.observe("y", path, data, output=outputs, error=errors)


def levels_table(subjects=48, seed=0):
    """A bolus on three occasions, in eight sites, and a score that rises with log V."""
    rng = np.random.default_rng(seed)
    site, size = np.arange(subjects) % 8, rng.normal(0, 0.3, subjects)
    by_site = np.log(4) + np.random.default_rng(0).permutation(np.linspace(-0.5, 0.5, 8))
    clearance = np.exp(by_site[site, None] + rng.normal(0, 0.2, (subjects, 1)))
    clearance = clearance * rng.lognormal(0, 0.15, (subjects, 3))
    volume, start = 10 * np.exp(size), 100 * rng.lognormal(0, 0.1, subjects)
    score, rows = 1 + 2 * size + rng.normal(0, 0.3, subjects), []
    for i, occasion in np.ndindex(subjects, 3):
        own = {"ID": i, "OCC": occasion + 1, "SITE": 101 + site[i], "score": score[i]}
        level = start[i] / volume[i] * np.exp(-clearance[i, occasion] / volume[i] * HOURS[1:])
        rows.append(own | {"TIME": 0.0, "AMT": start[i]})
        noisy = level * rng.lognormal(0, 0.05, len(level))
        rows += [own | {"TIME": t, "DV": y} for t, y in zip(HOURS[1:], noisy, strict=True)]
    return pd.DataFrame(rows)


LEVELS_TRUTH = {"CL": 4, "CL.sd": 0.2, "CL.occasion_sd": 0.15, "CL.SITE_sd": 0.33, "V": 10}
LEVELS_TRUTH |= {"omega": 0.3, "per_log_V": 2, "score_sd": 0.3}


def levels(data, centred=True):
    clearance = mp.random_effect("CL", data, dist.LogNormal(1, 1), occasions=True, groups=["SITE"])
    typical = numpyro.sample("V", dist.LogNormal(2, 1))
    omega = numpyro.sample("omega", dist.HalfNormal(1.0))
    slope = numpyro.sample("per_log_V", dist.Normal(0, 3))
    sd = numpyro.sample("score_sd", dist.HalfNormal(1.0))
    with numpyro.plate("subjects", data.num_subjects):
        if centred:
            volume = numpyro.sample("volume", dist.LogNormal(jnp.log(typical), omega))
        else:
            volume = typical * jnp.exp(omega * numpyro.sample("eta", dist.Normal()))
        expected = 1 + slope * jnp.log(volume / 10)
        numpyro.sample("score", dist.Normal(expected, sd), obs=mp.covariate("score", data))
    states, params = [mp.State("central", initial=0, positive=True)], {"CL": clearance, "V": volume}
    path = path_of(data, states, lambda x, p: -p.CL / p.V * x, params)
    mp.observe("y", path, data, output=lambda x, p: x / p.V, params=params, error="lognormal")
