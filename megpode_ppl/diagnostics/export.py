"""A fit as the groups that ArviZ reads, with names and attributes that netCDF accepts."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import NDArray

from ..infer.engine.posterior import Random
from ..infer.engine.values import subject_sites
from ..infer.fitted import Fitted
from ..infer.joint.posterior import JointPosterior
from ..model.program import Site
from ..predict.estimates import learned_states, posterior_draws
from ..version import __version__
from . import ratios
from .conditional import subject_log_likelihood
from .measurements import check_count, expect, records
from .priors import prior_draws, prior_measurements
from .subsets import thinned
from .variance import decompose

_MOST_NUMBERS = 4_000_000
_MOST_SUBJECTS = 1000
_MOST_SPLIT = 64
_PRIOR_STUDIES = 96
LeaveOut = Literal["measurement", "subject"]
_FULL_PRECISION = 1_000_000
_RESERVED = ("chain", "draw", "subject", "state", "observation", "occasion", "time", "output")
_INDEPENDENT = (
    "Independent draws from a Gaussian approximation, in one chain. R-hat and effective sample "
    "size say nothing about them; see the attribute `converged`."
)
_LEAVES_OUT = {
    "measurement": "One measurement: one output of one subject at one time. The subject's other "
    'measurements stay in. To leave out whole subjects, use to_arviz(leave_out="subject").',
    "subject": "All the measurements of one subject, whose effects and path are integrated out.",
}


def _safe(name: str) -> str:
    name = re.sub(r"[\x00-\x1f\x7f]", "_", name.replace("/", "."))
    return f"{name}_" if name in (*_RESERVED, "censored", "unit", "") else name


def _distinct(names: Iterable[str]) -> dict[str, str]:
    """A safe name for each. One that had to change gives way to any that it would meet."""
    names, chosen = list(names), {}
    for name in sorted(names, key=lambda name: (_safe(name) != name, name)):
        chosen[name] = _safe(name)
        while list(chosen.values()).count(chosen[name]) > 1:
            chosen[name] += "_"
    return chosen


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
        f"{name}_{word}{axis + 1 if axis else ''}": (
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
    for site in layout.shared:
        if site.kind == "start":
            labelled = site._replace(labels=learned_states(layout))
            sites |= {site.name: labelled, f"{site.name}.subject": labelled}
    return sites


def _sites(
    fit: Fitted, values: Mapping[str, NDArray], names: Mapping[str, str], chains: int
) -> xr.Dataset:
    personal = subject_sites(fit.posterior.problem.program)
    sites, arrays = _labelled_sites(fit), {}
    for name, draws in values.items():
        if not draws.size:
            continue
        value = _by_chain(np.asarray(draws), chains)
        coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(value.shape[1])}
        if name in personal:
            coords["subject"] = list(fit.data.subjects)
        coords |= _axes(fit, names[name], value.shape[len(coords) :], sites.get(name))
        arrays[names[name]] = xr.DataArray(value, coords, tuple(coords))
    return xr.Dataset(arrays)


def _prior(fit: Fitted, draws: int, names: Mapping[str, str]) -> dict[str, xr.Dataset]:
    """What subjects share, and measurements under its first draws."""
    problem = fit.posterior.problem
    if problem.program.is_edited:
        return {"prior": xr.Dataset(attrs={"note": "The model was edited after it was fitted."})}
    try:
        values, population = prior_draws(fit.posterior, Random(fit.seed, draws, paired=False))
    except NotImplementedError:
        return {"prior": xr.Dataset(attrs={"note": "A prior of the model cannot be drawn from."})}
    personal = subject_sites(problem.program)
    common = {name: value for name, value in values.items() if name not in personal}
    random = Random(fit.seed, min(draws, _PRIOR_STUDIES), paired=False)
    measured = prior_measurements(fit.posterior, population, random)
    return {
        "prior": _sites(fit, common, names, 1),
        "prior_predictive": _by_observation(fit, measured, 1, _units(fit, fit.data.outputs)),
    }


def _by_observation(fit: Fitted, values: NDArray, chains: int, attrs: dict) -> xr.Dataset:
    """Of values by observation, and then by draw if there are chains."""
    table = records(fit.data)
    coords: dict[str, Any] = {
        "observation": np.arange(len(table)),
        "subject": ("observation", table["subject"].to_numpy(str)),
        "occasion": ("observation", table["occasion"].to_numpy()),
        "time": ("observation", table["time"].to_numpy(), _units(fit, ("time",))),
        "output": ("observation", table["output"].to_numpy(str)),
        "censored": ("observation", table["censored"].to_numpy(np.int8)),
    }
    return _observed(fit, values, "observation", chains, attrs).assign_coords(coords)


def _observed(fit: Fitted, values: NDArray, axis: str, chains: int, attrs: dict) -> xr.Dataset:
    name, sample = _safe(fit.posterior.problem.program.layout.observed), {}
    if values.ndim > 1:
        values = _by_chain(values.T, chains)
        sample = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
    return xr.Dataset({name: ((*sample, axis), values, attrs)}, sample)


def untied(log_likelihood: Float[NDArray, "term draw"]) -> NDArray:
    """With rounding-sized noise on any term that is the same in every draw.

    Such is a row that opens the watch for an event. Its score is exact, but ArviZ 1 raises an error
    when it fits a tail to weights that are all equal.
    """
    least, fifth = np.quantile(log_likelihood, [0, 0.2], axis=1, method="lower", keepdims=True)
    least = np.where(np.isfinite(least), least, np.nan)
    noise = np.random.default_rng(0).uniform(-1e-6, 1e-6, log_likelihood.shape[1])
    size = np.maximum(np.abs(least), 1)
    return np.where(fifth - least < 1e-6 * size, log_likelihood + size * noise, log_likelihood)


def _measurements(
    fit: Fitted, random: Random, chains: int, leave_out: LeaveOut
) -> dict[str, xr.Dataset]:
    data, expected = fit.data, expect(fit.posterior, random)
    if leave_out == "subject":
        rows = np.unique(data.observations.subject)
        values = untied(subject_log_likelihood(fit.posterior, random)[rows])
        likelihood = _observed(fit, values, "subject", chains, {})
        likelihood = likelihood.assign_coords(subject=np.array(data.subjects)[rows])
    else:
        likelihood = _by_observation(fit, untied(expected.log_likelihood()), chains, {})
    units, measured = _units(fit, data.outputs), expected.measure(random.stream("noise"))
    return {
        "posterior_predictive": _by_observation(fit, measured, chains, units),
        "observed_data": _by_observation(fit, data.observations.value, chains, units),
        "log_likelihood": likelihood.assign_attrs(leaves_out=_LEAVES_OUT[leave_out]),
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


def groups(
    fit: Fitted, draws: int = 500, leave_out: LeaveOut = "measurement"
) -> dict[str, xr.Dataset]:
    """The ArviZ groups by name. MCMC gives all its own draws, in their chains, whatever `draws` is.

    A large study is thinned to evenly spaced subjects, which the attribute `thinned` then says.
    The whitened weights of the subjects' own fields are left out: they mean nothing alone.
    """
    if leave_out not in _LEAVES_OUT:
        raise ValueError(f'leave_out is "measurement" or "subject", not {leave_out!r}.')
    if isinstance(fit.posterior, JointPosterior) and fit.converged:
        fit = replace(fit, posterior=fit.posterior.with_components())
    problem, stats = fit.posterior.problem, getattr(fit.posterior, "sample_stats", None)
    chains = getattr(fit.posterior, "chains", 1)
    draws = getattr(fit.posterior, "total", check_count("draws", draws, 2))
    part = thinned(fit, _MOST_SUBJECTS, _MOST_NUMBERS // draws)
    weights = {s.name for s in problem.program.layout.local if s.kind in ("field", "factor")}
    drawn = posterior_draws(part, draws, subjects=True)
    values, names = {n: v for n, v in drawn.items() if n not in weights}, _distinct(drawn)
    result = {
        "posterior": _sites(part, values, names, chains),
        **_prior(part, draws // chains, names),
        **_measurements(part, Random(fit.seed, draws, paired=False), chains, leave_out),
        "variance_decomposition": decompose(thinned(part, _MOST_SPLIT), None, "first_order", 1024),
    }
    if stats is None:
        result["posterior"].attrs["draws"] = _INDEPENDENT
    else:
        result["sample_stats"] = _sample_stats(stats)
    return {name: group.assign_attrs(_attributes(fit, group)) for name, group in result.items()}


def to_arviz(fit: Fitted, draws: int = 500, *, leave_out: LeaveOut = "measurement") -> Any:
    """The groups as an `xarray.DataTree`, or under ArviZ 0.x as an `InferenceData`.

    `leave_out` is what one term of `log_likelihood` covers, and so what `az.loo` leaves out.
    """
    named: dict[str, Any] = groups(fit, draws, leave_out)
    if ratios.applies(fit) and fit.method != "nuts":
        checked = ratios.of_some(fit)
        flags = {name: v.astype(np.int8) for name, v in checked.items() if v.dtype == bool}
        named["importance"] = checked.assign(flags).assign_attrs(_attributes(fit, checked))
    return container(named)


def container(named: dict[str, Any]) -> Any:
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**named)
    return xr.DataTree.from_dict(named)
