"""A fit as the groups that ArviZ reads, with names and attributes that netCDF accepts."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from jaxtyping import Array
from numpy.typing import NDArray
from numpyro import handlers

from ..design.study import Study
from ..infer.engine.posterior import Random
from ..infer.engine.program import Program, Site, execute, size, split
from ..infer.engine.runtime import compiled
from ..infer.engine.values import subject_sites
from ..infer.fitted import Fitted
from ..predict.estimates import posterior_draws
from ..version import __version__
from .measurements import check_count, expect, records
from .subsets import thinned
from .variance import decompose

_MOST_NUMBERS = 4_000_000
_MOST_SUBJECTS = 1000
_MOST_SPLIT = 64
_FULL_PRECISION = 1_000_000
_RESERVED = ("chain", "draw", "subject", "state", "observation", "occasion", "time", "output")
_INDEPENDENT = (
    "Independent draws from a Gaussian approximation, in one chain. R-hat and effective sample "
    "size say nothing about them; see the attribute `converged`."
)
_LEAVES_OUT = (
    "One measurement: one output of one subject at one time. The subject's other measurements "
    "stay in. To leave out whole subjects, use diagnostics.cross_validate."
)


def _safe(name: str) -> str:
    name = re.sub(r"[\x00-\x1f\x7f]", "_", name.replace("/", "."))
    return f"{name}_" if name in (*_RESERVED, "censored", "unit", "") else name


def _by_chain(values: NDArray, chains: int) -> NDArray:
    values = values.astype(np.float32) if values.size > _FULL_PRECISION else values
    return values.reshape(chains, len(values) // chains, *values.shape[1:])


def _axes(fit: Fitted, name: str, shape: tuple[int, ...], site: Site | None) -> dict[str, Any]:
    """Named axes, with their labels, for what follows a site's draw and subject axes."""
    labels = site.labels if site is not None else None
    if labels == fit.states and shape == (len(fit.states),):
        return {"state": list(fit.states)}
    word = "weight" if site is not None and site.kind == "field" else "entry"
    return {
        f"{_safe(name)}_{word}{axis + 1 if axis else ''}": (
            list(labels) if labels and len(labels) == count else np.arange(count)
        )
        for axis, count in enumerate(shape)
    }


def _labelled_sites(fit: Fitted) -> dict[str, Site]:
    """The sites, and the correlation matrices under the labels of their random effects."""
    layout = fit.posterior.problem.program.layout
    sites = {site.name: site for group in layout.sites for site in group}
    for site in layout.local:
        if site.kind == "parameter":
            stem = site.name.removesuffix("effect")
            sites |= {f"{stem}correlation": site, f"{stem}cholesky": site}
    return sites


def _sites(
    fit: Fitted, values: Mapping[str, NDArray], personal: frozenset[str], chains: int
) -> xr.Dataset:
    sites, arrays = _labelled_sites(fit), {}
    for name, draws in values.items():
        if not draws.size:
            continue
        value = _by_chain(np.asarray(draws), chains)
        coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(value.shape[1])}
        if name in personal:
            coords["subject"] = list(fit.data.subjects)
        coords |= _axes(fit, name, value.shape[len(coords) :], sites.get(name))
        arrays[_safe(name)] = xr.DataArray(value, coords, tuple(coords))
    return xr.Dataset(arrays)


def _from_normals(normals: dict[str, Array], site: dict) -> Array | None:
    """A normal or log-normal site from given numbers, which compiles far sooner than a sampler."""
    law: Any = site.get("fn")
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    if site["name"] not in normals or type(law) not in (dist.Normal, dist.LogNormal):
        return None
    value = law.loc + law.scale * normals[site["name"]]
    return jnp.exp(value) if isinstance(law, dist.LogNormal) else value


@compiled(work="little")
def _prior_draws(program: Program, study: Study, keys: Array, normals: Array) -> dict[str, Array]:
    layout = program.layout

    def one(key: Array, normals: Array) -> dict[str, Array]:
        given = partial(_from_normals, split(sum(layout[:3], ()), normals))
        model = handlers.seed(handlers.substitute(program.model, substitute_fn=given), key)
        units = split(layout.local, np.zeros(size(layout.local)))
        trace = execute(model, study, {}, units, {}).trace
        kept = {site.name for sites in layout[:3] for site in sites}
        return {
            name: site["value"]
            for name, site in trace.items()
            if name in kept or site["type"] == "deterministic"
        }

    return jax.vmap(one)(keys, normals)


