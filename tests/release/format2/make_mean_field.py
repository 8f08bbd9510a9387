"""How the fit by the paper's algorithm was made: run this with `tests/` on the path."""

from release.format2.make_backbones import write
from truths import Decay

import megpode_ppl as mp

METHOD = mp.MeanField("inflated", damping=0.8, iterations=25)


def mean_field():
    return mp.read_data(Decay().table), mp.DefaultModel(basis=mp.Inducing(8, 4))


if __name__ == "__main__":
    write(mean_field, method=METHOD)
