"""All the tables as Markdown, and all the figures as files."""

import re
from pathlib import Path

import pandas as pd

from . import figures, tables
from .methods import METHODS


def markdown(table: pd.DataFrame) -> str:
    """A label in the first column is written once for each run of rows that share it."""
    if table.empty:
        return "Not run."
    table = table.reset_index()
    first = table.columns[0]
    table[first] = table[first].mask(table[first] == table[first].shift(), "")
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def renew(page: str, texts: dict[str, str]) -> str:
    """Replace whatever lies between `<!-- name -->` and `<!-- end -->` by the text of that name."""
    marked = re.compile(rf"<!-- ({'|'.join(texts)}) -->\n.*?<!-- end -->", re.DOTALL)
    return marked.sub(lambda at: f"<!-- {at[1]} -->\n\n{texts[at[1]]}\n\n<!-- end -->", page)


def write_report(results: tables.Results, folder: Path, page: Path | None = None) -> str:
    frame, found = tables.comparison(results), {}
    folder.mkdir(parents=True, exist_ok=True)
    if len(frame):
        found = {
            "counts": tables.count_table(results),
            "ranks": tables.rank_table(frame, tables.RANKED),
            "ranks, all methods": tables.rank_table(frame, list(METHODS)),
            "scores": tables.score_table(frame),
        } | {f"{metric} by system": tables.system_table(frame, metric) for metric in tables.METRICS}
        figures.draw_curves(results, folder / "benchmark-curves.png")
        figures.draw_scores(frame, folder / "benchmark-scores.png")
    ablations = tables.ablation_scores(results)
    if len(ablations):
        figures.draw_ablations(ablations, folder / "benchmark-ablations.png")
    found["ablations"] = tables.ablation_table(ablations)
    texts = {name: markdown(table) for name, table in found.items()}
    if page:
        page.write_text(renew(page.read_text(), texts))
    return "\n\n".join(f"## {name}\n\n{text}" for name, text in texts.items())
