"""The public interface, as data that can be compared between releases.

At a release, `python -m tests.interface.surface > tests/interface/released/COMMIT.json` pins it.
"""

import dataclasses
import enum
import functools
import importlib
import inspect
import json

import jax

import rarejax as rj
from rarejax.driver.storage.names import record_type
from tests.driver.records import RECORDS

PACKAGES = (
    "system",
    "event_tree",
    "safety",
    "lifetime",
    "repairable",
    "degradation",
    "limit_state",
    "dynamic",
    "process",
    "dist",
    "plot",
)
# Stored, but held only in attributes that begin with an underscore.
_INTERNAL_RECORDS = (
    "core.",
    "degradation.Durations",
    "degradation._Weighted",
    "event_tree.SumOfTerms",
    "lifetime.Quantiles",
    "lifetime.Telescope",
    "repairable.Guarded",
)


def public_objects():
    """Every public function and class, by its name under `rarejax`."""
    found = {name: getattr(rj, name) for name in rj.__all__ if name not in PACKAGES}
    for package in PACKAGES:
        module = importlib.import_module(f"rarejax.{package}")
        found |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return found


@functools.cache
def returned_classes():
    """Classes that users meet only as results or as attributes of a model."""
    key = jax.random.key(0)
    plant = rj.System(rj.parallel("a", "b"), [0.1, 0.2])
    beam = rj.LimitState(lambda x: 3 - x[0], [rj.dist.Normal(0, 1)])
    vague = {"a": rj.dist.Uniform(0.1, 0.2)}
    results = {
        "System.components": plant.components,
        "LimitState.inputs": beam.inputs,
        "importance()": rj.importance(key, plant),
        "sensitivity()": rj.sensitivity(key, plant),
        "uncertainty()": rj.uncertainty(key, plant, vague),
    }
    classes = {name: type(result) for name, result in results.items()}
    details = [name for name in RECORDS if not name.startswith(_INTERNAL_RECORDS)]
    return classes | {f"stored {name}": record_type(name) for name in details}


def parameters(function):
    """`[name, kind, default]` for each. A default that is not plain data is only noted as there."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "..."

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name != "self"]


def members(kind):
    """The public attributes of a class, with the parameters of those that are our methods."""
    if issubclass(kind, enum.Enum):
        values = {member.name: member.value for member in kind}
        return values | {name: None for name in vars(kind) if name.islower() and name[0] != "_"}
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {}
    for name in sorted({*dir(kind), *fields}):
        member = getattr(kind, name, None)
        is_ours = inspect.isroutine(member) and "rarejax" in str(getattr(member, "__module__", ""))
        if not name.startswith("_"):
            found[name] = parameters(member) if is_ours and callable(member) else None
    return found


def surface():
    """For each public name, its `parameters` if it is callable, and any `members`."""
    found = {}
    for name, thing in public_objects().items():
        if inspect.isclass(thing):
            found[name] = {"members": members(thing)}
            if not issubclass(thing, enum.Enum | Exception):
                found[name]["parameters"] = parameters(thing.__init__)
        else:
            found[name] = {"parameters": parameters(thing)}
            if hasattr(thing, "prepare"):
                found[f"{name}.prepare"] = {"parameters": parameters(thing.prepare)}
    return found | {name: {"members": members(kind)} for name, kind in returned_classes().items()}


if __name__ == "__main__":
    rows = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
