"""The latent path: its prior, its start, its doses, and the collocation that ties it to a field."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..design.node_table import GridOptions
from ..design.study import Data, Study, view
from ..numerics.markov import IntegratedWiener, MarkovPrior, Matern32
from .covariates import covariate_shift
from .field import Field
from .functions import Bound, per_subject
from .routes import Route, Routes, make_routes
from .sites import Effect, ModelError, Setting, declaration, effect, hyperparameter
from .states import Space, States, make_space


@dataclass(frozen=True, eq=False)
class Path:
    """What a trajectory primitive returns, to be passed on to `collocation` and `observe`.

    `typical_start` holds the population's mean of the starts that are learned. The last `added`
    states are a correction's. `observe` notes the `output` and the `integration`.
    """

    study: Study
    space: Space
    start: Float[Array, "subject state"]
    start_sd: Float[Array, "state"]
    typical_start: Float[Array, "learned"]
    routes: tuple[Route, ...]
    grid_options: GridOptions
    scale: Array | None
    lengthscale: Array | None = None
    field: Field | None = None
    diffusion: Array | None = None
    slack: Array | None = None
    added: int = 0
    output: Bound | None = None
    integration: str = "auto"

    @property
    def prior(self) -> MarkovPrior | None:
        if self.scale is None:
            return None
        if self.lengthscale is None:
            return IntegratedWiener(self.scale)
        return Matern32(self.scale, self.lengthscale)


def _start(name: str, space: Space, study: Study, covariates: bool) -> tuple[Array, Array, Array]:
    """Each subject's initial state: as declared, or normal about a learned population mean."""
    known = [
        per_subject(f"The initial {s.name!r}", 1.0 if s.initial is None else s.initial, study)
        for s in space.states
    ]
    start, sd = space.standard(jnp.stack(known, -1)), jnp.zeros(len(known))
    free = np.array([i for i, state in enumerate(space.states) if state.initial is None], dtype=int)
    if not len(free):
        return start, sd, sd[:0]
    domain = space.domain.only([space.names[index] for index in free])
    width, unit = domain.high - domain.low, domain.unit
    mean = (domain.low + domain.high) / 2 + effect(
        f"{name}.start", free.shape, Effect("start", False, lambda z: width * z)
    )
    spread = hyperparameter(
        f"{name}.start_sd", None, 0.1 * unit, 2.0, start=0.3 * unit, labels=domain.names
    )
    note = Effect("start", True, lambda z: z * spread / unit)
    own = mean + effect(f"{name}.start_effect", (study.num_subjects, len(free)), note)
    if covariates and not study.description.formulation.normalised:
        raise ModelError('Covariates can act on the start only under method="joint".')
    if covariates:
        own += covariate_shift(name, study, len(free), note.unwhiten)
    return start.at[:, free].set(own), sd.at[free].set(spread / unit), mean


def _per_state(name: str, setting: Setting, path: Path, power: float, median: float) -> Array:
    """A hyperparameter in state units per time to this power, standardised."""
    unit = path.space.unit / path.study.scaling.time_unit**power
    labels = path.space.names
    return hyperparameter(name, setting, median * unit, 1.0, kind="path", labels=labels) / unit


@declaration
def iwp_trajectory(
    name: str,
    data: Data,
    *,
    states: States = None,
    doses: Routes = None,
    scale: Setting = None,
    start_time: float | None = None,
    steps: int | None = None,
    covariates: bool = False,
) -> Path:
    """Declare each subject's path, with an integrated Wiener process prior.

    Args:
        states: names or `State`s, as given to the field; by default, the outputs.
        doses: the state or `Route` that doses enter, or one for each compartment of the table.
            By default a compartment is a state's name, or its number from 1.
        scale: the sd of the white noise that drives dx/dt. By default it is learned where the prior
            is needed, and zero under normalised collocation, where the field is the path's law.
        start_time: when paths begin. By default that is the study's first record, or time 0 if any
            initial state is declared and the records begin soon after.
        steps: the fewest steps across the study. A fit adds more where it needs them.
        covariates: whether subjects with like covariates have like learned starts.
    """
    study = view(data)
    space = make_space(states, study)
    if steps is not None and not (isinstance(steps, int) and steps > 0):
        raise ModelError(f"steps must be a positive whole number, not {steps!r}.")
    default = study.description.formulation.steps
    known = any(state.initial is not None for state in space.states)
    start, routes = _start(name, space, study, covariates), make_routes(doses, space, study)
    lagged = tuple(index for index, route in enumerate(routes) if route.lag is not None)
    stretched = tuple(index for index, route in enumerate(routes) if route.stretches)
    grid = GridOptions(steps or default, start_time, known, lagged, stretched)
    path = Path(study, space, *start, routes, grid, None)
    if scale is None:
        return path
    return replace(path, scale=_per_state(f"{name}.scale", scale, path, 1.5, 1.0))


