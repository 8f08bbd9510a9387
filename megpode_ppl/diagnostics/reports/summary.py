"""A fit in words, equations and short tables."""

import math
import textwrap

import numpy as np
import pandas as pd

from ...auto.backtest import backtest_table
from ...auto.description import Chosen, equations
from ...infer.fitted import Fitted
from ...numerics.likelihood import Law, Scatter
from ...predict.estimates import identifiability
from ...predict.individual import classes
from ..discovery.corrections import applies, corrections, verdict
from .tables import tables

BACKTEST = "Backtest: each subject's later samples, forecast from its earlier ones"
CANDIDATES = "Candidates, and how far each is behind the best in log evidence"
_RULES = {
    "laplace": "Laplace's method",
    "quadrature": "adaptive Gauss-Hermite quadrature",
    "importance": "importance sampling",
}


def _wrapped(lead: str, texts: tuple[str, ...]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent=lead, subsequent_indent="  ") for text in texts]


def _section(title: str, table: pd.DataFrame) -> list[str]:
    """Numbers to the right, as usual, and then the unit to the left."""
    shares = dict.fromkeys(("shrinkage", "coverage"), "{:.0%}".format)
    shares |= dict.fromkeys(("rse", "cv"), "{:.1f}%".format) | {"se": "{:.2g}".format}
    numbers = table.drop(columns="unit", errors="ignore").rename_axis(None)
    text = numbers.to_string(float_format="{:.4g}".format, formatters=shares, na_rep="")
    units = ["", *table.get("unit", [""] * len(table))]
    rows = zip(text.split("\n"), units, strict=False)
    return ["", title, *(f"  {row}  {unit}".rstrip() for row, unit in rows)]


def remarks(fit: Fitted) -> tuple[str, ...]:
    """The fit's notes, and what was added to a user's equations."""
    if applies(fit) and not isinstance(fit.model, Chosen):
        return (*fit.notes, verdict(corrections(fit)))
    return fit.notes


def identified(fit: Fitted) -> tuple[str, ...]:
    """How well the data determine the parameters of a model with equations, in words."""
    if not fit.posterior.problem.program.layout.parameters:
        return ()
    found, said = identifiability(fit), []
    if len(
        pairs := found.correlations.where(np.tri(len(found.correlations), k=-1) > 0)
        .stack()
        .dropna()
    ):
        second, first = pairs.abs().idxmax()
        said.append(
            f"The estimates' condition number is {found.condition_number:.3g}. The most correlated "
            f"are {first} and {second} ({pairs[second, first]:.2f})."
        )
    if found.undetermined:
        said.append(f"Not determined by the data, but by a prior: {', '.join(found.undetermined)}.")
    return tuple(said)


def candidates(fit: Fitted) -> pd.DataFrame:
    """Best first. One that was plainly behind was not fitted to the end."""
    evidence = pd.Series(dict(fit.candidates)).sort_values(ascending=False)
    behind = (evidence.max() - evidence).round(1)
    return pd.DataFrame({"behind": behind, "unit": np.where(np.isfinite(behind), "", "failed")})


def _named(kind: str, law: Law) -> str:
    df = law.df if isinstance(law, Scatter) else math.inf
    return getattr(law, "name", kind) + f" ({df:g} degrees of freedom)" * (df < math.inf)


def summary(fit: Fitted) -> str:
    data, layout = fit.data, fit.posterior.problem.program.layout
    state = "converged" if fit.converged else "DID NOT CONVERGE"
    doses = f", {len(data.doses.time)} doses" if len(data.doses.time) else ""
    errors = ", ".join(
        f"{name}: {_named(kind, law)}"
        for name, kind, law in zip(data.outputs, layout.errors, layout.laws, strict=True)
    )
    lines = [
        f"MEGPODE fit by {fit.method}: {state}",
        f"  data    {data.num_subjects} subjects, {len(data.observations.time)} values{doses}",
        f"  states  {', '.join(layout.states)}",
        f"  error   {errors}",
    ]
    if fit.method == "joint" and layout.local:
        rule = _RULES[fit.posterior.problem.integration]
        skew = ", corrected for skew" * getattr(fit.posterior, "corrected", False)
        lines.append(f"  effects integrated out by {rule}{skew}")
    if math.isfinite(fit.log_likelihood):
        lines.append(f"  log likelihood           {fit.log_likelihood:.1f}")
    if math.isfinite(fit.log_marginal):
        lines.append(f"  log marginal likelihood  {fit.log_marginal:.1f}")
    said = remarks(fit)
    written = [f"    {line}" for line in equations(fit.posterior.problem)]
    if said or written:
        lines += ["", "Model", *_wrapped("  ", said), *written]
    if len(fit.candidates) > 1:
        lines += _section(CANDIDATES, candidates(fit))
    if layout.native.classes:
        members = classes(fit.posterior).groupby(["site", "value"])["probability"].sum()
        members.index = [f"{site} = {value}" for site, value in members.index]
        lines += _section("Classes", members.round(1).to_frame("subjects"))
    for title, table in tables(fit).items():
        lines += _section(title, table)
    lines += ["", *_wrapped("  ", precision)] if (precision := identified(fit)) else []
    if (backtest := backtest_table(fit))["values"].any():
        lines += _section(BACKTEST, backtest)
    return "\n".join(
        [*lines, *([""] if fit.warnings else []), *_wrapped("Warning: ", fit.warnings)]
    )
