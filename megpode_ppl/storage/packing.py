"""A fit as named arrays and a JSON header, and back. `docs/file-format.md` lists both."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from ..auto.backtest import COLUMNS, as_table
from ..auto.description import Chosen
from ..data.population import PopulationData
from ..data.request import Names
from ..data.transfer import pack_data, unpack_data
from ..design import grid as table
from ..design.formulation import MARKOV, PAPER
from ..design.reference import Reference, reference_of
from ..design.study import make_study
from ..infer.engine.posterior import Posterior
from ..infer.engine.problem import Problem, set_up
from ..infer.fitted import Fitted
from ..infer.joint.posterior import JointPosterior
from ..infer.joint.uncertainty import held
from ..infer.mean_field.posterior import MeanFieldPosterior
from ..infer.nuts.posterior import SampledPosterior
from ..model.covariates import added_covariates, as_declared, with_covariates
from ..primitives.learned.corrections import Corrected
from ..primitives.sites import ModelError
from ..version import __version__
from . import consistency, identity, keys, options, studies

Arrays = dict[str, NDArray]
Record = TypeVar("Record")


def _stored(keyed: Record, record: Record) -> Arrays:
    pairs = zip(jax.tree.leaves(keyed), jax.tree.leaves(record), strict=True)
    return {key: np.asarray(value) for key, value in pairs}


def _filled(keyed: Record, arrays: Arrays) -> Record:
    return jax.tree.map(arrays.__getitem__, keyed)


def _unpack_data(name: str, header: dict, arrays: Arrays) -> PopulationData:
    data = unpack_data(header[name], _filled(keys.tables(name), arrays))
    consistency.check_data(data)
    return data


def _pack_posterior(posterior: Posterior) -> Arrays:
    if isinstance(posterior, SampledPosterior):
        sampled = _stored((keys.DRAWS, keys.STATISTICS), (posterior.draws, posterior.sample_stats))
        return _pack_posterior(posterior.gaussian) | sampled
    assert isinstance(posterior, JointPosterior | MeanFieldPosterior)
    arrays = _stored((keys.LINEARISATION, keys.SHARED), (posterior.linearisation, posterior.shared))
    if isinstance(posterior, JointPosterior):
        arrays |= _stored(keys.CLASS_MODES, posterior.classes) if posterior.classes else {}
        found = posterior.uncertainty()
        arrays |= {} if found.widths is None else {keys.HYPER_WIDTHS: found.widths}
        return arrays | _stored(keys.UNCERTAINTY, found._replace(widths=None))
    arrays |= _stored((keys.LOCAL, keys.START), (posterior.local, posterior.start))
    settings = {keys.SETTINGS: np.array([posterior.precision, posterior.damping])}
    return arrays | settings | {keys.NEW_PRECISION: np.asarray(posterior.new_precision)}


def _unpack_posterior(problem: Problem, header: dict, arrays: Arrays) -> Posterior:
    common = (problem, *_filled((keys.LINEARISATION, keys.SHARED), arrays))
    if keys.HYPER_ROOT not in arrays:
        own = _filled((keys.LOCAL, keys.START), arrays)
        precision, damping = arrays[keys.SETTINGS].tolist()
        new_precision = float(arrays.get(keys.NEW_PRECISION, np.nan))
        named = {key: header[key] for key in keys.MEAN_FIELD if key in header}
        return MeanFieldPosterior(*common, *own, precision, damping, new_precision, **named)
    uncertainty = held(arrays[keys.HYPER_ROOT], len(arrays[keys.SHARED.mean]))
    if keys.UNCERTAINTY.hypers in arrays:
        uncertainty = _filled(keys.UNCERTAINTY, arrays)
    uncertainty = uncertainty._replace(widths=arrays.get(keys.HYPER_WIDTHS))
    classes = _filled(keys.CLASS_MODES, arrays) if problem.program.layout.native.classes else None
    gaussian = JointPosterior(
        *common, lambda: uncertainty, classes=classes, corrected=header.get("corrected") is True
    )
    if keys.DRAWS.local not in arrays:
        return gaussian
    statistics = {name: arrays[key] for name, key in keys.STATISTICS.items()}
    chains = len(statistics["diverging"])
    return SampledPosterior(gaussian, _filled(keys.DRAWS, arrays), chains, statistics)


def pack(fit: Fitted, keep: Names = None) -> tuple[dict, Arrays]:
    problem = fit.posterior.problem
    declared = as_declared(fit.model)
    try:
        model = options.encode(declared)
    except options.NotPlain:
        model = None
    header: dict = {
        "model": model,
        "model_name": getattr(declared, "__name__", type(declared).__name__),
        "outline": identity.outline(problem.program.layout),
        "written_by": __version__,
        "method": fit.method,
        "converged": bool(fit.converged),
        "interaction": problem.interaction,
        "integration": problem.integration,
        "slack": problem.study.description.formulation.slack,
        **{key: getattr(problem.study.description.formulation, key) for key in keys.FORMULATION},
        "seed": fit.seed,
        "notes": fit.notes,
        "warnings": fit.warnings,
        "candidates": fit.candidates,
    }
    if isinstance(fit.model, Corrected):
        header["correction"] = {key: getattr(fit.model, key) for key in keys.CORRECTION}
    if added := added_covariates(fit.model):
        header["covariates"] = options.encode((added.terms, added.plain))
    if isinstance(fit.posterior.gaussian, JointPosterior):
        header["corrected"] = fit.posterior.gaussian.corrected
    if isinstance(fit.posterior, MeanFieldPosterior):
        header |= {key: getattr(fit.posterior, key) for key in keys.MEAN_FIELD}
    arrays = _pack_posterior(fit.posterior) | _stored(keys.SCALING, problem.study.scaling)
    arrays |= {keys.GRID[name]: problem.grid[name] for name in problem.grid.dtype.names or ()}
    arrays |= {keys.LOSSES: fit.losses, keys.LOG_MARGINAL: np.asarray(fit.log_marginal)}
    arrays[keys.LOG_LIKELIHOOD] = np.asarray(fit.log_likelihood)
    arrays |= _stored(keys.PROBES, identity.probe(problem, fit.posterior.linearisation))
    arrays[keys.SUBJECT_PROBES] = identity.probe_subjects(problem, fit.posterior.linearisation)
    if problem.study.directions is not None:
        arrays |= _stored(keys.DIRECTIONS, problem.study.directions)
    if fit.tested is not None:
        arrays[keys.BACKTEST] = fit.tested[list(COLUMNS)].to_numpy(float)
    own, basis, reference = studies.to_save(fit, keep)
    if basis is not None:
        header["population"] = studies.encode_reference(reference)
    for name, data in (("data", own), ("basis", basis)):
        if data is not None:
            header[name], tables = pack_data(data)
            arrays |= _stored(keys.tables(name), tables)
    for number, (share, alternative) in enumerate(fit.alternatives):
        described, held = pack(replace(alternative, stored=fit.stored), keep)
        header.setdefault("rivals", []).append(described | {"share": share})
        arrays |= {keys.ALTERNATIVE.format(number) + key: array for key, array in held.items()}
    return header, arrays


def _model(header: dict, given: Callable | None) -> Callable:
    model = _stored_model(header) if given is None else as_declared(given)
    if "covariates" in header:
        model = with_covariates(model, *options.decode(header["covariates"]))
    if "correction" in header:
        model = Corrected(
            model, *(options.decode(header["correction"][k]) for k in keys.CORRECTION)
        )
    return model


def _stored_model(header: dict) -> Callable:
    if header["model"] is None:
        raise ModelError(
            f"This fit is of a model of your own ({header['model_name']}), and a saved fit holds "
            "no code. Give the model again: load(path, model=...), or --model FILE.py."
        )
    model = options.decode(header["model"])
    if not isinstance(model, Chosen):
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
    header: dict, arrays: Arrays, model: Callable, data: PopulationData, reference: Reference
) -> Problem:
    scaling = _filled(keys.SCALING, arrays)
    consistency.check_scaling(scaling, data)
    form = PAPER if header["method"] == "mean_field" else MARKOV
    form = form._replace(slack=float(header.get("slack", MARKOV.slack)))
    form = form._replace(**{key: header.get(key) is True for key in keys.FORMULATION})  # type: ignore[arg-type]
    study = make_study(data, reference, scaling).under(form)
    if keys.DIRECTIONS.params in arrays:
        study = replace(study, directions=_filled(keys.DIRECTIONS, arrays))
    columns = {name: arrays[key] for name, key in keys.GRID.items() if key in arrays}
    nodes = table.blank(len(columns["time"]), len(data.outputs), **columns)
    consistency.check_grid(nodes, data)
    problem = set_up(model, data, study, nodes, reference)
    rule = header.get("integration", "laplace")
    consistency.check_integration(rule, problem)
    return replace(problem, interaction=header.get("interaction") is True, integration=rule)


def _unpack_alternatives(
    header: dict, arrays: Arrays, model: Callable | None
) -> tuple[tuple[float, Fitted], ...]:
    alternatives = []
    for number, described in enumerate(header.get("rivals", ())):
        stem = keys.ALTERNATIVE.format(number)
        own = {key.removeprefix(stem): x for key, x in arrays.items() if key.startswith(stem)}
        alternatives.append(
            (float(described["share"]), unpack(described | {"rivals": ()}, own, model))
        )
    consistency.check_alternatives(header, [share for share, _ in alternatives])
    return tuple(alternatives)


def unpack(header: dict, arrays: Arrays, model: Callable | None) -> Fitted:
    consistency.check_header(header, arrays)
    data = _unpack_data("data", header, arrays)
    basis = _unpack_data("basis", header, arrays) if "basis" in header else None
    if basis is not None and "population" in header:
        reference = studies.decode_reference(header["population"])
        basis = studies.with_kinds(basis, reference)
    else:
        reference = reference_of(basis or data)
    problem = _unpack_problem(header, arrays, _model(header, model), data, reference)
    layout = problem.program.layout
    _refuse(identity.outline_difference(identity.outline(layout), header["outline"]), header, model)
    consistency.check_posterior(arrays, layout, data.num_subjects)
    posterior = _unpack_posterior(problem, header, arrays)
    now = identity.probe(problem, posterior.linearisation)
    _refuse(identity.probe_difference(now, _filled(keys.PROBES, arrays)), header, model)
    then = arrays.get(keys.SUBJECT_PROBES)
    _refuse(identity.subject_difference(problem, posterior.linearisation, then), header, model)
    tested = arrays.get(keys.BACKTEST)
    return Fitted(
        posterior=posterior,
        method=str(header["method"]),
        converged=bool(header["converged"]),
        log_marginal=float(arrays[keys.LOG_MARGINAL]),
        losses=arrays[keys.LOSSES],
        seed=int(header["seed"]),
        notes=tuple(header["notes"]),
        warnings=tuple(header["warnings"]),
        candidates=tuple((str(name), float(score)) for name, score in header["candidates"]),
        basis=basis,
        tested=None if tested is None else as_table(tested, data.outputs),
        log_likelihood=float(arrays.get(keys.LOG_LIKELIHOOD, np.nan)),
        stored=tuple(data.attributes),
        alternatives=_unpack_alternatives(header, arrays, model),
    )
