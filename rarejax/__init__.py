"""Rare-event probabilities and reliability on JAX, with error bars that hold and derivatives.

Names are imported on first use, so that the command line starts without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rarejax._version import __version__ as __version__

if TYPE_CHECKING:  # The same names, for editors and type checkers.
    from rarejax import degradation as degradation
    from rarejax import dist as dist
    from rarejax import dynamic as dynamic
    from rarejax import event_tree as event_tree
    from rarejax import lifetime as lifetime
    from rarejax import limit_state as limit_state
    from rarejax import plot as plot
    from rarejax import process as process
    from rarejax import repairable as repairable
    from rarejax import safety as safety
    from rarejax import system as system
    from rarejax.core.disk_cache import keep_compiled as keep_compiled
    from rarejax.core.errors import ModelError as ModelError
    from rarejax.core.estimate import Estimate as Estimate
    from rarejax.core.profile import device_profile as device_profile
    from rarejax.core.status import Status as Status
    from rarejax.degradation.model import Degradation as Degradation
    from rarejax.driver.common_cause import common_cause as common_cause
    from rarejax.driver.estimate import estimate as estimate
    from rarejax.driver.importance_measures import importance as importance
    from rarejax.driver.merging import merge as merge
    from rarejax.driver.sensitivity import sensitivity as sensitivity
    from rarejax.driver.stacks import stack as stack
    from rarejax.driver.stacks import sweep as sweep
    from rarejax.driver.storage.results import load as load
    from rarejax.driver.storage.results import save as save
    from rarejax.driver.uncertainty import uncertainty as uncertainty
    from rarejax.dynamic.event import BasicEvent as BasicEvent
    from rarejax.dynamic.gates import dependency as dependency
    from rarejax.dynamic.gates import in_sequence as in_sequence
    from rarejax.dynamic.gates import inspection as inspection
    from rarejax.dynamic.gates import mutually_exclusive as mutually_exclusive
    from rarejax.dynamic.gates import priority_and as priority_and
    from rarejax.dynamic.gates import priority_or as priority_or
    from rarejax.dynamic.gates import repair_unit as repair_unit
    from rarejax.dynamic.gates import spare as spare
    from rarejax.dynamic.model import DynamicTree as DynamicTree
    from rarejax.event_tree.model import EventTree as EventTree
    from rarejax.io.open_psa.writer import write as write
    from rarejax.io.read import read as read
    from rarejax.limit_state.model import LimitState as LimitState
    from rarejax.process.model import Process as Process
    from rarejax.repairable.model import Repairable as Repairable
    from rarejax.structure.combinators import all_of as all_of
    from rarejax.structure.combinators import any_of as any_of
    from rarejax.structure.combinators import at_least as at_least
    from rarejax.structure.combinators import k_of_n as k_of_n
    from rarejax.structure.combinators import not_ as not_
    from rarejax.structure.combinators import parallel as parallel
    from rarejax.structure.combinators import series as series
    from rarejax.structure.combinators import xor as xor
    from rarejax.structure.structure import Structure as Structure
    from rarejax.system.model import System as System
    from rarejax.system.restored import Monitored as Monitored
    from rarejax.system.restored import ProofTested as ProofTested

_PACKAGES = (
    "degradation",
    "dist",
    "dynamic",
    "event_tree",
    "lifetime",
    "limit_state",
    "plot",
    "process",
    "repairable",
    "safety",
    "system",
)
_NAMES = {
    "core.disk_cache": ("keep_compiled",),
    "core.errors": ("ModelError",),
    "core.estimate": ("Estimate",),
    "core.profile": ("device_profile",),
    "core.status": ("Status",),
    "degradation.model": ("Degradation",),
    "driver.common_cause": ("common_cause",),
    "driver.estimate": ("estimate",),
    "driver.importance_measures": ("importance",),
    "driver.stacks": ("stack", "sweep"),
    "driver.merging": ("merge",),
    "driver.storage.results": ("load", "save"),
    "driver.sensitivity": ("sensitivity",),
    "driver.uncertainty": ("uncertainty",),
    "dynamic.event": ("BasicEvent",),
    "dynamic.gates": (
        "dependency",
        "in_sequence",
        "inspection",
        "mutually_exclusive",
        "priority_and",
        "priority_or",
        "repair_unit",
        "spare",
    ),
    "dynamic.model": ("DynamicTree",),
    "event_tree.model": ("EventTree",),
    "io.open_psa.writer": ("write",),
    "io.read": ("read",),
    "limit_state.model": ("LimitState",),
    "process.model": ("Process",),
    "structure.combinators": (
        "all_of",
        "any_of",
        "at_least",
        "k_of_n",
        "not_",
        "parallel",
        "series",
        "xor",
    ),
    "structure.structure": ("Structure",),
    "system.model": ("System",),
    "system.restored": ("Monitored", "ProofTested"),
    "repairable.model": ("Repairable",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted({*_PACKAGES, *_HOMES} - {"plot"})  # So that `import *` works without Matplotlib.


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"rarejax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rarejax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"rarejax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plot"]
