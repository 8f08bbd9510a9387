"""Checks on the best paths as solutions of an ODE: their defect, and how far they may part."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import special

from ..design.node_table import ASIDE, group_ids
from ..design.study import Study
from ..infer.engine import paths
from ..infer.engine.chunks import by_node
from ..infer.engine.problem import AT, Linearisation
from ..infer.engine.runtime import each
from ..infer.fitted import Fitted
from ..infer.mean_field.posterior import MeanFieldPosterior
from ..model.mapping import per_subject
from ..model.program import Program
from ..numerics import flow
from ..numerics.schedule import Schedule
from ..numerics.system import Context, context_of
from .subsets import Labels, restricted, rows_of

FLAGGED_SHARE = 0.25
# In the state's own scale. A path that hardly moves can have a large share that does not matter.
FLAGGED_SIZE = 0.1
_BETWEEN = np.linspace(0, 1, 5)


def ode_defect(fit: Fitted) -> pd.DataFrame:
    """By subject and state, how much of the best path's movement its own field does not produce.

    Each step of the path is compared with an accurate solve from the same point. `size` is the sum
    of the gaps, in units of the state's scale, and `defect` is that over the distance travelled.
    A path is `flagged` when the defect is above 0.25 and the size above 0.1.
    """
    problem, at = fit.posterior.problem, fit.posterior.linearisation
    parts = each(lambda chunk: paths.solve(problem, chunk, at.of(chunk), None), problem.chunks)
    nodes, gaps = problem.grid, [part.legs.defect for part in parts]
    moving = ~nodes["first"] & (nodes["action"] == 0)

    def total(change: NDArray) -> NDArray:
        columns = np.where(moving[:, None], np.abs(change), 0.0).T
        return np.stack([np.bincount(nodes["subject"], column) for column in columns], -1).ravel()

    gap = total(by_node(problem.chunks, gaps, len(nodes)))
    travelled = total(np.diff(at.path, axis=0, prepend=0.0))
    defect = gap / np.maximum(travelled, 1e-12)
    index = pd.MultiIndex.from_product([fit.data.subjects, fit.states], names=["subject", "state"])
    flagged = ~((defect <= FLAGGED_SHARE) | (gap <= FLAGGED_SIZE))
    return pd.DataFrame({"defect": defect, "size": gap, "flagged": flagged}, index).reset_index()


class _Parting(NamedTuple):
    """`push` is the norm of the two fields' difference, on the subject's path."""

    time: Float[Array, "node"]
    distance: Float[Array, "node"]
    push: Float[Array, "node"]
    jacobian: Float[Array, "node between state state"]


@per_subject(AT, "sn", "")
def _parting(
    program: Program,
    study: Study,
    at: Linearisation,
    schedule: Schedule,
    start: tuple[Array, Array],
) -> _Parting:
    """`start` gives a value for each state of the population's start, and whether to use it."""
    (point, local, path), run = at, program.at(study, at.point, at.local)
    own, common = run.coefficients, program.at(study, point, 0 * local).coefficients
    # The subject's own parameters still set the doses, so that only the fields differ.
    system = replace(run.system, steady=False)
    blend = jnp.array([0.0, 1.0])
    anchor = jnp.where(schedule.first, jnp.arange(len(path)), -1)
    plan, calm = flow.Plan(schedule, anchor, 0 * schedule.time), jnp.zeros((len(path), 2, 1))
    begin = jnp.where(start[1], start[0], system.start(common.params))

    def solve(share: Array) -> Array:
        mixed = jax.tree.map(lambda a, b: a + share * (b - a), own, common)
        mean = replace(system, mean=lambda x, _, c: system.mean(x, mixed.params, c))
        starts = path + share * (begin - path)
        solved = flow.roll_out(mean, mixed._replace(params=own.params), plan, starts, calm)
        return jnp.where(solved.failed[:, None], jnp.nan, solved.path)

    def compare(ours: Array, theirs: Array, context: Context) -> tuple[Array, Array]:
        push = system.drift(ours, own, context) - system.drift(ours, common, context)
        line = ours + _BETWEEN[:, None] * (theirs - ours)
        slopes = jax.vmap(jax.jacfwd(system.drift), (0, None, None))(line, common, context)
        return jnp.linalg.norm(push), slopes

    ours, theirs = jax.vmap(solve)(blend)
    time = system.forcing(schedule, own.params).time
    push, slopes = jax.vmap(compare)(ours, theirs, context_of(schedule, time))
    return _Parting(time, jnp.linalg.norm(ours - theirs, axis=-1), push, slopes)


def _gronwall(path: pd.DataFrame) -> pd.DataFrame:
    """exp(L t) d(0) + the integral of exp(L (t - s)) |g|, with each step's larger |g|."""
    time, push = path["time"].to_numpy() - path["time"].iloc[0], path["push"].to_numpy()
    lipschitz, step = path["slope"].max(), np.diff(time, prepend=0.0)
    largest = np.maximum(push, np.append(push[0], push[:-1]))
    added = largest * step * special.exprel(-lipschitz * step) * np.exp(-lipschitz * (time - step))
    with np.errstate(over="ignore", invalid="ignore"):
        reached = path["deviation"].iloc[0] + added.cumsum()
        bound = np.where(reached == 0, 0.0, np.exp(lipschitz * time) * reached)
    return path.assign(bound=bound, lipschitz=lipschitz)


def deviation_bound(fit: Fitted, subjects: Labels = None) -> pd.DataFrame:
    """How far each subject's solution is from the population's, and Gronwall's `bound` on that.

    Both solve their posterior-mean field from their own start, under the subject's doses and
    covariates, on the fit's grid. `deviation` is a Euclidean distance, in units of each state's
    scale. `local_field`, the norm of the fields' difference, and `lipschitz`, the largest slope of
    the population's field between the two paths, are per unit of time.
    """
    fit = restricted(fit, rows_of(fit, subjects))
    problem, at, scaling = (
        fit.posterior.problem,
        fit.posterior.linearisation,
        fit.posterior.problem.study.scaling,
    )
    start, nodes = (np.zeros(len(fit.states)), np.zeros(len(fit.states), bool)), problem.grid
    if isinstance(fit.posterior, MeanFieldPosterior):
        start = (np.asarray(fit.posterior.start.mean), np.asarray(fit.posterior.start.free) > 0)
    parts = each(
        lambda c: _parting(
            problem.program, c.study, at.of(c), c.record.schedule, start, lengths=c.lengths
        ),
        problem.chunks,
    )
    found = _Parting(*(by_node(problem.chunks, c, len(nodes)) for c in zip(*parts, strict=True)))
    table = pd.DataFrame(
        {
            "path": group_ids(nodes, "subject", "segment"),
            "subject": np.array(fit.data.subjects, dtype=object)[nodes["subject"]],
            "occasion": nodes["occasion"] + 1,
            "time": found.time,
            "deviation": found.distance,
            "push": found.push,
            "slope": np.linalg.norm(np.nan_to_num(found.jacobian), 2, axis=(-2, -1)).max(1),
        }
    )[nodes["segment"] < ASIDE].sort_values(["path", "time"], kind="stable")
    table = pd.concat([_gronwall(path) for _, path in table.groupby("path")], ignore_index=True)
    return table.assign(
        time=scaling.origin + scaling.time_unit * table["time"],
        local_field=table["push"] / scaling.time_unit,
        lipschitz=table["lipschitz"] / scaling.time_unit,
    ).drop(columns=["path", "push", "slope"])
