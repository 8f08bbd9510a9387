"""A fit's estimates as tables in the data's units: values, covariates, variation and noise."""

import re
from itertools import chain, product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...auto.backbones import PoolModel, TrendModel
from ...auto.default import DefaultModel
from ...auto.description import Chosen
from ...auto.forms import FORMS, ODDS
from ...infer.engine.posterior import Random
from ...infer.engine.runtime import working
from ...infer.fitted import Fitted
from ...infer.subsets import evenly
from ...model.mapping import once
from ...numerics.warp import warp_for
from ...predict.contrast import difference
from ...predict.covariates import used_covariates
from ...predict.estimates import parameter_table, posterior_draws
from ...predict.prediction import Scenario, population_paths
from ...predict.stand_ins import groups_by
from ...primitives.compartments import levels

TYPICAL, VARIATION, NOISE = "Typical values", "Variation between subjects", "Noise"
EFFECTS = "Effects of covariates on the typical subject, at the sampling time where each is largest"
_BAND = ["estimate", "lower", "upper"]
_DRAWS, _TIMES = 256, 48
# The units of a compartment model's parameters, by their names less any number.
_POOL_UNITS = {
    **dict.fromkeys(("CL", "Q"), "{volume} per {time}"),
    **dict.fromkeys(("ka", "ktr"), "per {time}"),
    "V": "{volume}",
    "D": "{time}",
    "R": "dose per {time}",
}


def _unit(fit: Fitted, name: str) -> str:
    laws = dict(zip(fit.data.outputs, fit.posterior.problem.program.layout.laws, strict=True))
    if name in laws and laws[name].is_probability:
        return "probability of no event" if laws[name].kind == "event" else "probability of 1"
    return fit.data.units.get(name) or ("time unit" if name == "time" else f"{name} units")


def _rows(names: list[str], values: NDArray, unit: str) -> pd.DataFrame:
    return pd.DataFrame(values, names, _BAND).assign(unit=unit)


def _course(fit: Fitted) -> dict[str, list[pd.DataFrame]]:
    """Where no parameter stands for it: the typical path, and the range of subjects' paths."""
    times = np.unique(np.quantile(fit.data.observations.time, [0, 0.5, 1], method="nearest"))
    found: dict[str, list[pd.DataFrame]] = {}
    for title, label in ((TYPICAL, "{} at {:.4g}"), (VARIATION, "95% of subjects, {} at {:.4g}")):
        scenario = Scenario(between_subjects=title == VARIATION)
        band = population_paths(fit.posterior, times, Random(fit.seed, _DRAWS), scenario)
        values = np.stack([band.mean, band.lower, band.upper], -1)
        found[title] = [
            _rows([label.format(name, time) for time in times], values[:, k], _unit(fit, name))
            for k, name in enumerate(fit.data.outputs)
        ]
    return found


def _effects(fit: Fitted, covariate: str) -> list[pd.DataFrame]:
    """Each group against the first. The thirds of a number stand at their medians."""
    groups, seen = groups_by(fit.posterior.problem, covariate)[1], fit.data.observations
    groups = groups[::2] if len(groups) == 3 and groups[0].is_range else groups
    times, found = np.unique(seen.time[seen.occasion == 0]), []
    times, random = times[evenly(len(times), _TIMES)], Random(fit.seed, _DRAWS)
    for group in groups[1:] if len(times) else ():
        sides = (Scenario(covariates={covariate: each.value}) for each in (group, groups[0]))
        band = difference(fit.posterior, times, random, *sides)[0]
        for index, name in enumerate(fit.data.outputs):
            at = np.abs(band.mean[:, index]).argmax()
            mean, low, high = (part[at, index] for part in (band.mean, band.lower, band.upper))
            way = "higher" if low > 0 else "lower" if high < 0 else "no clear difference"
            label = f"{covariate} {group.centre} less {groups[0].centre}, {name} at {times[at]:.4g}"
            found += [
                _rows([label], np.array([[mean, low, high]]), f"{_unit(fit, name)}: {way}")
            ] * bool(low or high)
    return found


