"""One change at a time: to the model, to the study's design, or to what the method is told."""

from dataclasses import dataclass, replace
from typing import Any

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp

from .equations import EQUATIONS
from .ours import Ours
from .tasks import Case, Method


@dataclass(frozen=True)
class Declared:
    """The default model written out, so that one of its settings can be held at a value.

    `amplitude` is that of the local kernels: the smaller, the more subjects shrink together.
    """

    scale: float | None = None
    noise: float | None = None
    steps: int | None = None
    amplitude: float | None = None
    shared: int | None = None
    local: int | None = None

    def __call__(self, data: mp.PopulationData) -> None:
        local: dict[str, Any] = {}
        if self.amplitude is not None:
            held = mp.Polynomial(3, amplitude=self.amplitude) + mp.RBF(amplitude=self.amplitude)
            local = {"local": held, "rank": 0}
        field = mp.hierarchical_field(
            "f", data, basis=mp.Inducing(self.shared, self.local), **local
        )
        path = mp.iwp_trajectory("x", data, scale=self.scale, steps=self.steps)
        mp.observe("y", mp.collocation("ode", path, field, noise=self.noise), data)


@dataclass(frozen=True)
class SemiMechanistic:
    """The FitzHugh-Nagumo equations as the mean, and GPs for what they miss."""

    kernel: Any = "auto"

    def __call__(self, data: mp.PopulationData) -> None:
        rates, names, *_ = EQUATIONS["fhn"]
        field = mp.hierarchical_field(
            "f",
            data,
            shared=self.kernel,
            local=self.kernel,
            mean=lambda x, p: rates(x, *(p[name] for name in names)),
            params={name: numpyro.sample(name, dist.LogNormal(0, 1)) for name in names},
            basis="inducing" if self.kernel == "auto" else mp.Inducing(50, 50),
        )
        mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)


# Each ablation's field of `Declared`, and the values at which it is held.
_HELD = {
    "process_scale": ("scale", (0.01, 0.1, 1.0)),
    "collocation_noise": ("noise", (0.001, 0.01, 0.1)),
    "grid_size": ("steps", (8, 96)),
    "local_shrinkage": ("amplitude", (0.003, 0.03, 0.3)),
    "shared_basis": ("shared", (4, 64)),
    "local_basis": ("local", (4, 32)),
}
VARIANTS: dict[str, Method] = {
    "declared": Ours(Declared()),
    "fourier": Ours(basis="fourier"),
    "hilbert": Ours(basis="hilbert"),
    "with_covariates": Ours(covariates=True),
    "joint, shared only": Ours(local=None),
    "joint, local only": Ours(shared=None),
    "joint, semi-mechanistic": Ours(SemiMechanistic()),
    "mean_field, semi-mechanistic": Ours(SemiMechanistic(mp.RBF()), method="mean_field"),
} | {
    f"{setting}={value}": Ours(Declared(**{setting: value}))
    for setting, values in _HELD.values()
    for value in values
}

MISSPECIFIED = (
    "saem",
    "mean_field",
    "mean_field, semi-mechanistic",
    "joint",
    "joint, semi-mechanistic",
)
# By ablation and label, the fields of a `Case` that change. The first label is the reference.
ABLATIONS: dict[str, dict[str, dict[str, Any]]] = {
    name: {"default": {"method": "declared"}}
    | {f"{setting}={value}": {"method": f"{setting}={value}"} for value in values}
    for name, (setting, values) in _HELD.items()
} | {
    "hierarchy": {
        "both": {"method": "joint"},
        "shared only": {"method": "joint, shared only"},
        "local only": {"method": "joint, local only"},
    },
    "basis_kind": {
        "inducing": {"method": "joint"},
        "fourier": {"method": "fourier"},
        "hilbert": {"method": "hilbert"},
    },
    "subjects_against_samples": {
        f"{subjects} x {600 // subjects}": {"subjects": subjects, "samples": 600 // subjects}
        for subjects in (30, 10, 60, 120)
    },
    "observed_fraction": {f"{share:.0%}": {"observed": share} for share in (1.0, 0.75, 0.5, 0.25)},
    "covariates": {
        "without": {"method": "joint", "system": "lv_covariates"},
        "with": {"method": "with_covariates", "system": "lv_covariates"},
    },
    "misspecification": {
        method: {"method": method, "system": "fhn_misspecified"} for method in MISSPECIFIED
    },
}


def settings(ablation: str, base: Case) -> dict[str, Case]:
    return {label: replace(base, **changes) for label, changes in ABLATIONS[ablation].items()}
