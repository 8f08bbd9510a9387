"""Summaries of the stored results, each a table of text."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from .ablations import ABLATIONS, settings
from .methods import METHODS
from .store import Result, as_frame
from .tasks import DESIGNS, PAPER_SYSTEMS, SYSTEMS, Case

METRICS = {
    "population_rmse": "Population RMSE",
    "rmse": "RMSE",
    "nlpd": "NLPD",
    "crps": "CRPS",
    "coverage_error": "Coverage error",
}
TASKS = {"forecast": "Forecast", "gap": "Gap", "new": "New subjects"}
# The paper's six, of which its MEGPODE is our `mean_field`, and their mean ranks in its table.
RANKED = ("mean_field", "shared_only", "local_only", "coda", "me_node", "gp_ode")
_PUBLISHED = {
    ("forecast", "population_rmse"): (1.57, 3.43, 3.71, 4.29, 3.29, 4.71),
    ("forecast", "rmse"): (2.86, 4.14, 3.57, 3.71, 3.00, 3.71),
    ("forecast", "nlpd"): (3.43, 4.29, 3.86, 4.43, 2.29, 2.71),
    ("forecast", "crps"): (2.86, 4.14, 3.71, 3.29, 3.00, 4.00),
    ("forecast", "coverage_error"): (3.57, 4.14, 4.00, 3.14, 2.86, 3.29),
    ("gap", "population_rmse"): (1.14, 2.43, 3.43, 5.29, 3.00, 5.71),
    ("gap", "rmse"): (1.29, 2.00, 3.57, 3.43, 4.71, 6.00),
    ("gap", "nlpd"): (2.86, 3.14, 4.00, 4.14, 2.57, 4.29),
    ("gap", "crps"): (1.29, 2.14, 3.86, 3.29, 4.43, 6.00),
    ("gap", "coverage_error"): (3.29, 3.57, 3.86, 4.29, 1.57, 4.43),
}

Results = dict[Case, Result]


def comparison(results: Results) -> pd.DataFrame:
    """The eight methods on the paper's systems and design. A score that failed is infinite."""
    frame = _scored(results)
    usual = (frame["samples"] == Case.samples) & (frame["observed"] == Case.observed)
    frame = frame[usual & frame["method"].isin(METHODS) & frame["system"].isin(PAPER_SYSTEMS)]
    size = frame["subjects"] * frame["effort"]
    return frame[size == size.max()]  # smoke tests never mix with full runs


def _scored(results: Results) -> pd.DataFrame:
    frame = as_frame(results)
    for metric in METRICS:
        frame[metric] = frame[metric].fillna(np.inf)
    return frame


def _rows() -> list[tuple[str, str]]:
    return [row for row in product(TASKS, METRICS) if row != ("new", "population_rmse")]


def _present(frame: pd.DataFrame, methods: Sequence[str] = tuple(METHODS)) -> list[str]:
    return [method for method in methods if method in set(frame["method"])]


