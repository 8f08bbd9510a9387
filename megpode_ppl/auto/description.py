"""A model that was chosen without equations, in words and as equations."""

from collections.abc import Callable
from dataclasses import replace

from numpy.typing import NDArray

from ..data.population import PopulationData
from ..infer.engine.problem import Problem
from ..infer.fitted import Fitted
from ..primitives.compartments import DEPOTS, numbered
from ..primitives.learned.corrections import Corrected
from ..primitives.likelihoods import ERRORS, Ordinal, per_output
from .backbones import PoolModel, TrendModel, takes_odds
from .default import DefaultModel, thawed
from .forms import FORMS, written
from .profile import HELD, discrete, is_constant

Chosen = DefaultModel | PoolModel | TrendModel
UNCORRECTED = "no correction"
_ERROR_NAMES = {kind: name for name, kind in ERRORS.items()}
_POOLS = {1: "one pool", 2: "two pools", 3: "three pools"}
_ABSORPTION = {
    "bolus": "directly",
    "first_order": "through a depot",
    "transit": "through three transit stores",
}
_FORM_NAMES = {"response": "learned response", "metabolite": "learned product"}
# Above this many sds, a knee is beyond the data.
_LINEAR = 16


def error_names(model: Chosen, outputs: tuple[str, ...]) -> list[str]:
    names = []
    for error in per_output(thawed(model.error), outputs):
        name = _ERROR_NAMES.get(type(error), type(error).__name__.lower())
        heavy = name == "combined" and getattr(error, "df", None)
        names.append(f"{name} student_t" if heavy else name)
    return names


def _wanders(model: PoolModel, role: str) -> bool:
    return bool(model.wander and role in FORMS and FORMS[role].scale)


def _pool_parts(model: PoolModel) -> list[str]:
    parts: list[str] = ["/".join(model.absorption)] * bool(model.absorption)
    if "concentration" in model.roles:
        parts = [_POOLS[model.pools], *parts, f"{model.elimination} elimination"]
        parts += ["correlated"] * (model.correlated is True) + ["departure"] * model.departs
    elif model.absorption:
        parts = [f"unmeasured drug, {parts[0]}"]
    forms: list[str] = [_FORM_NAMES.get(role, role) for role in model.roles if role in FORMS]
    wander = ["diffusion"] * any(_wanders(model, role) for role in model.roles)
    return [*parts, *["/".join(forms)] * bool(forms), *wander]


def label(model: Callable, data: PopulationData) -> str:
    """A few words that tell one candidate from the others."""
    if isinstance(model, Corrected):
        made = ["factors"] * bool(model.losses or model.transfers)
        return " and ".join(made + ["hidden pool"] * (model.pool is not None)) or UNCORRECTED
    if not isinstance(model, Chosen):
        return "additive terms"
    error = "/".join(error_names(model, data.outputs)) + " error"
    if isinstance(model, PoolModel):
        return ", ".join([*_pool_parts(model), error])
    if isinstance(model, TrendModel):
        scale = ", log scale" * all(knee == 0 for knee in model.knees)
        return f"{'nonlinear' if model.nonlinear else 'linear'} trend{scale}, {error}"
    parts = ["GP field", error]
    if logged := model.outputs_of("log", data.outputs):
        parts.append(f"log {'/'.join(logged)}")
    if model.hidden:
        parts.append(f"{model.hidden} hidden ({model.hidden_form})")
    return ", ".join(parts + ["time"] * model.time)


def _field_remarks(model: DefaultModel, data: PopulationData) -> list[str]:
    said, first = [], data.outputs[0]
    if logged := model.outputs_of("log", data.outputs):
        said.append(f"The dynamics of {', '.join(logged)} were learned on the log scale.")
    if model.hidden and model.hidden_form == "depot":
        source = "takes the doses" if data.routes else "starts full"
        said.append(f"A hidden state was added: a depot that {source} and empties into {first}.")
    elif model.hidden:
        said.append(f"A hidden state was added: the rate of change of {first}.")
    elif data.routes:
        said.append("Doses enter the measured state directly, by the learned dose_scale.")
    if model.time:
        said.append(
            "The field depends on time too; beyond the data, that part keeps its recent mean."
        )
    return said


