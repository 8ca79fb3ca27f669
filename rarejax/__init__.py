"""Rare-event probabilities and reliability on JAX, with error bars that hold and derivatives.

Names are imported on first use, so that the command line starts without JAX.
"""

import importlib
from typing import Any

from rarejax._version import __version__ as __version__

_PACKAGES = ("degradation", "dist", "lifetime", "limit_state", "plot", "repairable", "system")
_NAMES = {
    "core.errors": ("ModelError",),
    "core.estimate": ("Estimate",),
    "core.status": ("Status",),
    "degradation.model": ("Degradation",),
    "driver.importance": ("importance",),
    "driver.parameters": ("stack", "sweep"),
    "driver.results": ("load", "merge", "save"),
    "driver.run": ("estimate",),
    "driver.sensitivity": ("sensitivity",),
    "driver.uncertainty": ("uncertainty",),
    "io.open_psa.writer": ("write",),
    "io.read": ("read",),
    "limit_state.model": ("LimitState",),
    "structure.logic": ("all_of", "any_of", "at_least", "k_of_n", "not_", "parallel", "series", "xor"),
    "structure.structure": ("Structure",),
    "system.model": ("System",),
    "repairable.model": ("Repairable",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted([*_PACKAGES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"rarejax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rarejax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"rarejax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
