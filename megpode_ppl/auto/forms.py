"""The forms that an output can take beside a drug, or beside another output that it comes from.

To add one, write its function and list it in `FORMS`. A saved fit holds only a form's name, so what
a name stands for must never change.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from ..design.study import Study
from ..primitives.compartments import pace
from ..primitives.effects import Prior, random_effects
from ..primitives.functions import Parameters
from ..primitives.learned.function import learned_factor
from ..primitives.learned.shapes import Ramps
from ..primitives.states import State, unused

# The typical size of log odds.
ODDS = 2.0
# The sd of a prior's logarithm, and of a signed effect in e-folds.
_WIDE = 1.5


class Drive(NamedTuple):
    """What acts on the outputs, at one moment.

    `level` is a concentration or, if none is measured, an amount. `outflow` is the amount that is
    eliminated in a unit of time. `exposure` is the level, or that outflow, on a scale on which a
    usual dose adds up to about 1 over time.
    """

    level: Any
    outflow: Any
    exposure: Any


class Site(NamedTuple):
    """Where a form is declared. `knots` are a low, a middle and a high level, and `amount` the
    drug in a usual dose. `columns` are the covariates."""

    study: Study
    output: int
    knots: Array
    amount: Array
    columns: Sequence[str]

    @property
    def name(self) -> str:
        return self.study.outputs[self.output]

    @property
    def size(self) -> Array:
        spread = self.study.scaling.outputs
        return jnp.hypot(spread.mean[self.output], spread.sd[self.output])

    def key(self, parameter: str) -> str:
        return f"{self.name}.{parameter}"

    def varying(self, kind: dict | None = None, **priors: Prior) -> dict[str, Array]:
        """Random effects. Covariates shift all but `kout`."""
        named = {self.key(each): prior for each, prior in priors.items()}
        kinds = {self.key(each): link for each, link in (kind or {}).items()}
        shifts = {key: self.columns for key in named if key != self.key("kout")}
        return random_effects(
            self.key("turnover"), self.study, named, kind=kinds, covariates=shifts
        )

    def common(self, **priors: dist.Distribution) -> dict[str, Array]:
        return {self.key(k): numpyro.sample(self.key(k), prior) for k, prior in priors.items()}

    def own(self, p: Parameters) -> Parameters:
        """This output's parameters, by their short names."""
        stem = self.key("")
        return Parameters({k.removeprefix(stem): v for k, v in dict.items(p) if k.startswith(stem)})


class Part(NamedTuple):
    """An output's states and their `rates`. Unless it has a `value`, it is its first state."""

    states: list[State]
    params: dict[str, Array]
    rates: Callable[[Array, Drive, Parameters], list]
    value: Callable[[Drive, Parameters], Array] | None = None


def _about(guess: Any, spread: float = _WIDE) -> dist.Distribution:
    return dist.LogNormal(jnp.log(guess), spread)


def odds_state(study: Study, name: str) -> State:
    return State(unused(f"logit {name}", [*study.outputs, *study.description.inputs]), scale=ODDS)


def _source(at: Site, *, bent: bool) -> Part:
    """A decay of first order or, if `bent`, of an order that is each subject's own."""
    priors: dict[str, Any] = {"start": _about(at.knots[2], 1.0), "k": _about(2 * pace(at.study))}
    params = at.varying(**priors, **({"order": _about(1.0, 0.5)} if bent else {}))

    def rates(x: Array, _: Drive, p: Parameters) -> list[Array]:
        return [-p.k * (p.start * (x[0] / p.start) ** p.order if bent else x[0])]

    return Part([State(at.name, params[at.key("start")], log=bent, positive=True)], params, rates)


def _product(at: Site) -> Part:
    priors = {"kout": _about(2 * pace(at.study)), "yield": _about(2 * at.size / at.amount)}
    state = State(at.name, 0.0, positive=True)
    return Part(
        [state], at.varying(**priors), lambda x, d, p: [p["yield"] * d.outflow - p.kout * x[0]]
    )


def _at_baseline(at: Site, params: dict[str, Array]) -> State:
    return State(at.name, params[at.key("baseline")], log=True)


def _factor(drive: Drive, p: Parameters) -> Array:
    """With an `effect` of -1 this is full inhibition, and with 1 a stimulation in proportion."""
    return (1 + jnp.abs(drive.level) / p.EC50) ** p.effect


def _turnover(at: Site, *, on_loss: bool) -> Part:
    priors = {"kout": _about(2 * pace(at.study)), "baseline": _about(at.size, 1.0)}
    params = at.varying(**priors, EC50=_about(at.knots[1])) | at.common(
        effect=dist.Normal(0, _WIDE)
    )

    def rates(x: Array, drive: Drive, p: Parameters) -> list[Array]:
        if on_loss:
            return [p.kout * (p.baseline - _factor(drive, p) * x[0])]
        return [p.kout * (p.baseline * _factor(drive, p) - x[0])]

    return Part([_at_baseline(at, params)], params, rates)