def _prior(fit: Fitted, draws: int, personal: frozenset[str]) -> xr.Dataset:
    """What subjects share. Empty if some prior cannot be drawn from, as an improper one cannot."""
    problem, random = fit.posterior.problem, Random(fit.seed, draws, paired=False)
    keys = random.stream("prior keys").integers(2**32, size=(draws, 2), dtype=np.uint32)
    normals = random.normal("prior", (size(sum(problem.program.layout[:3], ())),))
    try:
        values = _prior_draws(problem.program, problem.study.take(np.zeros(1, int)), keys, normals)
    except NotImplementedError:
        return xr.Dataset(attrs={"note": "The model has a prior that cannot be drawn from."})
    common = {name: np.asarray(value) for name, value in values.items() if name not in personal}
    return _sites(fit, common, personal, 1)


def _measurements(fit: Fitted, random: Random, chains: int) -> dict[str, xr.Dataset]:
    data, name = fit.data, _safe(fit.posterior.problem.program.layout.observed)
    table, expected = records(data), expect(fit.posterior, random)
    coords: dict[str, Any] = {
        "observation": np.arange(len(table)),
        "subject": ("observation", table["subject"].to_numpy(str)),
        "occasion": ("observation", table["occasion"].to_numpy()),
        "time": ("observation", table["time"].to_numpy(), _units(fit, ("time",))),
        "output": ("observation", table["output"].to_numpy(str)),
        "censored": ("observation", table["censored"].to_numpy(np.int8)),
    }
    sample = {"chain": np.arange(chains), "draw": np.arange(random.count // chains)}

    def drawn(values: NDArray, attrs: dict[str, str]) -> xr.Dataset:
        variable = ((*sample, "observation"), _by_chain(values.T, chains), attrs)
        return xr.Dataset({name: variable}, sample | coords)

    units = _units(fit, data.outputs)
    return {
        "posterior_predictive": drawn(expected.measure(random.stream("noise")), units),
        "observed_data": xr.Dataset(
            {name: ("observation", data.observations.value, units)}, coords
        ),
        "log_likelihood": drawn(expected.log_likelihood(), {}).assign_attrs(leaves_out=_LEAVES_OUT),
    }


def _units(fit: Fitted, names: tuple[str, ...]) -> dict[str, str]:
    known = {name: unit for name in names if (unit := fit.data.units.get(name))}
    if not known:
        return {}
    listed = "; ".join(f"{name}: {unit}" for name, unit in known.items())
    return {"units": known[names[0]] if len(names) == 1 else listed}


def _sample_stats(stats: Mapping[str, NDArray]) -> xr.Dataset:
    result = xr.Dataset({name: (("chain", "draw"), np.asarray(v)) for name, v in stats.items()})
    return result.assign_coords({axis: np.arange(count) for axis, count in result.sizes.items()})


def _attributes(fit: Fitted, group: xr.Dataset) -> dict[str, Any]:
    attrs = {
        "inference_library": "megpode_ppl",
        "inference_library_version": __version__,
        "fit_method": fit.method,
        "converged": int(fit.converged),
    }
    kept = len(np.unique(group["subject"])) if "subject" in group.coords else 0
    if 0 < kept < len(np.unique(fit.data.observations.subject)):
        attrs["thinned"] = f"{kept} evenly spaced subjects of {fit.data.num_subjects}"
    return attrs


def groups(fit: Fitted, draws: int = 500) -> dict[str, xr.Dataset]:
    """The ArviZ groups by name. MCMC gives all its own draws, in their chains, whatever `draws` is.

    A large study is thinned to evenly spaced subjects, which the attribute `thinned` then says.
    The whitened weights of the subjects' own fields are left out: they mean nothing alone.
    """
    problem, stats = fit.posterior.problem, getattr(fit.posterior, "sample_stats", None)
    chains = getattr(fit.posterior, "chains", 1)
    draws = getattr(fit.posterior, "total", check_count("draws", draws, 2))
    part = thinned(fit, _MOST_SUBJECTS, _MOST_NUMBERS // draws)
    personal = subject_sites(problem.program, problem.study)
    weights = {s.name for s in problem.program.layout.local if s.kind in ("field", "factor")}
    values = {n: v for n, v in posterior_draws(part, draws).items() if n not in weights}
    result = {
        "posterior": _sites(part, values, personal, chains),
        "prior": _prior(part, draws // chains, personal),
        **_measurements(part, Random(fit.seed, draws, paired=False), chains),
        "variance_decomposition": decompose(thinned(part, _MOST_SPLIT), None, "first_order", 0),
    }
    if stats is None:
        result["posterior"].attrs["draws"] = _INDEPENDENT
    else:
        result["sample_stats"] = _sample_stats(stats)
    return {name: group.assign_attrs(_attributes(fit, group)) for name, group in result.items()}


def to_arviz(fit: Fitted, draws: int = 500) -> Any:
    """The groups as an `xarray.DataTree`, or under ArviZ 0.x as an `InferenceData`."""
    import arviz

    named: dict[str, Any] = groups(fit, draws)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**named)
    return xr.DataTree.from_dict(named)
