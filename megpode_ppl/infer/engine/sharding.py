"""One process's share of a problem, and the whole again once the search has ended."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...data.population import PopulationData
from ...design.grid import join
from .communicator import Communicator, gather
from .method import Progress
from .problem import Linearisation, Problem


def _renumbered(nodes: NDArray, whole: PopulationData, first: int, sign: int) -> NDArray:
    """Move the nodes' indices between the whole study's tables and those that begin at `first`."""
    nodes = nodes.copy()
    nodes["subject"] += sign * first
    seen, inputs = whole.observations, whole.inputs
    for column, table in (("cell", seen), ("input_row", inputs), ("given_row", inputs)):
        nodes[column][nodes[column] >= 0] += sign * int(np.searchsorted(table.subject, first))
    return nodes


def share(whole: Problem, own: range) -> Problem:
    if len(own) == whole.data.num_subjects:
        return whole
    nodes = whole.grid[np.isin(whole.grid["subject"], own)]
    return replace(
        whole,
        data=whole.data.select(whole.data.subjects[own.start : own.stop]),
        study=whole.study.take(np.array(own)),
        grid=_renumbered(nodes, whole.data, own.start, -1),
        communicator=Communicator(whole.data, own.start),
    )


def reunited(progress: Progress, whole: Problem) -> Progress:
    """Every process's subjects under the common population. It cannot be updated further."""
    problem, at = progress.problem, progress.linearisation
    if problem.communicator.whole is None:
        return progress
    nodes = _renumbered(problem.grid, whole.data, problem.communicator.first, 1)
    own = (nodes, at.local, at.path, progress.residual, np.array(progress.warnings, str))
    grids, *parts = zip(*gather(own), strict=True)
    local, path, residual, warnings = map(np.concatenate, parts)
    return progress._replace(
        problem=replace(whole.on(join(list(grids))), integration=problem.integration),
        residual=residual,
        linearisation=Linearisation(at.point, local, path),
        warnings=tuple(dict.fromkeys(warnings.tolist())),
    )
