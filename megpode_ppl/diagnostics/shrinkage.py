"""How much of its own field each subject's data determine."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..design.study import Study
from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.posterior import Posterior
from ..infer.engine.problem import Problem
from ..infer.engine.runtime import each
from ..infer.fitted import Fitted
from ..infer.joint.posterior import JointPosterior
from ..infer.mean_field.posterior import MeanFieldPosterior
from ..model.mapping import once
from ..model.program import Point, Program, per_entry, size
from .subsets import gaussian


@once
def _weight_map(program: Program, study: Study, point: Point) -> tuple[Array, Array]:
    """The field's weights as a linear map of the unit local effects, and each weight's state."""
    still, none = program.still(), jnp.zeros(size(program.layout.local, centred=True))

    def weights(local: Array) -> tuple[Array, Array]:
        run = program.at(study, point, none, still._replace(local=local))
        states = [np.repeat(term.components, term.size) for term in run.system.terms]
        return run.coefficients.weights, jnp.concatenate([jnp.zeros(0, int), *states])

    return jax.jacfwd(weights, has_aux=True)(still.local)


def _directions(problem: Problem, point: Point) -> list[Float[NDArray, "local direction"]]:
    """For each state, an orthonormal basis of the unit effects that move its local field."""
    layout = problem.program.layout
    owner = per_entry(
        layout.local, lambda s: s.labels[0] if s.kind == "factor" and s.labels else ""
    )
    factors = [np.eye(len(owner))[:, owner == name] for name in layout.states]
    if not any(site.kind == "field" for site in layout.local):
        return factors
    slope, state = _weight_map(problem.program, problem.single, point)
    length = np.linalg.norm(slope, axis=1)
    chosen = ((state == index) & (length > 0) for index in range(len(layout.states)))
    added = (np.linalg.qr((slope[rows] / length[rows, None]).T)[0] for rows in chosen)
    return [np.hstack(pair) for pair in zip(added, factors, strict=True)]


def _whitened_root(posterior: Posterior, chunk: Chunk) -> Float[NDArray, "subject local local"]:
    """A root of the local effects' covariance given the shared ones, where the prior's is I."""
    if isinstance(posterior, MeanFieldPosterior):
        return posterior.local.root[chunk.subjects] / posterior.local_sd[:, None]
    assert isinstance(posterior, JointPosterior)
    return np.asarray(posterior.condense(chunk).eliminated.root)


def shrinkage_factors(fit: Fitted) -> xr.DataArray:
    """By (subject, state, direction), largest first: 0 leaves the prior, 1 follows the data.

    Along a singular direction s of the whitened local design, with prior precision l, the factor is
    s^2 / (l + s^2), which is one less the posterior variance over the prior's. The latter form is
    used, since it also holds when states, starts and random effects are coupled.
    """
    posterior = gaussian(fit).posterior
    problem = posterior.problem
    bases = _directions(problem, posterior.linearisation.point)
    most = max(basis.shape[1] for basis in bases)

    def factors(chunk: Chunk) -> NDArray:
        result = np.zeros((len(chunk.subjects), len(bases), most))
        if most:
            root = _whitened_root(posterior, chunk)
            for state, basis in enumerate(bases):
                half = basis.T @ root
                result[:, state, : basis.shape[1]] = 1 - np.linalg.eigvalsh(half @ half.mT)
        return result.clip(0, 1)

    values = by_subject(problem.chunks, each(factors, problem.chunks), fit.data.num_subjects)
    coords = {
        "subject": list(fit.data.subjects),
        "state": list(fit.states),
        "direction": np.arange(most),
    }
    return xr.DataArray(values, coords, tuple(coords), "shrinkage_factor")


def local_dof(fit: Fitted) -> xr.DataArray:
    """By (subject, state), the effective number of local weights used: the sum of the factors."""
    return shrinkage_factors(fit).sum("direction").rename("local_dof")
