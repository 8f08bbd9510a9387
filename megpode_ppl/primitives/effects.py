"""Mechanistic parameters that vary between subjects."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..design.study import Data, view
from .covariates import Covariate, Power, as_covariate
from .levels import by_groups, by_occasion
from .sites import NOTE, Effect, Hint, ModelError, Setting, declaration, effect, hyperparameter


class _Link(NamedTuple):
    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    trust_radius: float
    low: float = -np.inf
    high: float = np.inf


LINKS = {
    "lognormal": _Link(jnp.log, jnp.exp, 1.0, low=0.0),
    "normal": _Link(lambda x: x, lambda x: x, np.inf),
    "logit": _Link(logit, jax.nn.sigmoid, 1.0, low=0.0, high=1.0),
}
Prior: TypeAlias = dist.Distribution | ArrayLike
Correlated: TypeAlias = bool | Sequence[str] | dist.Distribution | Array | np.ndarray
Covariates: TypeAlias = str | Power | Sequence[str | Covariate]


def about(guess: ArrayLike, factor: float = math.exp(2)) -> dist.Distribution:
    """A log-normal prior, under which the value is within `factor` times the guess, either way, two
    times in three. The default has an sd of 2 on the log scale."""
    if isinstance(guess, int | float) and not 0 < guess < math.inf:
        raise ModelError(f"A guess must be above zero, not {guess!r}. Use dist.Normal otherwise.")
    if not 1 < factor < math.inf:
        raise ModelError(f"factor must be above 1, not {factor!r}.")
    log = math.log if isinstance(guess, int | float) else jnp.log
    return dist.LogNormal(log(guess), math.log(factor))


def _link(name: str, kind: str) -> _Link:
    if kind not in LINKS:
        raise ModelError(f"{name!r} has the unknown kind {kind!r}; use {', '.join(LINKS)}.")
    return LINKS[kind]


def _check_range(name: str, prior: Prior, kind: str) -> None:
    """Refuse a population value that the link cannot take, as far as plain numbers show it."""
    link = LINKS[kind]
    if isinstance(prior, dist.Distribution):
        low = getattr(prior.support, "lower_bound", -np.inf)
        high = getattr(prior.support, "upper_bound", np.inf)
        below = not isinstance(low, jax.core.Tracer) and np.any(np.less(low, link.low))
        above = not isinstance(high, jax.core.Tracer) and np.any(np.greater(high, link.high))
        if below or above:
            raise ModelError(
                f"{name!r} is {kind}, but its prior allows "
                f"{'negative values' if below else 'values above 1'}. Give it a prior such as "
                f'{"Beta" if kind == "logit" else "LogNormal"}, or pass kind="normal".'
            )
    elif isinstance(prior, int | float) and not link.low < prior < link.high:
        raise ModelError(
            f"{name!r} is {kind}, so it must lie between {link.low:g} and {link.high:g}, "
            f"but it is {prior:g}."
        )


def _magnitude(prior: dist.Distribution) -> Array:
    """The prior's root mean square, or that of its location and scale if it has no moments."""
    base = getattr(prior, "base_dist", prior)
    rough = jnp.hypot(getattr(base, "loc", 0.0), getattr(base, "scale", 1.0))
    try:
        exact = jnp.sqrt(prior.mean**2 + prior.variance)
    except NotImplementedError:
        return rough
    return jnp.where(jnp.isfinite(exact), exact, rough)


def _typical(name: str, prior: Prior, kind: str) -> tuple[Array, Array]:
    """The population value, and the size on the link's scale of a large departure from it."""
    _check_range(name, prior, kind)
    if not isinstance(prior, dist.Distribution):
        size = abs(prior) if kind == "normal" and isinstance(prior, int | float) else 1.0
        return jnp.asarray(prior, dtype=float), jnp.asarray(size or 1.0, dtype=float)
    if prior.shape():
        raise ModelError(f"The prior of {name!r} must be of one number, not shape {prior.shape()}.")
    return numpyro.sample(name, prior), _magnitude(prior) if kind == "normal" else jnp.ones(())


def _check_names(names: tuple[str, ...], **options: object) -> None:
    for option, given in options.items():
        for key in given if isinstance(given, Mapping) else ():
            if key not in names:
                raise ModelError(
                    f"{option}= names {key!r}, but the parameters are {', '.join(names)}."
                )


def listed(covariates: Covariates) -> list[Covariate]:
    return list(
        map(as_covariate, [covariates] if isinstance(covariates, str | Power) else covariates)
    )


def _correlation_root(name: str, names: tuple[str, ...], correlated: Correlated) -> Array:
    root, given = (
        jnp.eye(len(names)),
        isinstance(correlated, dist.Distribution | jax.Array | np.ndarray),
    )
    if not (given or correlated) or len(names) == 1:
        return root
    if given:
        prior = isinstance(correlated, dist.Distribution)
        if (shape := correlated.shape() if prior else correlated.shape) != root.shape:  # type: ignore[union-attr,operator]
            raise ModelError(f"correlated= has shape {shape}, but {name!r} needs {root.shape}.")
        site = (
            partial(numpyro.sample, infer={NOTE: Hint("reported")})
            if prior
            else numpyro.deterministic
        )
        root = site(f"{name}.cholesky", correlated if prior else jnp.asarray(correlated))
    elif isinstance(correlated, bool):
        prior, hint = dist.LKJCholesky(len(names), 1.5), Hint("reported", summary=(root, root, 1.0))
        root = numpyro.sample(f"{name}.cholesky", prior, infer={NOTE: hint})
    else:
        _check_names(names, correlated=dict.fromkeys(correlated))
        among, odds = np.isin(names, correlated), hyperparameter(f"{name}.odds", None, 1.0, 1.5)
        matrix = root + (np.outer(among, among) - np.diag(among * 1.0)) * odds / (1 + odds)
        root = numpyro.deterministic(f"{name}.cholesky", jnp.linalg.cholesky(matrix))
    numpyro.deterministic(f"{name}.correlation", root @ root.T)
    return root


