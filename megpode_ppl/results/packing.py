"""A fit as named arrays and a JSON header, and back. `docs/file-format.md` lists both."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from ..data.population import PopulationData
from ..data.transfer import pack_data, unpack_data
from ..infer.mcmc import Draw, SampledPosterior
from ..infer.mean_field import MeanFieldPosterior
from ..infer.posterior import JointPosterior, Population, Posterior
from ..infer.problem import Gaussian, Problem, Reference, set_up
from ..infer.program import Point
from ..infer.regression import Moments
from ..infer.smoothing import Start
from ..primitives import nodes as table
from ..primitives.frame import Frame, Spread
from ..primitives.sites import ModelError
from ..primitives.study import make_study
from . import consistency, identity, options
from .backtest import COLUMNS, as_table
from .fit import Fit

Arrays = dict[str, NDArray]
_NESTED: dict[str, Any] = {
    "outputs": Spread,
    "log_outputs": Spread,
    "inputs": Spread,
    "point": Point,
    "population": Population,
}


def _spread_out(prefix: str, value: Any) -> Arrays:
    if not hasattr(value, "_fields"):
        return {prefix: np.asarray(value)}
    parts = (_spread_out(f"{prefix}.{name}", part) for name, part in value._asdict().items())
    return {name: array for part in parts for name, array in part.items()}


def _gathered(prefix: str, kind: Any, arrays: Arrays) -> Any:
    names = [f"{prefix}.{name}" for name in kind._fields]
    return kind(
        *(
            arrays[name] if name in arrays else _gathered(name, _NESTED[field], arrays)
            for name, field in zip(names, kind._fields, strict=True)
        )
    )


def _unpack_data(prefix: str, header: dict, arrays: Arrays) -> PopulationData:
    data = unpack_data(prefix, header, arrays)
    consistency.check_data(data)
    return data


def _pack_posterior(posterior: Any) -> Arrays:
    if isinstance(posterior, SampledPosterior):
        statistics = {f"statistics.{k}": value for k, value in posterior.sample_stats.items()}
        return (
            _pack_posterior(posterior.laplace) | _spread_out("draws", posterior.draws) | statistics
        )
    arrays = _spread_out("reference", posterior.reference) | _spread_out("shared", posterior.shared)
    if isinstance(posterior, JointPosterior):
        return arrays | {"hyper_root": posterior.hyper_root}
    arrays |= _spread_out("local", posterior.local) | _spread_out("start", posterior.start)
    return arrays | {"settings": np.array([posterior.precision, posterior.damping])}


def _unpack_posterior(problem: Problem, arrays: Arrays) -> Posterior:
    common = (
        problem,
        _gathered("reference", Reference, arrays),
        _gathered("shared", Gaussian, arrays),
    )
    if "hyper_root" not in arrays:
        own = (_gathered("local", Moments, arrays), _gathered("start", Start, arrays))
        return MeanFieldPosterior(*common, *own, *arrays["settings"].tolist())
    root = arrays["hyper_root"]
    gaussian = JointPosterior(*common, lambda: root)
    if "draws.local" not in arrays:
        return gaussian
    statistics = {k.split(".")[1]: v for k, v in arrays.items() if k.startswith("statistics.")}
    chains = len(statistics["diverging"])
    return SampledPosterior(gaussian, _gathered("draws", Draw, arrays), chains, statistics)


def pack(fit: Fit) -> tuple[dict, Arrays]:
    problem = fit.posterior.problem
    try:
        model = options.encode(fit.model)
    except options.NotPlain:
        model = None
    header = {
        "model": model,
        "model_name": getattr(fit.model, "__name__", type(fit.model).__name__),
        "outline": identity.outline(problem.program.layout),
        "written_by": __version__,
        "method": fit.method,
        "converged": bool(fit.converged),
        "seed": fit.seed,
        "notes": fit.notes,
        "warnings": fit.warnings,
        "candidates": fit.candidates,
    }
    arrays = _pack_posterior(fit.posterior) | _spread_out("frame", problem.study.frame)
    arrays |= {f"nodes.{name}": problem.nodes[name] for name in problem.nodes.dtype.names or ()}
    arrays |= {"losses": fit.losses, "log_marginal": np.asarray(fit.log_marginal)}
    arrays |= _spread_out("probe", identity.probe(problem, fit.posterior.reference))
    arrays["probe.subjects"] = identity.probe_subjects(problem, fit.posterior.reference)
    if fit.tested is not None:
        arrays["backtest"] = fit.tested[list(COLUMNS)].to_numpy(float)
    for name, data in (("data", fit.data), ("basis", fit.basis)):
        if data is not None:
            header[name], more = pack_data(name, data)
            arrays |= more
    return header, arrays


def _model(header: dict, given: Callable | None) -> Callable:
    if given is not None:
        return given
    if header["model"] is None:
        raise ModelError(
            f"This fit is of a model of your own ({header['model_name']}), and a saved fit holds "
            "no code. Give the model again: load(path, model=...), or --model FILE.py."
        )
    model = options.decode(header["model"])
    if not isinstance(model, options.MODELS):
        raise ValueError("the stored model is not a model")
    return model


def _refuse(difference: str | None, header: dict, given: Callable | None) -> None:
    if difference is None:
        return
    if given is not None:
        raise ModelError(
            f"This is not the model that was fitted: {difference}. Give that one, or fit again."
        )
    raise ModelError(
        f"The default model of megpode {__version__} is not the one in this file, which megpode "
        f"{header['written_by']} wrote: {difference}. Open it with that version, or fit again."
    )


def _unpack_problem(
    header: dict, arrays: Arrays, model: Callable, data: PopulationData, basis: PopulationData
) -> Problem:
    frame = _gathered("frame", Frame, arrays)
    consistency.check_frame(frame, data)
    study = make_study(data, basis, frame)
    published = header["method"] == "mean_field"
    study = replace(study, description=study.description._replace(published=published))
    columns = {k.split(".")[1]: v for k, v in arrays.items() if k.startswith("nodes.")}
    nodes = table.blank(len(columns["time"]), len(data.outputs), **columns)
    consistency.check_nodes(nodes, data)
    return set_up(model, data, study, nodes)


def unpack(header: dict, arrays: Arrays, model: Callable | None) -> Fit:
    consistency.check_header(header, arrays)
    data = _unpack_data("data", header["data"], arrays)
    basis = _unpack_data("basis", header["basis"], arrays) if "basis" in header else None
    problem = _unpack_problem(header, arrays, _model(header, model), data, basis or data)
    layout = problem.program.layout
    _refuse(identity.outline_difference(identity.outline(layout), header["outline"]), header, model)
    consistency.check_posterior(arrays, layout, data.num_subjects)
    posterior = _unpack_posterior(problem, arrays)
    now = identity.probe(problem, posterior.reference)
    _refuse(
        identity.probe_difference(now, _gathered("probe", identity.Probes, arrays)), header, model
    )
    then = arrays.get("probe.subjects")
    _refuse(identity.subject_difference(problem, posterior.reference, then), header, model)
    return Fit(
        posterior=posterior,
        method=str(header["method"]),
        converged=bool(header["converged"]),
        log_marginal=float(arrays["log_marginal"]),
        losses=arrays["losses"],
        seed=int(header["seed"]),
        notes=tuple(header["notes"]),
        warnings=tuple(header["warnings"]),
        candidates=tuple((str(name), float(score)) for name, score in header["candidates"]),
        basis=basis,
        tested=as_table(arrays["backtest"], data.outputs) if "backtest" in arrays else None,
    )
