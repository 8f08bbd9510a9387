"""One table of scores, which gains rows as fits finish, so that a run can stop and resume."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .metrics import Scores
from .tasks import FIRST_SEED, Case

RESULTS = Path(__file__).parent / "scores.csv"
_COLUMNS = (*Scores._fields, "seconds", "compile_seconds")


class Result(NamedTuple):
    """`scores` are by task and metric. A task missing from them failed.

    The first of the `notes` says how the search ended.
    """

    scores: dict[str, dict[str, float]]
    curve: list[tuple[int, float]]
    notes: list[str]


@dataclass(frozen=True)
class Store:
    """Only the first seed's training curves are kept, at every other point."""

    path: Path = RESULTS

    def __contains__(self, case: Case) -> bool:
        return case in self.load()

    def save(self, case: Case, result: Result) -> None:
        points = result.curve[::2] if case.seed == FIRST_SEED else []
        rows = as_frame({case: result}).assign(curve="")
        rows.loc[0, "curve"] = " ".join(f"{count}:{loss:.3g}" for count, loss in points)
        text = rows.to_csv(index=False, header=not self.path.exists(), float_format="%.4g")
        with self.path.open("a") as file:
            file.write(text)

    def load(self) -> dict[Case, Result]:
        results: dict[Case, Result] = {}
        table = pd.read_csv(self.path) if self.path.exists() else pd.DataFrame()
        for row in table.to_dict("records"):
            points = row["curve"].split() if isinstance(row["curve"], str) else []
            curve = [tuple(map(float, point.split(":"))) for point in points]
            case = Case(*(row[each.name] for each in fields(Case)))
            result = results.setdefault(case, Result({}, curve, [row["ending"]]))
            result.scores[row["task"]] = {name: row[name] for name in _COLUMNS}
        return results


def as_frame(results: dict[Case, Result]) -> pd.DataFrame:
    """A row for each fit and task. A task that failed has a row with no scores."""
    return pd.DataFrame(
        {**asdict(case), "task": task, "ending": result.notes[0]}
        | dict.fromkeys(_COLUMNS, np.nan)
        | result.scores.get(task, {})
        for case, result in results.items()
        for task in case.tasks
    )