@declaration
def random_effects(
    name: str,
    data: Data,
    priors: Mapping[str, Prior],
    *,
    kind: str | Mapping[str, str] = "lognormal",
    sd: Setting | Mapping[str, Setting] = None,
    covariates: Mapping[str, Covariates] | None = None,
    correlated: Correlated = True,
    occasions: bool | Sequence[str] = False,
    groups: Sequence[str] | Mapping[str, Sequence[str]] = (),
) -> dict[str, Float[Array, "subject"]]:
    """Several `random_effect`s at once, with a learned correlation, the site `name.correlation`.

    `kind`, `sd` and `groups` hold for all the parameters, or are given by parameter. `occasions`
    is True for all, or names some. Only the effects by subject are correlated. If `correlated`
    names some parameters, those share one positive correlation, and the rest have none. It may also
    be a prior or a value for the Cholesky factor of the correlation matrix.
    """
    study, names = view(data), tuple(priors)
    some = [occasions] if isinstance(occasions, str) else occasions
    varying = dict.fromkeys(names * some if isinstance(some, bool) else some)
    _check_names(names, kind=kind, sd=sd, covariates=covariates, groups=groups, occasions=varying)
    links, centres, sds, fixed, changes, powers = [], [], [], [], {}, []
    for each, prior in priors.items():
        own_kind = kind if isinstance(kind, str) else kind.get(each, "lognormal")
        links.append(_link(each, own_kind))
        typical, size = _typical(each, prior, own_kind)
        own = listed((covariates or {}).get(each, ()))
        powers += [(each, study.column(c.column).name) for c in own if isinstance(c, Power)]
        if own_kind != "lognormal" and any(isinstance(c, Power) for c in own):
            raise ModelError(f"{each!r} is {own_kind}, and a Power needs a log-normal parameter.")
        shift = sum((c.shift(each, study, size) for c in own), jnp.zeros(study.num_subjects))
        if columns := groups.get(each, ()) if isinstance(groups, Mapping) else groups:
            shift += by_groups(each, data, columns, size)
        if each in varying:
            changes[each] = by_occasion(each, data, size, links[-1].trust_radius)
        centres.append(links[-1].forward(typical) + shift)
        setting = sd.get(each) if isinstance(sd, Mapping) else sd
        sds.append(hyperparameter(f"{each}.sd", setting, 0.2 * size, 1.5, start=0.3 * size))
        number = isinstance(setting, int | float | np.number | np.ndarray)
        fixed.append(float(np.ravel(setting)[0]) if number else None)  # type: ignore[arg-type]
    root = _correlation_root(name, names, correlated)
    root = jnp.stack(sds)[:, None] * root
    radius = min(link.trust_radius for link in links)
    note = Effect("parameter", True, lambda z: z @ root.T, radius, names, fixed_sds=tuple(fixed))
    note.logged, note.powers = tuple(link is LINKS["lognormal"] for link in links), tuple(powers)
    departures = effect(f"{name}.effect", (study.num_subjects, len(names)), note)
    values = {}
    for each, link, centre, departure in zip(names, links, centres, departures.T, strict=True):
        values[each] = numpyro.deterministic(f"{each}.subject", link.back(centre + departure))
        if each in changes:
            now = link.back(centre + departure + changes[each])
            values[each] = numpyro.deterministic(f"{each}.occasion", now.T).T
    return values


def random_effect(
    name: str,
    data: Data,
    prior: Prior,
    *,
    kind: str = "lognormal",
    sd: Setting = None,
    covariates: Covariates = (),
    occasions: bool = False,
    groups: Sequence[str] = (),
) -> Float[Array, "*occasion subject"]:
    """A parameter with a value per subject, normal about the population's on some scale.

    The population value is the site `name`, under `prior`, or else `prior` is that value itself.
    The sd on the log, plain or logit scale is `name.sd`, and the subjects' values `name.subject`.

    Args:
        kind: "lognormal", "normal" or "logit".
        sd: a prior or value for the between-subject sd.
        covariates: columns that shift the parameter on that scale. Their slopes, per unit of the
            covariate, are the sites `name.<column>`, and `name` is the value at the covariate's
            mean. For a category, `name.<column>.<level>` is the step from its first level in
            alphabetical order, and `name` is the value at that first level. A `Power` in the
            place of a column gives a power law.
        occasions: whether it also varies from one occasion to the next, with the sd
            `name.occasion_sd`. The result is then by (occasion, subject).
        groups: columns such as the site, whose groups each shift it, with the sd
            `name.<column>_sd`.
    """
    options: dict = {"kind": kind, "sd": sd, "occasions": bool(occasions), "groups": groups}
    return random_effects(name, data, {name: prior}, covariates={name: covariates}, **options)[name]
