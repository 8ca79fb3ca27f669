"""A light pytree dataclass, for the tallies that the driver makes and merges for every block."""

import abc
import dataclasses
from typing import Any, dataclass_transform

import equinox as eqx
import jax


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Record(abc.ABC):  # noqa: B024  (its subclasses may be abstract)
    """It is used like an `equinox.Module`, and is ten times as quick to make and to read."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        jax.tree_util.register_dataclass(cls)

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    def __hash__(self) -> int:
        return hash(tuple(jax.tree.leaves(self)))

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)
