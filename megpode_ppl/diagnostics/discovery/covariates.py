"""How covariates change a number in the equations, found by changing them one at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...infer.engine.problem import Problem
from ...predict.covariates import used_covariates
from ...predict.stand_ins import typical_subject

# A change under this share of a number is rounding.
_SLIGHT = 1e-3


class Setting(NamedTuple):
    """A covariate at one value. The equations' numbers are for its `reference`."""

    column: str
    value: str | float
    reference: str | float


class Dependence(NamedTuple):
    """A number is multiplied by exp(size x), or if `added` gains size x, with x as `text` says."""

    setting: Setting
    form: str
    size: float
    added: bool

    def text(self, column: str) -> str:
        _, value, reference = self.setting
        if self.form == "level":
            return f"({column} == {value!r})"
        return (
            f"log({column} / {reference:.6g})"
            if self.form == "power"
            else f"({column} - {reference:.6g})"
        )

    def words(self) -> str:
        column, value, reference = self.setting
        if self.added:
            return f"plus {self.size:.3g} * {self.text(column)}"
        if self.form == "level":
            return f"times {np.exp(self.size):.3g} where {column} is {value!r}, not {reference!r}"
        if self.form == "power":
            return f"times ({column} / {reference:.4g}) ** {self.size:.3g}"
        return f"times exp({self.size:.3g} * ({column} - {reference:.4g}))"


def covariate_settings(problem: Problem) -> list[Setting]:
    """Each other level of a category, and the lowest and highest of a number."""
    typical, settings = typical_subject(problem)[1].columns, []
    for name in used_covariates(problem):
        levels, values = problem.study.column(name).levels, problem.study.subjects.columns[name]
        if levels is None:
            ends = (float(values.min()), float(values.max())) if np.ptp(values) else ()
            settings += [Setting(name, end, float(typical[name][0])) for end in ends]
        else:
            usual = levels[int(typical[name][0])]
            settings += [Setting(name, level, usual) for level in levels if level != usual]
    return settings


def dependences(
    settings: list[Setting], shifted: NDArray, *, added: bool = False
) -> list[Dependence]:
    """`shifted` holds the number for the typical subject, and then under each setting.

    A numeric covariate acts as a power or as an exponential, whichever is nearer at both its ends.
    """
    found, added = [], added or not (shifted * shifted[0] > 0).all()
    changes = shifted[1:] - shifted[0] if added else np.log(shifted[1:] / shifted[0])
    least = _SLIGHT * (np.abs(shifted).max() if added else 1.0)
    for column in dict.fromkeys(each.column for each in settings):
        own = [
            (s, change) for s, change in zip(settings, changes, strict=True) if s.column == column
        ]
        if isinstance(reference := own[0][0].reference, str):
            found += [Dependence(s, "level", c, added) for s, c in own if abs(c) > least]
            continue
        values, change = np.array([(s.value, c) for s, c in own]).T
        forms = {"slope": values - reference}
        if values.min() > 0 and not added:
            forms["power"] = np.log(values / reference)
        sizes = {form: x @ change / (x @ x) for form, x in forms.items()}
        form = min(forms, key=lambda form: np.linalg.norm(sizes[form] * forms[form] - change))
        if np.abs(change).max() > least:
            found.append(Dependence(own[0][0], form, float(sizes[form]), added))
    return found