def _direct(at: Site) -> Part:
    params = at.varying(baseline=_about(at.size, 1.0), EC50=_about(at.knots[1]))
    params |= at.common(effect=dist.Normal(0, _WIDE))
    return Part([], params, lambda *_: [], lambda drive, p: p.baseline * _factor(drive, p))


def _acting(at: Site) -> dict[str, Array]:
    return at.common(effect=dist.Normal(0, _WIDE), EC50=_about(3 * at.knots[2]))


def _action(drive: Drive, p: Parameters) -> Array:
    """What the drug adds to a relative rate of growth."""
    return p.effect * p.potency * drive.exposure / (1 + jnp.abs(drive.level) / p.EC50)


def _transit(at: Site) -> Part:
    """Friberg et al. (2002): cells divide, mature in three stages, and are missed when few."""
    priors = {"kout": _about(10 * pace(at.study)), "baseline": _about(at.size, 1.0), "potency": 1.0}
    params = at.varying(**priors) | _acting(at) | at.common(feedback=_about(0.2, 0.7))
    seen, taken = _at_baseline(at, params), [*at.study.outputs, *at.study.description.inputs]
    stages = ("dividing", "stage1", "stage2", "stage3")
    hidden = [replace(seen, name=unused(at.key(each), taken), scale=at.size) for each in stages]

    def rates(x: Array, drive: Drive, p: Parameters) -> list[Array]:
        growth = p.kout * ((p.baseline / x[0]) ** p.feedback - 1) + _action(drive, p)
        ageing = [p.kout * (x[k] - x[k + 1]) for k in range(1, 4)]
        return [p.kout * (x[4] - x[0]), growth * x[1], *ageing]

    return Part([seen, *hidden], params, rates)


def _growth(at: Site) -> Part:
    """Richards's law, which holds the exponential, Gompertz's and the logistic."""
    scaling, logs = at.study.scaling, at.study.scaling.log_outputs
    middle, speed = logs.mean[at.output], 1 / (scaling.span * scaling.time_unit)
    priors: dict[str, Any] = {
        "start": _about(jnp.exp(middle), 1 + logs.sd[at.output]),
        "rate": dist.Normal(0, 3 * logs.sd[at.output] * speed),
        "slowing": _about(0.5 * speed),
    }
    dosed = bool(at.study.description.routes)
    params = at.varying({"rate": "normal"}, **priors, **({"potency": 1.0} if dosed else {}))
    params |= at.common(shape=dist.Normal(0, 0.7)) | (_acting(at) if dosed else {})

    def rates(x: Array, drive: Drive, p: Parameters) -> list[Array]:
        size = jnp.log(x[0]) - p.middle
        z = p["shape"] * size
        small = jnp.abs(z) < 1e-3
        bent = jnp.where(small, 1 + z / 2 + z**2 / 6, (jnp.exp(z) - 1) / jnp.where(small, 1.0, z))
        return [x[0] * (p.rate - p.slowing * size * bent + (_action(drive, p) if dosed else 0.0))]

    state = State(at.name, params[at.key("start")], log=True)
    return Part([state], params | {at.key("middle"): middle}, rates)


def _undosed(at: Site) -> Part:
    level = _about(at.size, 1.0)
    params = at.varying(kout=_about(pace(at.study)), baseline=level, level=level)
    return Part(
        [_at_baseline(at, params)], params, lambda x, drive, p: [p.kout * (p["level"] - x[0])]
    )


def _learned(at: Site, role: str) -> Part:
    """A turnover whose production has a learned factor, or shift, of the level."""
    study, name, knots, spread = at.study, at.name, at.knots, at.study.scaling.outputs
    mean, sd = (0.0, ODDS) if role == "odds" else (spread.mean[at.output], spread.sd[at.output])
    state = odds_state(study, name) if role == "odds" else State(name)
    role = "signed" if role == "odds" else role
    priors: dict[str, Any] = {"kout": _about(2 * pace(study))}
    if role == "metabolite":
        priors["yield"] = _about(at.size / knots[1])
    else:
        # The factor's shape holds the population's potency, so this is a subject's departure.
        level = _about(at.size, 1.0) if role == "response" else dist.Normal(mean, 2 * sd)
        priors |= {"baseline": level, "potency": 1.0}
    params = at.varying({"baseline": "normal"} if role == "signed" else None, **priors)
    reference, strength = (knots[1], 0.1) if role == "metabolite" else (0 * knots[1], 0.4)
    shape = Ramps(knots, reference)
    factor = learned_factor(f"{name}.factor", study, name, "concentration", shape, size=strength)

    def rates(x: Array, drive: Drive, p: Parameters) -> list[Array]:
        if role == "metabolite":
            aim = p["yield"] * factor(drive.level) * drive.level
        elif role == "response":
            aim = p.baseline * factor(p.potency * drive.level)
        else:
            aim = p.baseline + sd * jnp.log(factor(p.potency * drive.level))
        return [p.kout * (aim - x[0])]

    start = 0.0 if role == "metabolite" else params[at.key("baseline")]
    state = replace(state, initial=start, positive=role != "signed", log=role == "response")
    return Part([state], params, rates)


