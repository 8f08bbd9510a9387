"""Which of the usual laws a learned function of one argument follows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from .selection import PRICE, whitener

_POWERS = np.round(np.arange(-2, 4.01, 0.05), 2)


class Law(NamedTuple):
    """A multiple of a shape in `u`, with a level `K` and a power `n`; perhaps on a `baseline`."""

    name: str
    text: str
    shape: Callable[[NDArray, NDArray, NDArray], NDArray]
    baseline: bool = False

    @property
    def constants(self) -> tuple[str, ...]:
        return tuple(name for name in "Kn" if f"{{{name}}}" in self.text)


_FLOWS = (
    Law("linear", "{u}", lambda u, k, n: u),
    Law("Michaelis-Menten", "{u} / ({K} + {u})", lambda u, k, n: u / (k + u)),
    Law("Hill", "{u}**{n} / ({K}**{n} + {u}**{n})", lambda u, k, n: u**n / (k**n + u**n)),
)
# A function may be a flow itself, a response on a baseline, or a flow's rate for each unit of u.
LAWS = (
    *_FLOWS,
    Law("power", "{u}**{n}", lambda u, k, n: u**n),
    Law("logistic", "{u} * (1 - {u} / {K})", lambda u, k, n: u * (1 - u / k)),
    Law("Gompertz", "{u} * log({K} / {u})", lambda u, k, n: u * np.log(k / u)),
    *(law._replace(baseline=True) for law in _FLOWS),
    Law("linear", "1", lambda u, k, n: 1 + 0 * u),
    Law("Michaelis-Menten", "1 / ({K} + {u})", lambda u, k, n: 1 / (k + u)),
    Law(
        "Hill",
        "{u}**({n} - 1) / ({K}**{n} + {u}**{n})",
        lambda u, k, n: u ** (n - 1) / (k**n + u**n),
    ),
    Law("logistic", "(1 - {u} / {K})", lambda u, k, n: 1 - u / k),
    Law("Gompertz", "log({K} / {u})", lambda u, k, n: np.log(k / u)),
)


# Those of a factor on a flow, which stay positive at any level.
FACTORS = (
    Law("constant", "1", lambda u, k, n: 1 + 0 * u),
    Law("Michaelis-Menten", "1 / ({K} + {u})", lambda u, k, n: 1 / (k + u)),
    Law("power", "({K} + {u})**{n}", lambda u, k, n: (k + u) ** n),
)


class Match(NamedTuple):
    """A law's best numbers for the mean, and then for each draw; and what it leaves out."""

    law: Law
    numbers: dict[str, NDArray]
    misfit: float
    unexplained: float

    @property
    def score(self) -> float:
        """A falling line is a logistic rate too, so a baseline costs a little more."""
        return -self.misfit / 2 - PRICE * (len(self.law.constants) + 1.5 * self.law.baseline)


def _match(law: Law, points: NDArray, values: NDArray, white: NDArray) -> Match:
    """By a search on a grid of the constants. Row 0 of `values` is the mean."""
    levels = np.geomspace(
        points.min() / 3, points.max() * 10, 301 if "n" not in law.constants else 61
    )
    powers = _POWERS[_POWERS >= 0.3] if law.name == "Hill" else _POWERS
    axes = (levels if "K" in law.constants else [1.0], powers if "n" in law.constants else [1.0])
    k, n = (axis.reshape(-1, 1) for axis in np.meshgrid(*axes))
    shape = law.shape(points, k, n) + 0 * k
    design = np.stack([shape, 1 + 0 * shape][: 1 + law.baseline], -1)
    basis, triangle = np.linalg.qr(white @ design)
    target = white @ values.T
    explained = basis.mT @ target
    best, draws = (explained**2).sum(1).argmax(0), np.arange(len(values))
    scales = (np.linalg.pinv(triangle[best]) @ explained[best, :, draws, None])[..., 0]
    numbers = dict(zip(("scale", "baseline"), scales.T, strict=False))
    numbers |= {name: {"K": k, "n": n}[name][best, 0] for name in law.constants}
    error = design[best[0]] @ scales[0] - values[0]
    share = np.linalg.norm(error) / np.linalg.norm(values[0])
    return Match(law, numbers, float(((white @ error) ** 2).sum()), float(share))


def best_law(
    points: Float[NDArray, "point"], draws: Float[NDArray, "draw point"], laws: Sequence[Law] = LAWS
) -> tuple[Match, float]:
    """At positive points; with the probability of that law, in any of its forms."""
    values, white = np.vstack([draws.mean(0), draws]), whitener(draws)
    matches = [_match(law, points, values, white) for law in laws]
    weights = special.softmax([match.score for match in matches])
    best = matches[weights.argmax()]
    return best, float(weights @ [match.law.name == best.law.name for match in matches])
