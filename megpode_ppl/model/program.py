"""A model function as a function of flat vectors, given the layout of its sites."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.distributions.distribution import validation_enabled
from numpyro.primitives import Messenger

from ..design.grid import GridOptions
from ..design.study import Study, Subjects
from ..native.function import TRACING
from ..numerics.likelihood import Law
from ..numerics.system import Coefficients, Context, System
from ..primitives.distribution import KalmanMarginal
from ..primitives.flat import Flat
from ..primitives.path import Path
from ..primitives.sites import NOTE, Effect, ModelError
from ..primitives.states import Space
from .classes import SURE
from .plain_sites import AsEffects, Native, bare, with_endpoints
from .staging import staged


class Site(NamedTuple):
    """`shape` is that of the unconstrained value, less any subject axis; `centred` an effect's."""

    name: str
    shape: tuple[int, ...]
    kind: str
    labels: tuple[str, ...] | None = None
    centred: tuple[int, ...] = ()
    trust_radius: float = math.inf
    scaled_by: tuple[tuple[str | None, int], ...] = ()
    fixed_sds: tuple[float | None, ...] = ()
    logged: tuple[bool, ...] = ()
    powers: tuple[tuple[str, str], ...] = ()


Sites = tuple[Site, ...]


class Layout(NamedTuple):
    """A model's sites by how inference treats them, and what else is fixed about it.

    Hyperparameters are optimised. `parameters` are the other sites that a subject's coefficients
    depend on; they are integrated out with the `shared` and `local` effects.

    A drawn path is `solved` from its drawn dynamics if the field has parameters or a state is
    bounded. Otherwise the field is linear in all that is drawn, and the linearised path serves.
    The fit's own paths are `rolled` out if the system is mechanistic, and its steps may be `exact`.
    A `measured` state is an output.
    A path is `noisy` if its steps are. `open` is as for a field and `added` for a path, and
    `functions` lists the learned ones with their arguments. `residual_rows` is as for a system,
    and `integration` as for `observe`. A model is `flat` if all of its priors are, and
    `non_centred` if it multiplies a unit normal by an sd itself.
    """

    hypers: Sites
    parameters: Sites
    shared: Sites
    local: Sites
    observed: str
    states: tuple[str, ...]
    positive: tuple[bool, ...]
    learned_start: tuple[bool, ...]
    grid_options: GridOptions
    laws: tuple[Law, ...]
    errors: tuple[str, ...]
    strict: tuple[bool, ...]
    normalised: bool
    mechanistic: bool
    flexible: bool
    rolled: bool
    exact: bool
    measured: tuple[bool, ...]
    solved: bool
    noisy: bool
    open: bool
    added: int
    functions: tuple[tuple[str, tuple[str, ...]], ...]
    residual_rows: tuple[bool, ...]
    native: Native
    endpoints: tuple[Law, ...]
    integration: str
    flat: bool
    non_centred: bool = False

    @property
    def sites(self) -> tuple[Sites, Sites, Sites, Sites]:
        return self.hypers, self.parameters, self.shared, self.local

    @property
    def common(self) -> tuple[Sites, Sites, Sites]:
        """Those that all subjects share."""
        return self.hypers, self.parameters, self.shared

    @property
    def effects(self) -> tuple[Sites, Sites]:
        return self.shared, self.local


def size(sites: Sites, *, centred: bool = False) -> int:
    return sum(math.prod(site.centred if centred else site.shape) for site in sites)


def split(sites: Sites, flat: Any, *, centred: bool = False) -> dict[str, Any]:
    """Each site's part of the last axis of `flat`, in its own shape."""
    shapes = [site.centred if centred else site.shape for site in sites]
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
    # The derivative of one split is one join, where each slice's would be a sum of padded copies.
    parts = (jnp if isinstance(flat, jax.Array) else np).split(flat, ends[:-1], -1)
    return {
        site.name: part.reshape((*flat.shape[:-1], *shape))
        for site, part, shape in zip(sites, parts, shapes, strict=False)
    }


def flatten(sites: Sites, values: Mapping[str, Any]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[site.name]) for site in sites)])


