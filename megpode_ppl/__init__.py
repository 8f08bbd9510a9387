"""Mixed-effect ODEs with Gaussian-process vector fields, for NumPyro.

The names in `public.py` load on first use, so that reading a table never imports JAX, and the
command can catch Ctrl-C before it imports anything large.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from .garbage import seldom_collected
from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import diagnostics as diagnostics
    from .public import *


_OF_DATA = ("DataError", "PopulationData", "read_data", "simulate_study", "theophylline")


class _Package(ModuleType):
    @seldom_collected()
    def __getattr__(self, name: str) -> object:
        if name in _OF_DATA:
            return getattr(import_module(".data", __name__), name)
        if name != "fit" and name.isidentifier() and find_spec(f".{name}", __name__):
            return import_module(f".{name}", __name__)
        if name == "__all__" or (not name.startswith("_") and name in self._names()):
            return getattr(import_module(".public", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def _names(self) -> list[str]:
        return import_module(".public", __name__).__all__

    def __setattr__(self, name: str, value: object) -> None:
        # Importing `fit.py` would otherwise put that module in the place of the function.
        if not (name == "fit" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*self._names(), "__version__"]


sys.modules[__name__].__class__ = _Package