class Form(NamedTuple):
    """Forms of one `kind` are each other's alternatives, and the first is tried first.

    In `words` and `equations`, {y} is the output and {C} the level. A form whose output is a state
    with a baseline may wander: it has a diffusion on this `scale`, "log" or "own".
    """

    kind: str
    declare: Callable[[Site], Part]
    words: str
    equations: tuple[str, ...]
    scale: str | None = None
    learned: bool = False


_FACTOR = "(1 + {C} / EC50)^effect"
_ACTION = "effect * potency_i * exposure / (1 + {C} / EC50)"
_PRODUCED = "has a baseline, and the drug changes how fast it is produced"
_DECAYS = "decays into the other outputs"
_SHIFTED = "/dt = kout * (baseline + shift(potency_i * {C}) - "
FORMS = {
    "source": Form(
        "source", partial(_source, bent=False), _DECAYS, ("d {y}/dt = -k * {y}",), "own"
    ),
    "source of any order": Form(
        "source",
        partial(_source, bent=True),
        _DECAYS,
        ("d {y}/dt = -k * start * ({y} / start)^order",),
        "log",
    ),
    "product": Form(
        "metabolite",
        _product,
        "starts at zero, and is formed from what {C} loses",
        ("d {y}/dt = yield * (what {C} loses) - kout * {y}",),
    ),
    "metabolite": Form(
        "metabolite",
        partial(_learned, role="metabolite"),
        "starts at zero, and is formed from {C} by a learned law",
        ("d {y}/dt = kout * (yield * factor({C}) * {C} - {y})",),
        learned=True,
    ),
    "turnover": Form(
        "response",
        partial(_turnover, on_loss=False),
        _PRODUCED,
        (f"d {{y}}/dt = kout * (baseline * {_FACTOR} - {{y}})",),
        "log",
    ),
    "loss": Form(
        "response",
        partial(_turnover, on_loss=True),
        "has a baseline, and the drug changes how fast it is lost",
        (f"d {{y}}/dt = kout * (baseline - {_FACTOR} * {{y}})",),
        "log",
    ),
    "direct": Form(
        "response", _direct, "follows the drug with no delay", (f"{{y}} = baseline * {_FACTOR}",)
    ),
    "transit": Form(
        "response",
        _transit,
        "comes from dividing cells, on which the drug acts, through three stages of maturing",
        (
            f"d dividing/dt = dividing * (kout * ((baseline / {{y}})^feedback - 1) + {_ACTION})",
            "d stage/dt = kout * (the stage before - stage), for stages 1 to 3 and then {y}",
        ),
        "log",
    ),
    "growth": Form(
        "response",
        _growth,
        "grows or shrinks by a law of its own size, to which any drug adds",
        ("d log({y})/dt = rate - slowing * (({y} / middle)^shape - 1) / shape + {action}",),
        "log",
    ),
    "undosed": Form(
        "response",
        _undosed,
        "moves from its baseline toward a level of its own, whatever the dose",
        ("d {y}/dt = kout * (level - {y})",),
        "log",
    ),
    "response": Form(
        "response",
        partial(_learned, role="response"),
        f"{_PRODUCED}, by a learned factor",
        ("d {y}/dt = kout * (baseline * factor(potency_i * {C}) - {y})",),
        "log",
        learned=True,
    ),
    "signed": Form(
        "signed",
        partial(_learned, role="signed"),
        _PRODUCED,
        (f"d {{y}}{_SHIFTED}{{y}})",),
        "own",
        learned=True,
    ),
    "odds": Form(
        "odds",
        partial(_learned, role="odds"),
        _PRODUCED,
        (f"d logit {{y}}{_SHIFTED}logit {{y}})",),
        learned=True,
    ),
}


def forms_of(kind: str) -> list[str]:
    return [name for name, form in FORMS.items() if form.kind == kind]


def written(role: str, output: str, level: str | None) -> list[str]:
    """The equations of a form. `level` names what drives it, if anything does."""
    action = _ACTION.format(C=level) if level else ""
    lines = (each.format(y=output, C=level, action=action) for each in FORMS[role].equations)
    return [line.removesuffix(" + ") for line in lines]