def per_entry(sites: Sites, value: Callable[[Site], Any], *, centred: bool = False) -> np.ndarray:
    """A property of each site, repeated over its entries in the flat vector."""
    counts = np.array([size((site,), centred=centred) for site in sites], dtype=int)
    return np.repeat(np.array([value(site) for site in sites]), counts)


def class_sites(layout: Layout) -> Sites:
    return tuple(site for site in layout.local if site.kind == "class")


def class_table(layout: Layout) -> np.ndarray:
    """By (class, site), every combination of the discrete sites' values."""
    return np.array(list(itertools.product(*(range(s.shape[0]) for s in class_sites(layout)))), int)


def class_effects(layout: Layout, *, centred: bool) -> Float[np.ndarray, "class local"]:
    """The effects that put a subject in each class, with zeros for its others."""
    table = class_table(layout)
    found = np.zeros((len(table), size(layout.local, centred=centred)))
    parts = split(layout.local, found, centred=centred)
    for site, values in zip(class_sites(layout), table.T, strict=True):
        parts[site.name][:] = SURE * (2 * np.eye(site.shape[0])[values] - 1)
    return found


class Point(NamedTuple):
    """Values that all subjects share. `shared` holds the centred shared effects."""

    hypers: Float[Array, "hyper"]
    parameters: Float[Array, "parameter"]
    shared: Float[Array, "shared_centred"]


class Move(NamedTuple):
    """Added to the parameters; unit effects to unwhiten; how much of the old effects to drop."""

    parameters: Float[Array, "parameter"]
    shared: Float[Array, "shared"]
    local: Float[Array, "local"]
    drop: Array


class CentredEffects(NamedTuple):
    coefficients: Coefficients
    shared: Float[Array, "shared_centred"]
    local: Float[Array, "local_centred"]


class _Assign(Messenger):
    """Sets sites from unconstrained values, unit effects, and centred effects to add."""

    def __init__(self, free: dict, units: dict, centred: dict) -> None:
        self.free, self.units, self.centred = free, units, centred
        self.log_jacobian: dict[str, Callable[[], Array]] = {}
        super().__init__()

    def process_message(self, message: dict) -> None:
        name = message["name"] if message["type"] == "sample" else ""
        if name in self.free:
            transform = biject_to(message["fn"].support)
            value = message["value"] = transform(self.free[name])
            self.log_jacobian[name] = partial(
                transform.log_abs_det_jacobian, self.free[name], value
            )
        elif name in self.units:
            note: Effect = message["infer"][NOTE]
            unit = message["value"] = jnp.broadcast_to(self.units[name], message["fn"].shape())
            if name in self.centred:
                note.value = note.unwhiten(unit) + self.centred[name]


class Execution(NamedTuple):
    """One call of a model's own function."""

    law: KalmanMarginal
    trace: dict
    log_jacobian: dict[str, Callable[[], Array]]
    endpoints: tuple[str, ...] = ()

    @property
    def coefficients(self) -> Coefficients:
        """Those of the first subject."""
        return jax.tree.map(lambda column: column[0], self.law.coefficients)

    def log_prior(self, only: Sites | None = None) -> Array:
        """Of the unconstrained values, with any factors, but without the effects or the data."""
        total = jnp.zeros(())
        for name in self.trace if only is None else [site.name for site in only]:
            site = self.trace[name]
            if is_prior_term(site) and not (
                name in self.endpoints or isinstance(bare(site["fn"]), Flat)
            ):
                scale = 1.0 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
                if name in self.log_jacobian:
                    total += jnp.sum(self.log_jacobian[name]())
        return total


def is_prior_term(site: dict) -> bool:
    if site["type"] != "sample" or isinstance(site["fn"], KalmanMarginal):
        return False
    return not isinstance(site["infer"].get(NOTE), Effect)


def execute(
    model: Callable, native: Native, study: Study, free: dict, units: dict, centred: dict
) -> Execution:
    assigned = _Assign(free, units, centred)
    # Distributions' arguments were checked when the model was first surveyed.
    with (
        TRACING,
        validation_enabled(False),
        handlers.trace() as trace,
        assigned,
        AsEffects(native),
    ):
        model(study)
    law = next(s["fn"] for s in trace.values() if isinstance(s.get("fn"), KalmanMarginal))
    law = with_endpoints(law, [trace[name] for name in native.endpoints])
    return Execution(law, trace, assigned.log_jacobian, native.endpoints)


