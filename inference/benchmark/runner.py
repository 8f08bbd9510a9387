"""Fit one case, and score it on each of its tasks."""

from dataclasses import asdict

import megpode_ppl as mp

from .clock import cpu_clock
from .metrics import score
from .store import Result
from .tasks import Case, Method, Trained, new_subjects, training_study


def run_case(method: Method, case: Case) -> tuple[Result, Trained | None]:
    """A fit that gives up is a result too, and ranks last. Any other error stops the run."""
    study, result, trained = training_study(case), Result({}, [], []), None
    try:
        with cpu_clock() as spent:
            trained = method(study, case)
            forecast = trained.predict(study.times)
        result.curve.extend(trained.curve)
        result.notes.extend(trained.notes)
        scores = score(forecast, study, trained.predict_population(study.times))
        result.scores[case.design] = scores._asdict() | asdict(spent)
        if "new" in case.tasks:
            others = new_subjects(case)
            with cpu_clock() as spent:
                forecast = trained.predict_new(others)
            result.scores["new"] = score(forecast, others, None)._asdict() | asdict(spent)
    except mp.FitError as error:
        result.notes.extend(["failed", str(error)])
    return result, trained