def _slope_unit(fit: Fitted, name: str) -> str | None:
    """Of the sites that `random_effect` declares for its covariates."""
    problem = fit.posterior.problem
    varying = (s.labels or () for s in problem.program.layout.local if s.kind == "parameter")
    powers = [each for site in problem.program.layout.local for each in site.powers]
    for parameter, column in product(chain(*varying), problem.study.description.columns):
        stem, scale = f"{parameter}.{column.name}", f"added to the random effect on {parameter}"
        if name == stem and (parameter, column.name) in powers:
            return f"exponent of {column.name}"
        if column.levels is None and name == stem:
            return f"per unit of {column.name}, {scale}"
        if column.levels and name in [f"{stem}.{level}" for level in column.levels]:
            return f"step from {column.name} {column.levels[0]}, {scale}"
    return None


_levels = once(lambda output, study: levels(study, output))


def _factors(fit: Fitted, model: PoolModel) -> list[pd.DataFrame]:
    """Each learned factor at a low, a middle and a high concentration."""
    outputs, measured = fit.data.outputs, model.driver
    knots = _levels(measured, fit.posterior.problem.single)
    level = "central" if measured is None else outputs[measured]
    draws, found = posterior_draws(fit, _DRAWS, paired=True), []
    for name, role in zip(outputs, model.roles, strict=True):
        if not (FORMS[role].learned if role in FORMS else model.elimination == "learned"):
            continue
        site, what = ("pk", "CL") if role == "concentration" else (name, f"production of {name}")
        values = np.quantile(draws[f"{site}.factor"], [0.5, 0.025, 0.975], axis=0).T
        lead, unit = f"factor on {what}", ""
        if role == "signed":
            sd = fit.posterior.problem.study.scaling.outputs.sd[outputs.index(name)]
            lead, values, unit = f"shift of {name}", sd * np.log(values), _unit(fit, name)
        if role == "odds":
            lead, values = f"shift of the log odds of {name}", ODDS * np.log(values)
        found.append(_rows([f"{lead} at {level} = {knot:.3g}" for knot in knots], values, unit))
    return found


def _typical_unit(fit: Fitted, name: str) -> str:
    time = _unit(fit, "time")
    if not isinstance(fit.model, PoolModel):
        return f"per {time}" if ".relax[" in name else ""
    output, _, last = name.rpartition(".")
    if output:
        units = dict.fromkeys(("kout", "k", "rate", "slowing"), f"per {time}")
        return (units | dict.fromkeys(("baseline", "start", "level"), _unit(fit, output))).get(
            last, ""
        )
    drug = [o for o, r in zip(fit.data.outputs, fit.model.roles, strict=True) if r[0] == "c"]
    volume = f"dose / ({_unit(fit, drug[0])})" if drug else "1"
    return _POOL_UNITS.get(name.rstrip("0123456789"), "").format(volume=volume, time=time)


def _on_state(fit: Fitted, state: str) -> tuple[float, str]:
    """What turns an sd on the scale of a state's dynamics into its own units, and those units."""
    model, outputs, scaling = fit.model, fit.data.outputs, fit.posterior.problem.study.scaling
    if state not in outputs or not isinstance(model, Chosen):
        return 1.0, ""
    index = outputs.index(state)
    if isinstance(model, PoolModel):
        return 1.0, "log scale" if FORMS[model.roles[index]].scale == "log" else _unit(fit, state)
    mean, sd = scaling.outputs.mean[index], scaling.outputs.sd[index]
    if isinstance(model, DefaultModel):
        logged = state in model.outputs_of("log", outputs)
        return 1.0, "log scale" if logged else _unit(fit, state)
    if (knee := model.knees[index]) is None:
        return 1.0, _unit(fit, state)
    with working():
        warp = warp_for(knee * sd, scaling.least[index], sd)
        return float(warp.stretch(max(mean, warp.foot))), f"{_unit(fit, state)} at {mean:.3g}"