@declaration
def matern_trajectory(
    name: str,
    data: Data,
    *,
    states: States = None,
    doses: Routes = None,
    scale: Setting = None,
    lengthscale: Setting = None,
    start_time: float | None = None,
    steps: int | None = None,
    covariates: bool = False,
) -> Path:
    """As `iwp_trajectory`, with a Matern-3/2 prior that reverts over the time `lengthscale`."""
    path = iwp_trajectory(
        name,
        data,
        states=states,
        doses=doses,
        scale=scale,
        start_time=start_time,
        steps=steps,
        covariates=covariates,
    )
    unit = path.study.scaling.time_unit * jnp.ones(len(path.space.names))
    median, labels = path.study.scaling.span * unit, path.space.names
    chosen = hyperparameter(
        f"{name}.lengthscale", lengthscale, median, 1.0, kind="path", labels=labels
    )
    if path.scale is None and path.study.description.formulation.normalised:
        path = replace(path, scale=_per_state(f"{name}.scale", None, path, 1.5, 0.3))
    return replace(path, lengthscale=chosen / unit)


def _as_factor(name: str, path: Path, noise: Setting) -> Path:
    """The path under the paper's product of prior and collocation factor."""
    if path.grid_options.lagged or path.grid_options.stretched or path.study.description.steady:
        raise ModelError(
            'Lag times, steady-state doses and bioavailability_scales="duration" need normalised '
            'collocation: use method="joint", and leave normalize unset.'
        )
    form = path.study.description.formulation
    if path.scale is None:
        extra = _per_state(f"{name}.process_scale", None, path, 1.5, 1.0)
        path = replace(path, scale=jnp.hypot(form.floor, extra))
    if noise is None:
        return replace(path, slack=jnp.full(len(path.space.names), form.slack))
    return replace(path, slack=_per_state(f"{name}.noise", noise, path, 1.0, form.slack))


@declaration
def collocation(
    name: str, path: Path, field: Field, *, noise: Setting = None, normalize: bool | None = None
) -> Path:
    """Make the path obey the field.

    Args:
        noise: how far it may stray. When normalised, this is a diffusion, in state units per root
            time: learned if the field has a GP, and otherwise zero. When not, it is the sd of
            dx/dt - f(x) at each node, by default a fifth of the typical rate, and a tenth under
            `method="mean_field"`.
        normalize: whether the field is the law of each step, so that the model is a proper Markov
            chain, or a factor on the trajectory prior, as published. By default it is the latter
            under `method="mean_field"` alone.
    """
    if path.field is not None:
        raise ModelError(f"{name!r} is this path's second collocation; a path obeys one field.")
    ours, theirs = ([(s.name, s.log, s.warped) for s in x.space.states] for x in (path, field))
    if ours != theirs:
        raise ModelError(
            f"The path has the states {', '.join(path.space.names)}, but the field has "
            f"{', '.join(field.space.names)}. Pass the same states= to both."
        )
    path, wanted = replace(path, field=field), not path.study.description.formulation.normalised
    if normalize and wanted:
        raise ModelError(f'{name!r} has normalize=True, which method="mean_field" does not define.')
    if normalize is False or wanted:
        return _as_factor(name, path, noise)
    if noise is None and not field.terms:
        return path
    unit = path.space.unit / jnp.sqrt(path.study.scaling.time_unit)
    # Without equations, keep as much diffusion as the data allow, to cover what the fields miss.
    median = 0.003 if field.corrective else 0.15
    chosen = hyperparameter(
        f"{name}.diffusion", noise, median * unit, 2.5, start=0.03 * unit, labels=path.space.names
    )
    return replace(path, diffusion=chosen / unit)
