"""The default model's options as JSON. Only classes on a fixed list are rebuilt from a file."""

from dataclasses import fields
from typing import Any

import jax
import numpy as np

from ..auto.default import thawed
from .keys import CLASSES, PRIORS

_NAMES = {kind: name for name, kind in CLASSES.items()}


class NotPlain(Exception):
    """The value holds code, so it cannot be saved."""


def encode(value: Any) -> Any:
    value = thawed(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [encode(each) for each in value]
    if isinstance(value, dict):
        return {"class": "dict", "arguments": {key: encode(each) for key, each in value.items()}}
    if type(value) not in _NAMES:
        raise NotPlain
    own = type(value) not in PRIORS
    names = (
        [each.name for each in fields(value) if each.init] if own else type(value).arg_constraints
    )
    return {
        "class": _NAMES[type(value)],
        "arguments": {n: encode(getattr(value, n)) for n in names},
    }


def decode(value: Any, *, numeric: bool = False) -> Any:
    if isinstance(value, list):
        return np.array(value, float) if numeric else tuple(decode(each) for each in value)
    if not isinstance(value, dict):
        return value
    kind = dict if value["class"] == "dict" else CLASSES[value["class"]]
    return kind(
        **{k: decode(each, numeric=kind in PRIORS) for k, each in value["arguments"].items()}
    )