def _placed(fit: Fitted, name: str, table: pd.DataFrame) -> tuple[str, str, float, str]:
    """A parameter's table, its label there, the factor to its units, and those units."""
    observed, outputs = fit.posterior.problem.program.layout.observed, fit.data.outputs
    if found := re.fullmatch(r"[^\[]*\.(start_sd|diffusion)\[(.*)\]", name, re.DOTALL):
        factor, unit = _on_state(fit, found[2])
        if found[1] == "start_sd":
            return VARIATION, f"sd of {found[2]} at the start", factor, unit
        return NOISE, f"diffusion of {found[2]}", factor, unit and f"{unit}, per root time"
    if found := re.fullmatch(r"[^\[]*\.start\[(.*)\]", name, re.DOTALL):
        return TYPICAL, f"{found[1]} at the start", 1.0, fit.data.units.get(found[1], "")
    for output in outputs:
        stem = observed if len(outputs) == 1 else f"{observed}.{output}"
        if name == f"{stem}.sd":
            return NOISE, f"sd of {output}", 1.0, _unit(fit, output)
        if name == f"{stem}.cv":
            return NOISE, f"relative sd of {output}", 100.0, "%"
    if name.endswith(".sd") and pd.notna(table["shrinkage"].get(name[:-3])):
        ours = isinstance(fit.model, PoolModel | DefaultModel)
        signed = isinstance(fit.model, PoolModel) and any(
            name == f"{output}.{'baseline' if role in ('signed', 'odds') else 'rate'}.sd"
            for output, role in zip(outputs, fit.model.roles, strict=True)
        )
        return VARIATION, f"sd of {name[:-3]}", 1.0, "log scale" * (ours and not signed)
    for site in fit.posterior.problem.program.layout.local:
        if site.kind == "level" and name == f"{site.name.rpartition('_')[0]}_sd":
            parameter, _, level = name.removesuffix("_sd").rpartition(".")
            return VARIATION, f"sd of {parameter} by {level}", 1.0, ""
    if name.startswith("corr("):
        return VARIATION, name, 1.0, ""
    return TYPICAL, name, 1.0, _slope_unit(fit, name) or _typical_unit(fit, name)


def tables(fit: Fitted) -> dict[str, pd.DataFrame]:
    """By title, without empty ones. Fixed values, and doubtful correlations, are left out."""
    table = parameter_table(fit)
    parts: dict[str, list[pd.DataFrame]] = {TYPICAL: [], EFFECTS: [], VARIATION: [], NOISE: []}
    table = table[~table.index.str.contains(".relevance[", regex=False)]
    for covariate in used_covariates(fit.posterior.problem):
        parts[EFFECTS] += _effects(fit, covariate)
    if isinstance(fit.model, TrendModel | DefaultModel) and len(fit.data.observations.time):
        parts |= _course(fit)
        table = table[~table.index.str.startswith("x.start[")]
    for name, row in table.dropna(subset="estimate").iterrows():
        title, label, factor, unit = _placed(fit, name, table)
        if not (name.startswith("corr(") and row["lower"] < 0 < row["upper"]):
            own = _rows([label], factor * row[_BAND].to_numpy(float)[None], unit)
            own = own.assign(se=factor * row["se"], rse=row["rse"], cv=np.nan, shrinkage=np.nan)
            if title == VARIATION and name.endswith(".sd") and name[:-3] in table.index:
                own[["cv", "shrinkage"]] = table.loc[
                    name[:-3], ["between_cv", "shrinkage"]
                ].tolist()
            parts[title].append(own)
    if isinstance(fit.model, PoolModel):
        parts[TYPICAL] += _factors(fit, fit.model)
    joined = {title: pd.concat(rows) for title, rows in parts.items() if rows}
    return {
        title: rows.loc[:, (rows.notna() & (rows != "")).any()] for title, rows in joined.items()
    }
