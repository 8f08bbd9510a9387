"""A fit in words, equations and short tables."""

import math
import textwrap

import pandas as pd

from ...auto.backtest import backtest_table
from ...auto.description import Chosen, equations
from ...infer.fitted import Fitted
from ...numerics.likelihood import Law, Scatter
from ..discovery.corrections import applies, corrections, verdict
from .tables import tables

BACKTEST = "Backtest: each subject's later samples, forecast from its earlier ones"


def _wrapped(lead: str, texts: tuple[str, ...]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent=lead, subsequent_indent="  ") for text in texts]


def _section(title: str, table: pd.DataFrame) -> list[str]:
    """Numbers to the right, as usual, and then the unit to the left."""
    shares = dict.fromkeys(("shrinkage", "coverage"), "{:.0%}".format)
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
    if math.isfinite(fit.log_likelihood):
        lines.append(f"  log likelihood           {fit.log_likelihood:.1f}")
    if math.isfinite(fit.log_marginal):
        lines.append(f"  log marginal likelihood  {fit.log_marginal:.1f}")
    said = remarks(fit)
    written = [f"    {line}" for line in equations(fit.posterior.problem)]
    if said or written:
        lines += ["", "Model", *_wrapped("  ", said), *written]
    for title, table in tables(fit).items():
        lines += _section(title, table)
    if (backtest := backtest_table(fit))["values"].any():
        lines += _section(BACKTEST, backtest)
    return "\n".join(
        [*lines, *([""] if fit.warnings else []), *_wrapped("Warning: ", fit.warnings)]
    )
