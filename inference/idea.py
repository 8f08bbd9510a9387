"""Draw the README's figure: a shared field, one subject's departure from it, and its forecast."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import megpode_ppl as mp
from megpode_ppl.diagnostics import plots

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "idea.png"


def main() -> None:
    study = mp.simulate_study("lv")
    fit = mp.fit(study.table)
    unusual = np.abs(study.truth - study.population).mean((1, 2)).argmax()
    subject, figure = fit.data.subjects[unusual], Figure(figsize=(12, 3.6), layout="constrained")
    shared, own, forecast = figure.subplots(1, 3)
    plots.field(fit, ax=shared)
    plots.departure(fit, subject, ax=own)
    plots.subjects(fit, [subject], np.linspace(0, study.times[-1], 150), ax=forecast)
    forecast.plot(study.times, study.truth[unusual], "k:")
    shared.set_title("The field that 30 subjects share")
    own.set_title("One subject's departure from it")
    forecast.set_title("Its forecast, with the truth dotted")
    figure.savefig(FIGURE, dpi=90)


if __name__ == "__main__":
    main()
