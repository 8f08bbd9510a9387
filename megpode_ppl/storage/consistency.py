"""Whether the parts of a saved fit agree with one another, before anything is computed from them.

A checksum shows that a file is as it was written, but not that `save` wrote it. Compiled code
clamps an index that is out of range, so such a file could give wrong numbers instead of an error.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.population import PopulationData
from ..design.node_table import ASIDE
from ..design.scaling import Scaling
from ..infer.engine.problem import Problem
from ..infer.integrals.quadrature import usual_rule
from ..model.program import Layout, class_table, size
from . import keys

_METHODS = ("joint", "mean_field", "nuts")
_MAY_BE_OPEN = ("observations.lower", "observations.upper", "occasions.time", "doses.interval")
_WHOLE = ("subject", "occasion", "order", "output", "route", "added")


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"{part} does not agree with the rest")


def _texts(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(each, str) for each in values)


def _within(indices: NDArray, least: int, count: int) -> bool:
    return bool(((least <= indices) & (indices < count)).all())


def check_header(header: dict, arrays: Mapping[str, NDArray]) -> None:
    _require(header["method"] in _METHODS, "method")
    _require((header["method"] == "mean_field") != (keys.HYPER_ROOT in arrays), "method")
    _require(isinstance(header["seed"], int) and header["seed"] >= 0, "seed")
    for name in ("notes", "warnings"):
        _require(_texts(header[name]), name)
    _require(arrays[keys.LOSSES].ndim == 1, "losses")


def check_alternatives(header: dict, shares: list[float]) -> None:
    _require(all(share >= 0 for share in shares) and sum(shares) <= 1, "rivals")
    same = ("subjects", "outputs")
    for alternative in header.get("rivals", ()):
        _require(all(alternative["data"][key] == header["data"][key] for key in same), "rivals")


def check_integration(rule: str, problem: Problem) -> None:
    possible = usual_rule(problem) is not None and rule in ("quadrature", "importance")
    _require(rule == "laplace" or possible, "integration")


def _check_labels(data: PopulationData) -> None:
    for name in ("subjects", "outputs", "routes", "input_names"):
        labels = getattr(data, name)
        _require(_texts(labels) and len(set(labels)) == len(labels), name)
    _require(_texts([*data.warnings, *data.units.values(), *data.roles.values()]), "data")
    for name, values in {**data.attributes, **data.covariates}.items():
        usable = values.dtype.kind == "U" or np.isfinite(values).all()
        _require(usable and values.shape == (data.num_subjects,), f"the column {name}")


def check_data(data: PopulationData) -> None:
    _check_labels(data)
    paths = np.bincount(np.clip(data.occasions.subject, 0, data.num_subjects))
    _require(len(paths) == data.num_subjects and paths.all(), "occasions")
    for name in ("observations", "doses", "inputs", "occasions"):
        table = getattr(data, name)
        for field, column in table._asdict().items():
            part = f"{name}.{field}"
            width = (len(data.input_names),) if part == "inputs.value" else ()
            _require(column.shape == (table.time.size, *width), part)
            _require(column.dtype.kind == ("i" if field in _WHOLE else "f"), part)
            _require(part in _MAY_BE_OPEN or np.isfinite(column).all(), part)
        _require(_within(table.subject, 0, data.num_subjects), f"{name}.subject")
        _require((np.diff(table.subject) >= 0).all(), f"{name}.subject")
        _require(_within(table.occasion, 0, paths[table.subject]), f"{name}.occasion")
    _require(_within(data.observations.output, 0, len(data.outputs)), "observations.output")
    _require((data.doses.interval >= 0).all(), "doses.interval")
    _require(_within(data.doses.added, 0, 2), "doses.added")
    _require(_within(data.doses.route, 0, len(data.routes)), "doses.route")


def check_scaling(scaling: Scaling, data: PopulationData) -> None:
    scales = np.array([scaling.time_unit, scaling.span, scaling.dose_unit])
    _require(scales.shape == (3,) and (scales > 0).all() and np.isfinite(scales).all(), "frame")
    _require(
        scaling.origin.shape == scaling.onset.shape == () and np.isfinite(scaling.origin), "frame"
    )
    _require(scaling.least.shape == (len(data.outputs),), "frame.least")
    for name in ("outputs", "log_outputs", "inputs"):
        spread = getattr(scaling, name)
        width = len(data.input_names if name == "inputs" else data.outputs)
        shapes = {*(part.shape for part in spread[:4]), spread.anchors.shape[1:]}
        _require(shapes == {(width,)} and (spread.sd > 0).all(), f"frame.{name}")


def check_grid(nodes: NDArray, data: PopulationData) -> None:
    steps = np.diff(nodes["subject"], prepend=-1, append=data.num_subjects)
    _require(np.isin(steps, (0, 1)).all() and steps[0] == steps[-1] == 1, "nodes.subject")
    _require(nodes["first"][steps[:-1] == 1].all(), "nodes.first")
    _require(np.isfinite(nodes["time"]).all(), "nodes.time")
    segments = len(data.occasions.time) + 2 * len(data.doses.time)
    _require(_within(nodes["occasion"], 0, segments), "occasion")
    _require(_within(nodes["segment"] & ~ASIDE, 0, segments), "segment")
    _require(
        ((nodes["period"] == 0) | (nodes["period"] == nodes["interval"])).all(), "nodes.period"
    )
    adding = nodes[nodes["source"] >= 0]
    cycles = set(nodes[nodes["first"]][["subject", "segment"]].tolist())
    for subject, source, epoch in adding[["subject", "source", "epoch"]].tolist():
        _require({(subject, source), (subject, source + (epoch == 0))} <= cycles, "nodes.source")
    counts = {
        "cell": len(data.observations.time),
        "route": len(data.routes),
        "input_row": len(data.inputs.time),
        "given_row": len(data.inputs.time),
    }
    for name, count in counts.items():
        _require(_within(nodes[name], -1, count), f"nodes.{name}")


def check_posterior(arrays: Mapping[str, NDArray], layout: Layout, subjects: int) -> None:
    """The shapes that the model's sites imply. Which arrays exist depends on the method."""
    hypers, parameters, shared, local = (size(sites) for sites in layout.sites)
    states, common = len(layout.states), parameters + shared
    path = (len(arrays[keys.GRID["time"]]), states)
    draws = arrays[keys.STATISTICS["diverging"]].size if keys.DRAWS.local in arrays else 0
    components = np.shape(arrays.get(keys.UNCERTAINTY.hypers, 0))[:1]
    shapes: dict[Any, tuple] = {
        keys.LINEARISATION.point.hypers: (hypers,),
        keys.LINEARISATION.point.parameters: (parameters,),
        keys.LINEARISATION.point.shared: (size(layout.shared, centred=True),),
        keys.LINEARISATION.local: (subjects, size(layout.local, centred=True)),
        keys.LINEARISATION.path: path,
        keys.CLASS_MODES.probability: (subjects, classes := len(class_table(layout))),
        keys.CLASS_MODES.local: (subjects, classes, size(layout.local, centred=True)),
        keys.CLASS_MODES.path: (path[0], classes, states),
        keys.SHARED.mean: (common,),
        keys.SHARED.root: (common, common),
        keys.HYPER_ROOT: (hypers, *np.shape(arrays.get(keys.HYPER_ROOT, 0))[-1:]),
        keys.HYPER_WIDTHS: (2, *np.shape(arrays.get(keys.HYPER_ROOT, 0))[-1:]),
        keys.UNCERTAINTY.hypers: (*components, hypers),
        keys.UNCERTAINTY.shared.mean: (*components, common),
        keys.UNCERTAINTY.shared.root: (*components, common, common),
        keys.LOG_LIKELIHOOD: (),
        keys.LOCAL.mean: (subjects, local),
        keys.LOCAL.root: (subjects, local, local),
        keys.START.mean: (states,),
        keys.START.root: (states, states),
        keys.START.free: (states,),
        keys.SETTINGS: (2,),
        keys.DRAWS.population.hypers: (draws, hypers),
        keys.DRAWS.population.parameters: (draws, parameters),
        keys.DRAWS.population.shared: (draws, shared),
        keys.DRAWS.local: (draws, subjects, local),
        keys.DRAWS.path: (draws, *path),
    }
    for name in shapes.keys() & arrays.keys():
        _require(arrays[name].shape == shapes[name] and arrays[name].dtype.kind == "f", name)
    _require(keys.SETTINGS not in arrays or arrays[keys.SETTINGS][0] > 0, "settings")
    _require(bool(np.all(arrays.get(keys.HYPER_WIDTHS, 1) > 0)), keys.HYPER_WIDTHS)