class Learned(NamedTuple):
    """A subject's learned function; and, from a state and a context, what it is called with."""

    at: Callable[[Array], Array]
    arguments: Callable[[Array, Context], Array]


class Run(NamedTuple):
    """The recorded model of one subject, at given values of its sites.

    `centred` has the effects, `values` the latent and deterministic sites, and `received` what the
    parts of the model were given. `of_parameters` is their part of the `log_prior`.
    """

    system: System
    coefficients: Coefficients
    space: Space
    centred: dict[str, Array]
    log_prior: Array
    of_parameters: Array
    values: dict[str, Array]
    received: dict[tuple[str, str], Array]
    endpoints: list[Array]
    functions: dict[str, Learned]
    dosed: tuple[str, ...]
    study: Study = None  # type: ignore[assignment]


@dataclass(frozen=True)
class Edition:
    """What a model computed when it was set up, with a `digest` of that, and its `current` one.

    The `path` is for its structure alone. The model read the subjects' `columns`, and has a value
    for each subject at its `personal` sites.
    """

    digest: str
    current: Callable[[], str | None] = field(compare=False, repr=False)
    replay: Callable[..., Run] = field(compare=False, repr=False)
    path: Path = field(compare=False, repr=False)
    columns: frozenset[str] = field(compare=False, repr=False)
    personal: frozenset[str] = field(compare=False, repr=False)


class Program(NamedTuple):
    """Hashable, so that tapes are shared by all fits of one edition of a model."""

    model: Callable
    layout: Layout
    edition: Edition = None  # type: ignore[assignment]

    @property
    def is_edited(self) -> bool:
        return self.edition.current() != self.edition.digest

    def unchanged(self) -> Callable:
        """The model, if running it now would give what it gave when it was set up."""
        if self.is_edited:
            raise ModelError(
                "The model has changed since it was fitted: a global, or something else that it "
                "reads, has another value. This request must run it again, so restore that value, "
                "or fit again. To keep fits of several variants, make each with functools.partial."
            )
        return self.model

    def execute(
        self,
        study: Study,
        hypers: Array,
        parameters: Array,
        shared: Array,
        local: Array,
        **centred: Array,
    ) -> Execution:
        """Call the model at these unit effects. `centred` may add to "common" and "own" ones."""
        layout = self.layout
        free = split(layout.hypers, hypers) | split(layout.parameters, parameters)
        units = split(layout.shared, shared) | split(layout.local, local)
        added = {}
        if centred:
            added = split(layout.shared, centred["common"], centred=True)
            added |= split(layout.local, centred["own"], centred=True)
        return execute(self.model, layout.native, study, free, units, added)

    def run(self, study: Study, *values: Array, **centred: Array) -> Run:
        """As `execute`, for one subject, from the recording."""
        sites = {"common": self.layout.shared, "own": self.layout.local}
        added = (centred.get(k, np.zeros(size(each, centred=True))) for k, each in sites.items())
        return self.edition.replay(study, *values, *added)

    def still(self) -> Move:
        sizes = (size(sites) for sites in self.layout.sites[1:])
        return Move(*(jnp.zeros(count) for count in sizes), jnp.zeros(()))  # type: ignore[call-arg]

    def at(self, study: Study, point: Point, local: Array, move: Move | None = None) -> Run:
        """Run at a point and one subject's centred effects, after a move."""
        move = self.still() if move is None else move
        return self.run(
            study,
            point.hypers,
            point.parameters + move.parameters,
            move.shared,
            move.local,
            common=(1 - move.drop) * point.shared,
            own=(1 - move.drop) * local,
        )

    @staged
    def centred(self, study: Study, point: Point, local: Array, move: Move) -> CentredEffects:
        run = self.at(study, point, local, move)
        centred = (flatten(sites, run.centred) for sites in self.layout.effects)
        return CentredEffects(run.coefficients, *centred)  # type: ignore[call-arg]


def alone(study: Study, subject: Subjects) -> Study:
    """The study of one subject, as `jax.vmap` over `study.subjects` hands it over."""
    one = jax.tree.map(lambda column: column[None], subject)
    return replace(study, subjects=one, gridded=None)
