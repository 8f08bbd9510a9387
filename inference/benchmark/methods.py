"""The methods that are compared, and the three settings among which each was tuned."""

from functools import partial

import megpode_ppl as mp

from .baselines import coda, gp_ode, me_node, saem
from .baselines.training import Pace
from .ours import Ours
from .tasks import Method

_NEURAL = {"coda": coda.train, "me_node": me_node.train, "gp_ode": gp_ode.train}
_PACES = {"published": Pace(), "decaying": Pace(1.0, True), "fast": Pace(5.0, True)}
TUNING: dict[str, Method] = {
    f"{name}/{label}": partial(train, pace=pace)
    for label, pace in _PACES.items()
    for name, train in _NEURAL.items()
} | {
    f"mean_field/{share}": Ours(method=mp.MeanField(damping=share, iterations=30))
    for share in (0.25, 0.5, 1.0)
}
TUNING_SYSTEMS = ("vdp", "sir")

OURS: dict[str, Method] = {
    "joint": Ours(),
    "mean_field": Ours(method="mean_field"),
    "shared_only": Ours(method="mean_field", local=None),
    "local_only": Ours(method="mean_field", shared=None),
}
METHODS: dict[str, Method] = {
    **OURS,
    "coda": TUNING["coda/decaying"],
    "me_node": TUNING["me_node/decaying"],
    "gp_ode": TUNING["gp_ode/decaying"],
    "saem": saem.train,
}