def _level(model: PoolModel, data: PopulationData) -> str | None:
    """The name of what drives the other outputs."""
    if model.driver is not None:
        return data.outputs[model.driver]
    return "central" if model.absorption else None


def _pool_remarks(model: PoolModel, data: PopulationData) -> list[str]:
    ways, said = dict.fromkeys(_ABSORPTION[kind] for kind in model.absorption), []
    if ways:
        said.append(
            f"The drug is held in {_POOLS[model.pools]}, empty before the first dose"
            f"{', and is not measured' * (model.driver is None)}. Doses reach the central pool "
            f"{' or '.join(ways)}."
        )
    learned = ", on which the clearance depends by a learned factor" * (
        model.elimination == "learned"
    )
    for name, role in zip(data.outputs, model.roles, strict=True):
        words = (
            FORMS[role].words if role in FORMS else f"is the central pool's concentration{learned}"
        )
        said.append(f"{name} {words.format(C=_level(model, data))}.")
    slow = "Its samples share an error, the departure, that changes slowly and then fades."
    return said + [slow.replace("Its", f"{_level(model, data)}'s")] * model.departs


def _trend_remarks(model: TrendModel) -> list[str]:
    bend = " The rate also depends on the value itself." if model.nonlinear else ""
    return [
        "Each subject follows a course in time that all share, plus a level and a slow course of "
        f"its own, plus fluctuations that relax.{bend} Beyond the data, every course levels off."
    ]


def _discrete_remarks(model: Chosen, data: PopulationData) -> list[str]:
    said = []
    for index, error in enumerate(per_output(thawed(model.error), data.outputs)):
        if error != discrete(data, index):
            continue
        if isinstance(error, Ordinal):
            said.append(
                f"{data.outputs[index]} is taken for a score from {error.levels[0]} to "
                f"{error.levels[-1]}, with proportional odds. If it is a count or a measurement, "
                'say so, as with error="negative_binomial" or "additive".'
            )
            continue
        said.append(
            f"{data.outputs[index]} holds only 0 and 1, so it is taken for yes or no, and "
            "forecasts are of the probability of 1. If it marks events, give a model with "
            "mp.Event."
            if takes_odds(error)
            else f"{data.outputs[index]} is taken for counts, which are negative binomial about "
            'their rate. If it is a measurement, say so, as with error="combined".'
        )
    return said


def remarks(model: Chosen, data: PopulationData) -> tuple[str, ...]:
    """What a user must know of the model that was fitted."""
    if isinstance(model, DefaultModel):
        return (*_field_remarks(model, data), *_discrete_remarks(model, data))
    held = [
        f"{name} never changes, so its noise cannot be learned, and is taken to be negligible."
        for index, (name, error) in enumerate(zip(data.outputs, model.error, strict=True))
        if error == HELD and is_constant(data, index)
    ]
    said = _pool_remarks(model, data) if isinstance(model, PoolModel) else _trend_remarks(model)
    return (*said, *held, *_discrete_remarks(model, data))


def with_choice(fit: Fitted, *, chosen: bool) -> Fitted:
    """With notes on how its model was found and, if the user gave none, on what that is."""
    notes, count, name = [], len(fit.candidates), label(fit.model, fit.data)
    if count > 1:
        among = "candidates" if chosen else "ways to correct the equations"
        notes.append(f"Of {count} {among}, the evidence chose: {name}.")
    shares = [
        f"{label(f.model, fit.data)} ({w:.0%})" for w, f in fit.alternatives if f.model != fit.model
    ]
    if shares:
        notes.append(f"Forecasts and contrasts are averaged with those of: {'; '.join(shares)}.")
    return replace(fit, notes=(*notes, *(remarks(fit.model, fit.data) if chosen else ())))  # type: ignore[arg-type]


