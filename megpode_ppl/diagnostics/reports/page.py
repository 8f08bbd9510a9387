"""One HTML page about a fit, which needs no network, no script and no other file."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...analysis.effects import covariate_effects
from ...auto.backtest import backtest_table
from ...auto.description import equations
from ...data.names import ATTRIBUTE
from ...data.population import DataError
from ...data.request import Names
from ...data.summary import describe
from ...files import check_writable, replacing
from ...infer.engine.values import columns_read
from ...infer.fitted import Fitted
from ...model.program import Sites
from ...model.staging import models_unchanged
from ...predict.covariates import shareable, used_covariates
from ...predict.estimates import parameter_table
from ...predict.prediction import FitWarning
from ...predict.stand_ins import groups_by
from ...status import STATUS
from ...version import __version__
from .. import checks, plots, predictive, ratios
from ..plots import canvas
from ..plots.checks import vpc_panels
from ..plots.effects import effect_grid
from ..plots.fields import panel_count
from ..plots.paths import SHOWN
from ..subsets import evenly, thinned
from ..variance import variance_decomposition
from ..variation import between_subject_variation
from .summary import identified, remarks
from .tables import tables
from .verdict import Evidence, findings, gather_evidence, headline, must_obey

_WORST, _MOST_SPLIT, _MOST_ROWS, _MOST_COVARIATES = 3, 32, 10, 3
_PIXELS_PER_INCH = 88
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "megpode", "text.usetex": False}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


class Block(NamedTuple):
    """A heading, how to read what follows, and then a picture, a table or both."""

    title: str
    guide: str
    picture: tuple[str, int] | None = None
    table: Table | None = None


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)


def _table(frame: pd.DataFrame) -> Table:
    frame = frame.dropna(axis=1, how="all") if len(frame) else frame
    header = [str(name).replace("_", " ") for name in frame.columns]
    return Table(header, [list(map(_cell, row)) for row in frame.itertuples(index=False)])


def _picture(plot: Callable, panels: int, columns: int = 3) -> tuple[str, int]:
    """The plot as base64 SVG, whose text the browser sets in fonts of its own; and its width."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_SVG):  # type: ignore[arg-type]
        figure, image = Figure(), io.BytesIO()
        plot(ax=canvas.grid(figure, panels, columns))
        figure.savefig(image, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    width = round(_PIXELS_PER_INCH * figure.get_figwidth())
    return base64.b64encode(image.getvalue()).decode(), width


def _worst(evidence: Evidence) -> list[str]:
    """Subjects that were flagged, and then those with the largest errors."""
    flagged = evidence.defect[evidence.defect["flagged"]].nlargest(_WORST, "size")["subject"]
    values = evidence.values
    errors = (values["npde"] ** 2).groupby(values["subject"]).mean().nlargest(_WORST)
    return list(dict.fromkeys([*flagged, *errors.index]))[:_WORST]


def _subjects(fit: Fitted, evidence: Evidence) -> Block:
    labels, shown = fit.data.subjects, list(fit.data.subjects)
    guide = "Data, mean path, and the band that should hold 95% of new measurements."
    if len(labels) > SHOWN + _WORST:
        worst = _worst(evidence)
        rest = [label for label in labels if label not in worst]
        shown = [*worst, *(rest[row] for row in evenly(len(rest), SHOWN))]
        guide += (
            f" These are {len(shown)} of {len(labels):,} subjects: first the {len(worst)} that "
            "did worst in the checks, then others spread evenly through the study."
        )
    return Block("Subjects", guide, _picture(partial(plots.subjects, fit, shown), len(shown)))


def _has_gp(sites: Sites) -> bool:
    return any(site.kind == "field" for site in sites)


def _learned(fit: Fitted, evidence: Evidence) -> list[Block]:
    layout, panels, unusual = (
        fit.posterior.problem.program.layout,
        panel_count(fit),
        _worst(evidence)[0],
    )
    blocks = [
        _subjects(fit, evidence),
        Block(
            "The population",
            "The narrow band is our uncertainty about the typical subject. The wide one adds the "
            "real differences between subjects, and measurement error.",
            _picture(partial(plots.population, fit), len(fit.data.outputs)),
        ),
    ]
    if layout.flexible:
        guide = "How the states change, with its uncertainty. Trust it only near the data."
        guide += " Other states are held at their medians." * (len(fit.states) > 2)
        picture = _picture(partial(plots.field, evidence.part), panels)
        blocks.append(Block("The shared field", guide, picture))
    if _has_gp(layout.local):
        guide = (
            f"The field of subject {unusual}, who did worst in the checks, less the population's."
        )
        picture = _picture(partial(plots.departure, fit, unusual), panels)
        blocks.append(Block("One subject's departure", guide, picture))
    return blocks


def _functions(fit: Fitted) -> list[Block]:
    guide = "A function that the equations left open. Trust it only where the data have been."
    return [
        Block(
            f"The learned function {name}",
            guide,
            _picture(partial(plots.learned_function, fit, name), len(arguments)),
        )
        for name, arguments in fit.posterior.problem.program.layout.functions
    ]


def _uncertainty(fit: Fitted) -> list[Block]:
    layout, variation, blocks = (
        fit.posterior.problem.program.layout,
        between_subject_variation(fit),
        [],
    )
    guide = (
        "Path sd and field sd are the spread between subjects of a state and of its rate, whose "
        "typical size is field rms; more data would not shrink them. Uncertainty sd is our doubt "
        "about one fitted path."
    )
    if layout.flexible:
        split = variance_decomposition(thinned(fit, _MOST_SPLIT))
        blocks.append(
            Block(
                "What we do not know about a subject",
                "Posterior variance, as the median over up to 32 subjects. More subjects would "
                "shrink the population's part, and more samples from each subject the rest.",
                _picture(partial(plots.variance_split, fit, split=split), 2 * len(fit.states), 2),
            )
        )
    if _has_gp(layout.local):
        variation["local_dof"] = split["local_dof"].median("subject").to_numpy()
        guide += " Local dof is the median number of degrees of freedom that a subject's GP uses."
    table = _table(variation.reset_index())
    return [*blocks, Block("How subjects really differ", guide, table=table)]


def _effects(fit: Fitted, shown: list[str]) -> list[Block]:
    names = [name for name in shown if name in fit.posterior.problem.study.subjects.columns]
    rows, columns = effect_grid(fit, names)
    if not rows * columns:
        return []
    guide = "A slope, or a step between groups, points to a covariate that the model lacks."
    picture = _picture(partial(plots.effects, fit, covariates=names), rows * columns, columns)
    return [Block("Random effects against covariates", guide, picture)]


def _described(fit: Fitted) -> str:
    read = columns_read(fit.posterior.problem)
    roles = {
        k: "covariate, used by the model" if k in read and role == ATTRIBUTE else role
        for k, role in fit.data.roles.items()
    }
    return describe(replace(fit.data, roles=roles))


def _vpc(part: Fitted, table: pd.DataFrame) -> tuple[str, int]:
    return _picture(partial(plots.vpc, part, table=table), len(vpc_panels(table)))


def _by_covariate(fit: Fitted, evidence: Evidence) -> list[Block]:
    problem, outputs, blocks = fit.posterior.problem, len(fit.data.outputs), []
    varied = [n for n in used_covariates(problem) if len(groups_by(problem, n)[1]) > 1]
    for name in varied[:_MOST_COVARIATES]:
        blocks += [
            Block(
                f"The population by {name}",
                "Each group's typical subject with a 95% interval, all at the median dose, and "
                "the data of those who had about that dose.",
                _picture(partial(plots.population, fit, by=name), outputs),
            ),
            Block(
                f"Contrasts by {name}",
                "Each group less the first, with the same doses and other covariates. Where a band "
                "leaves zero, the difference is clear.",
                _picture(partial(plots.contrast, fit, by=name), outputs),
            ),
            Block(
                f"Visual predictive check by {name}",
                "Within each group, the data's percentiles should stay within the bands.",
                _vpc(evidence.part, predictive.by_group(evidence.part, name, evidence.simulated)),
            ),
        ]
    return blocks


def _defect(fit: Fitted, evidence: Evidence) -> list[Block]:
    flagged = evidence.defect[evidence.defect["flagged"]].nlargest(_MOST_ROWS, "size")
    if not must_obey(fit) or not (fit.posterior.problem.program.layout.noisy or len(flagged)):
        return []
    guide = (
        "Each point is one state of one subject. In the shaded corner, much of the path's "
        "movement does not come from its own equation."
    )
    picture = _picture(partial(plots.ode_defect, fit, table=evidence.defect), 1)
    table = _table(flagged.drop(columns="flagged")) if len(flagged) else None
    return [Block("ODE defect", guide, picture, table)]


def _checks(fit: Fitted, evidence: Evidence) -> list[Block]:
    part, outputs = evidence.part, len(fit.data.outputs)

    def of_values(plot: Callable, columns: int) -> tuple[str, int]:
        return _picture(partial(plot, part, table=evidence.values), columns * outputs, columns)

    return [
        Block(
            "Predictions",
            "Points should straddle the diagonal, and more tightly for individual predictions.",
            of_values(plots.predictions, 2),
        ),
        Block(
            "Weighted residuals",
            "The running mean should stay near zero, and about 95% of points between the dashes. "
            "With an epsilon shrinkage above 0.3, IWRES can hide a wrong model. For counts, "
            "levels and events it is a randomised quantile residual.",
            of_values(plots.residuals, 3),
            _table(checks.epsilon_shrinkage(evidence.values).reset_index()),
        ),
        Block(
            "Normalised prediction distribution errors",
            "Under the right model these are standard normal, with no trend in time.",
            of_values(plots.npde, 2),
            _table(checks.npde_tests(evidence.values).reset_index()),
        ),
        Block(
            "Visual predictive check",
            "The data's 5th, 50th and 95th percentiles should stay within the bands, which "
            "are simulated at the population's estimates. So should any shares, and the "
            "Kaplan-Meier curve of an event.",
            _vpc(part, evidence.vpc),
        ),
        Block(
            "Prediction-corrected check",
            "The same, after removing what doses, covariates and times within a bin explain.",
            _vpc(part, evidence.corrected_vpc),
        ),
        Block(
            "Calibration",
            "How often a new subject's intervals hold the data. Below the diagonal is too narrow.",
            _picture(partial(plots.calibration, part, table=evidence.values), 1),
        ),
        *_defect(fit, evidence),
        Block(
            "Convergence",
            "The trace should level off.",
            _picture(partial(plots.convergence, fit), 1),
        ),
    ]


def _approximation(fit: Fitted) -> list[Block]:
    if not ratios.applies(fit) or fit.method == "nuts":
        return []
    found, columns = ratios.of_some(fit), ("pareto_k", "efficiency", "doubtful")
    own = pd.DataFrame({c: found[f"subject_{c}"].to_series() for c in columns})
    rows = own.nsmallest(_MOST_ROWS, "efficiency").rename(index="subject {}".format)
    if "population_pareto_k" in found:
        common = pd.DataFrame({c: [found[f"population_{c}"].item()] for c in columns})
        rows = pd.concat([common.set_axis(["population"]), rows])
    rows["doubtful"] = rows["doubtful"].map({True: "yes", False: "no"})
    guide = (
        "Importance ratios of the model's density to the fit's Gaussian. Where Pareto's k is over "
        f"{ratios.most_k(found.sizes['draw']):.2g} and the efficiency under a half, the posterior "
        "has another shape, and its intervals "
        f"are rough; megpode validate shows how rough. That holds for {own['doubtful'].sum()} of "
        f"the {len(own)} subjects that were tried, of whom the least efficient are listed."
    )
    return [Block("The Gaussian approximation", guide, table=_table(rows.reset_index(names="")))]


def _forest(fit: Fitted) -> list[Block]:
    window = np.quantile(np.append(fit.data.observations.time, fit.data.doses.time), [0, 1])
    table = covariate_effects(fit, exposure=window if fit.data.routes and np.ptp(window) else None)
    if not len(table):
        return []
    guide = (
        "The typical subject at each covariate's 5th and 95th percentiles against its median, or "
        "at each level against the commonest. Any AUC is over the study, at the median dose."
    )
    return [
        Block("Effects of covariates", guide, _picture(partial(plots.forest, fit, table=table), 1))
    ]


def _bootstrap(fit: Fitted, replicates: pd.DataFrame) -> Block:
    estimates = parameter_table(fit)[["estimate", "se"]].dropna()
    if "converged" not in replicates or not estimates.index.isin(replicates.columns).all():
        raise DataError("bootstrap= is not of this fit: give what its bootstrap() returned.")
    kept = replicates.loc[replicates["converged"].astype(bool), estimates.index]
    ends = kept.quantile([0.5, 0.025, 0.975]).T.set_axis(["median", "lower", "upper"], axis=1)
    guide = (
        f"The median, 95% range and sd of the {len(kept)} replicates that converged, of "
        f"{len(replicates)}. They should agree with the estimate and its standard error."
    )
    table = estimates.join(ends).assign(sd=kept.std()).reset_index()
    return Block("Bootstrap", guide, table=_table(table))


def _search(steps: pd.DataFrame) -> Block:
    guide = "Each test of adding or dropping a covariate, by the change in the objective function."
    return Block("Covariate search", guide, table=_table(steps))


def _content(fit: Fitted, shown: list[str], analyses: list[Block]) -> dict[str, Any]:
    fit = replace(fit, tested=(tested := backtest_table(fit)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        evidence = gather_evidence(fit)
        sections = {
            "What was learned": [*_learned(fit, evidence), *_functions(fit)],
            "Covariates": [*_forest(fit), *_by_covariate(fit, evidence)],
            "Further analyses": analyses,
            "Uncertainty and variation": [*_uncertainty(fit), *_effects(fit, shown)],
            "Checks": [*_checks(fit, evidence), *_approximation(fit)],
        }
    raised = [str(each.message) for each in caught if each.category is FitWarning]
    found, told = findings(fit, evidence), list(dict.fromkeys([*fit.warnings, *raised]))
    return {
        "fit": fit,
        "headline": headline(fit, found, bool(told)),
        "findings": found,
        "warnings": told,
        "simulated": evidence.part.data.num_subjects,
        "data": _described(fit),
        "notes": (*remarks(fit), *identified(fit)),
        "equations": "\n".join(equations(fit.posterior.problem)),
        "estimates": {t: _table(x.rename_axis("").reset_index()) for t, x in tables(fit).items()},
        "backtest": _table(tested[tested["values"] > 0].reset_index()),
        "sections": {title: blocks for title, blocks in sections.items() if blocks},
        "version": __version__,
    }


def write_report(
    fit: Fitted,
    path: str | os.PathLike,
    *,
    keep: Names = None,
    bootstrap: pd.DataFrame | None = None,
    search: Any = None,
) -> None:
    """Write the verdict and warnings, the data as read, the parameters, and the figures.

    Of the columns that describe subjects, it shows those that the model uses, those read as
    covariates, and those named in `keep`, here or when the fit was saved. It also shows what
    `fit.bootstrap` returned, and a covariate `search` or its `steps`, if they are given.
    """
    import jinja2

    check_writable(path)
    source = (resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    with STATUS.waiting("writing the report"), models_unchanged():
        analyses = [] if search is None else [_search(getattr(search, "steps", search))]
        analyses += [] if bootstrap is None else [_bootstrap(fit, bootstrap)]
        content = _content(fit, shareable(fit.posterior.problem, keep), analyses)
    page = environment.from_string(source).render(content)
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
