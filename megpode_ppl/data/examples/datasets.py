"""Studies that ship with the package. `bundled/CREDITS.txt` gives their sources."""

from importlib import resources

from ..population import PopulationData
from ..reader import read_data


def theophylline() -> PopulationData:
    """Serum theophylline (`conc`, mg/L) in 12 subjects, for a day after one oral dose (mg).

    The attribute `Wt` is body weight in kg. The study is Robert Upton's, as published by
    Boeckmann, Sheiner and Beal (1994) and distributed with R as `Theoph`.
    """
    with resources.as_file(resources.files(__package__) / "bundled" / "theophylline.csv") as path:
        return read_data(path)