def _drug_equations(model: PoolModel, level: str) -> list[str]:
    measured = model.driver is not None
    learned = measured and model.elimination == "learned"
    central, others = f"-CL * {f'factor({level}) * ' * learned}{level}", []
    for pool, name in list(enumerate(("peripheral", "deep"), 2))[: model.pools - 1]:
        others.append(f"d {name}/dt = Q{pool} * ({level} - {name} / V{pool})")
        central += f" - d {name}/dt"
    for route, kind in enumerate(model.absorption):
        store, count = numbered("depot", route), DEPOTS[kind]
        rate, inflow = numbered("ka" if count == 1 else "ktr", route), "doses"
        for name in [store, *(f"{store}.transit{step}" for step in range(1, count))][:count]:
            others.append(f"d {name}/dt = {inflow} - {rate} * {name}")
            inflow = f"{rate} * {name}"
        central += f" + {inflow}"
    if model.departs:
        others.append("d departure/dt = -fading * departure + diffusion")
    seen = f"{level} = central / V{', times exp(departure) as measured' * model.departs}"
    return [seen] * measured + [f"d central/dt = {central}", *others]


def _pool_equations(model: PoolModel, data: PopulationData) -> list[str]:
    level = _level(model, data)
    lines = _drug_equations(model, level) if level and model.absorption else []
    for name, role in zip(data.outputs, model.roles, strict=True):
        if role in FORMS:
            *first, last = written(role, name, level)
            lines += [*first, last + " + diffusion" * _wanders(model, role)]
    if any("exposure /" in line for line in lines):
        scaled = "CL * central / (median dose)" if model.driver is None else f"constant * {level}"
        lines.append(f"exposure = {scaled}")
    return lines


def _trend_equations(model: TrendModel, states: tuple[str, ...], sds: NDArray) -> list[str]:
    lines = []
    for name, knee, sd in zip(states, model.knees, sds, strict=True):
        plain = knee is None or knee > _LINEAR
        scale = name if plain else f"asinh({name} / {knee * sd:.3g})" if knee else f"log({name})"
        floor = ", bent to stay above zero" if knee else ""
        lines.append(f"z = {scale} = course(t) + level_i + course_i(t) + r{floor}")
    return [*lines, f"dr = ({'bend(z) ' * model.nonlinear}-relax * r) dt + diffusion dW"]


def _field_equations(
    model: DefaultModel, data: PopulationData, states: tuple[str, ...]
) -> list[str]:
    logged, hidden = model.outputs_of("log", data.outputs), states[len(data.outputs) :]
    seen = ", ".join([*states, *data.input_names, *["t"] * model.time])
    parts = [
        f"{name}({seen})" for name, kernel in (("f", model.shared), ("g_i", model.local)) if kernel
    ]
    rates = dict.fromkeys(states, " + ".join(parts))
    if model.hidden_form == "velocity":
        rates |= {states[k]: f"constant * {name}" for k, name in enumerate(hidden)}
    elif hidden:
        first = states[0]
        rates[first] = f"gain * release * {hidden[-1]} - decay * {first} + {rates[first]}"
        sources = ["doses " * bool(data.routes), *(f"release * {name} " for name in hidden)]
        rates |= {name: f"{s}- release * {name}" for name, s in zip(hidden, sources, strict=False)}
    return [f"d {f'log({s})' if s in logged else s}/dt = {rate}" for s, rate in rates.items()]


def equations(problem: Problem) -> list[str]:
    """Nothing for a user's own model. A subscript i marks what is a subject's own."""
    model, data, states = problem.program.model, problem.data, problem.program.layout.states
    if isinstance(model, PoolModel):
        return _pool_equations(model, data)
    if isinstance(model, TrendModel):
        return _trend_equations(model, states, problem.study.scaling.outputs.sd)
    return _field_equations(model, data, states) if isinstance(model, DefaultModel) else []
