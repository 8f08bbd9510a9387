"""One forecast from those of several models, with an interval that carries their disagreement."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from ..infer.engine.posterior import Posterior
from ..infer.fitted import Fitted
from .intervals import TAILS

_HALVINGS = 30


def _end(parts: xr.Dataset, weights: NDArray, name: str) -> NDArray:
    """Of the mixture, where each model's law is normal on either side of a point in its interval.

    It lies between the models' own ends, so it is positive if those are, and whole if those are.
    """
    lower, upper, ends = (parts[key].to_numpy() for key in ("lower", "upper", name))
    centre, tail = np.clip(parts["mean"].to_numpy(), lower, upper), TAILS[int(name == "upper")]
    low, high = ends.min(0), ends.max(0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        width = np.where(middle < centre, centre - lower, upper - centre) / special.ndtri(TAILS[1])
        with np.errstate(all="ignore"):
            below = np.tensordot(weights, special.ndtr((middle - centre) / (width + 1e-300)), 1)
        low, high = np.where(below < tail, middle, low), np.where(below < tail, high, middle)
    return np.where((ends % 1 == 0).all(0), np.round(low), low)


def mixture(results: list[xr.Dataset], weights: NDArray) -> xr.Dataset:
    parts = xr.concat(results, "model")
    share = xr.DataArray(weights, dims="model")
    found = (parts * share).sum("model", skipna=False)
    apart = (share * (parts["mean"] - found["mean"]) ** 2).sum("model", skipna=False)
    for name in {"sd", "pred_sd"} & set(parts):
        found[name] = np.sqrt((share * parts[name] ** 2).sum("model", skipna=False) + apart)
    for name in ("lower", "upper"):
        found[name] = found["mean"].dims, _end(parts, weights, name)
    doubts = (line for each in results for line in each.attrs.get("warnings", "").splitlines())
    text = "\n".join(dict.fromkeys(doubts))
    return (
        results[0].copy(data=dict(found.data_vars)).assign_attrs({"warnings": text} if text else {})
    )


def averaged(fit: Fitted, ask: Callable[[Posterior], xr.Dataset]) -> xr.Dataset:
    """What the fit and its alternatives answer, together."""
    if not fit.alternatives:
        return ask(fit.posterior)
    shares, alternatives = zip(*fit.alternatives, strict=True)
    answers = [ask(each.posterior) for each in (fit, *alternatives)]
    return mixture(answers, np.array([1 - sum(shares), *shares]))