def _comparable(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave a method out of a task until it has been run on as many systems as the others."""
    own = frame.groupby(["task", "method"])["system"].transform("nunique")
    return frame[own == own.groupby(frame["task"]).transform("max")]


def mean_ranks(frame: pd.DataFrame, summary: str = "mean") -> pd.DataFrame:
    """By (task, metric) and method: average over seeds, rank in each system, summarise the ranks.

    Only the studies that all of a task's methods have fitted count.
    """
    frame, study = _comparable(frame), ["task", "system", "seed"]
    fitted, rivals = (frame.groupby(by)["method"].transform("nunique") for by in (study, "task"))
    means = frame[fitted == rivals].groupby(["task", "system", "method"])[list(METRICS)].mean()
    ranks = means.groupby(["task", "system"]).rank().groupby(["task", "method"]).agg(summary)
    ranks = ranks.fillna(0.0).rename_axis(columns="metric").stack().unstack("method")
    return ranks.loc[[row for row in _rows() if row in ranks.index]]


def _number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if abs(value) < 1000 else f"{value:.0e}"


def _marked(row: pd.Series, digits: int) -> pd.Series:
    """The row as text, with its lowest entry in bold."""
    text = row.map(lambda value: "" if np.isnan(value) else _number(value, digits))
    return text.mask(np.isclose(row, row.min()), "**" + text + "**")


def _labelled(rows: dict[tuple[str, str], pd.Series], names: Sequence[str]) -> pd.DataFrame:
    if not rows:
        return pd.DataFrame()
    labels = [(TASKS[task], METRICS.get(other, other)) for task, other in rows]
    return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(labels, names=names))


def rank_table(frame: pd.DataFrame, methods: Sequence[str]) -> pd.DataFrame:
    """Mean ranks with their sd over systems. For the paper's six methods, its own in brackets."""
    if len(_present(frame, methods)) < 2:
        return pd.DataFrame()
    frame, rows = frame[frame["method"].isin(methods)], {}
    means, sds = (mean_ranks(frame, how).reindex(columns=methods) for how in ("mean", "std"))
    for key, ranks in means.dropna(thresh=2).iterrows():
        text = _marked(ranks, 1) + sds.loc[key].map(" ± {:.1f}".format)
        rows[key] = text.where(ranks.notna(), "not run")
        if tuple(methods) == RANKED and key in _PUBLISHED:
            rows[key] += [f" ({rank:.1f})" for rank in _PUBLISHED[key]]
    return _labelled(rows, ["Task", "Metric"])


def _by_seed(frame: pd.DataFrame) -> pd.DataFrame:
    """Medians over the systems, which one runaway forecast cannot set, of seeds run on them all."""
    seeds = _comparable(frame).groupby(["task", "method", "seed"])
    medians, sizes = seeds[[*METRICS, "coverage", "seconds"]].median(), seeds.size()
    medians["seconds"] = medians["seconds"].where(seeds["seconds"].count() == sizes)
    return medians[sizes == sizes.groupby("task").transform("max")]


def _range(values: pd.Series) -> str:
    return f"{values.min():.3f} to {values.max():.3f}" if len(values) > 1 else ""


def score_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Each metric in the median system, averaged over seeds."""
    scores, rows, methods = _by_seed(frame), {}, _present(frame)
    for task, metric in _rows():
        if task in scores.index.unique("task"):
            by_method = scores.loc[task].groupby("method")
            means = by_method.mean().reindex(methods)
            rows[task, metric] = _marked(means[metric], 3)
            if metric == "rmse":
                rows[task, "its range over seeds"] = by_method[metric].agg(_range)
            if metric == "coverage_error":
                rows[task, "Coverage"] = means["coverage"].dropna().map(_number)
                rows[task, "CPU seconds"] = means["seconds"].dropna().map("{:.1f}".format)
    return _labelled(rows, ["Task", "Metric"]).fillna("")


def system_table(frame: pd.DataFrame, metric: str) -> pd.DataFrame:
    means = frame.groupby(["task", "system", "method"])[metric].mean().unstack()[_present(frame)]
    tasks = [task for task in TASKS if (task, metric) in _rows()]
    keys = [key for key in product(tasks, PAPER_SYSTEMS) if key in means.index]
    return _labelled({key: _marked(means.loc[key], 3) for key in keys}, ["Task", "System"])


def _span(counts: pd.Series) -> str:
    return " to ".join(map(str, sorted({counts.min(), counts.max()})))


def count_table(results: Results) -> pd.DataFrame:
    """How much was run, how the searches ended, and what compiling cost."""
    frame, rows = comparison(results).query("task != 'new'"), {}
    for method in _present(frame):
        own = frame[frame["method"] == method]
        seeds = own.groupby(["design", "system"]).size()
        seeds = seeds.reindex(product(DESIGNS, PAPER_SYSTEMS), fill_value=0)
        endings = own["ending"].value_counts()
        rows[method] = {
            **{f"Seeds, {design}": _span(seeds[design]) for design in DESIGNS},
            "Fits": str(len(own)),
            "Endings": ", ".join(f"{count} {ending}" for ending, count in endings.items()),
            "Most CPU seconds compiling": f"{own['compile_seconds'].max():.0f}",
        }
    return pd.DataFrame(rows).T.rename_axis("Method")


def ablation_scores(results: Results) -> pd.DataFrame:
    """Means over the seeds that all of an ablation's settings share, wherever it has been run."""
    rows, done = [], set()
    seeds = sorted({case.seed for case in results})
    sizes = sorted({(case.subjects, case.effort) for case in results})
    for name, method, system, design, (subjects, effort) in product(
        ABLATIONS, METHODS, SYSTEMS, DESIGNS, sizes
    ):
        bases = [Case(method, system, design, s, subjects, effort=effort) for s in seeds]
        runs = [settings(name, base) for base in bases]
        runs = [run for run in runs if all(case in results for case in run.values())]
        if not runs or (key := tuple(runs[0].values())) in done:
            continue
        done.add(key)
        for label, case in runs[0].items():
            frame = _scored({run[label]: results[run[label]] for run in runs})
            means = frame.groupby("task")[[*METRICS, "coverage"]].mean()
            title = f"{name} ({key[0].method}, {case.system}, {design})"
            rows.append(
                {"Ablation": title, "Setting": label, **means.loc[design], "seeds": len(runs)}
                | {"new_rmse": means["rmse"].get("new", np.nan)}
            )
    return pd.DataFrame(rows)


def ablation_table(scores: pd.DataFrame) -> pd.DataFrame:
    if scores.empty:
        return scores
    scores = scores.set_index(["Ablation", "Setting"])
    names = {name: METRICS[name] for name in ("population_rmse", "rmse", "nlpd")}
    names |= {"coverage": "Coverage", "new_rmse": "New subjects' RMSE"}
    table = scores[list(names)].map(_number, na_action="ignore").fillna("")
    return table.rename(columns=names).assign(Seeds=scores["seeds"].astype(str))
