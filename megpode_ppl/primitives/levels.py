"""Random effects at other levels than the subject: by occasion, and by a group such as the site."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..design.study import Data, groups_of, view
from .sites import Effect, ModelError, effect, hyperparameter


def _sd(name: str, size: Array) -> Array:
    return hyperparameter(name, None, 0.1 * size, 1.5, start=0.2 * size)


def by_occasion(
    name: str, data: Data, size: Array, trust_radius: float
) -> Float[Array, "occasion subject"]:
    study = view(data)
    if study.description.occasions < 2:
        raise ModelError(
            f"{name!r} varies by occasion, but every subject has only one. An occasion begins at a "
            "reset, or where time starts again. If one clock runs through them, read their column "
            'as an input: read_data(..., inputs="OCC").'
        )
    sd, shape = _sd(f"{name}.occasion_sd", size), (study.num_subjects, study.description.occasions)
    note = Effect("level", True, lambda unit: sd * unit, trust_radius)
    return effect(f"{name}.occasion_effect", shape, note).T


def by_groups(
    name: str, data: Data, columns: Sequence[str], size: Array
) -> Float[Array, "subject"]:
    """A subject of a group that was not fitted gets an effect of its own, of the groups' sd."""
    shift = jnp.zeros(view(data).num_subjects)
    for column in [columns] if isinstance(columns, str) else columns:
        (labels, codes), stem = groups_of(column, data), f"{name}.{column}"
        if len(labels) < 2:
            raise ModelError(f"{name!r} varies by {column}, but that column has only one value.")
        sd = _sd(f"{stem}_sd", size)
        shared = Effect("level", False, lambda unit, sd=sd: sd * unit, labels=labels)  # type: ignore[misc]
        known = effect(f"{stem}_effect", (len(labels),), shared)
        own = effect(f"{stem}_unseen", (len(codes), 1), Effect("level", True, shared.unwhiten))
        shift += jnp.where(codes < 0, own[:, 0], known[codes])
    return shift
