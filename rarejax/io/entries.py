"""What files and arguments say of each component, and how several such statements combine."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.dist import Distribution
from rarejax.io.place import Place
from rarejax.system.open_psa_formulas.expression import Expression, walk
from rarejax.system.restored import Restored

ProbabilityOrLaw = float | Distribution | Restored


class Quantity(NamedTuple):
    """How a table gives the rate λ of an exponential law: as `factor` · λ^`power`."""

    heading: str
    power: int
    """1 for a rate, and -1 for a mean time."""
    factor: float


class Entry(NamedTuple):
    """What one row says of one component. A heading or a note says nothing."""

    failure: ProbabilityOrLaw | None
    """The probability of failure, or the law of the lifetime."""
    repair: ProbabilityOrLaw | None
    """The law of the time to repair."""
    place: Place
    uncertainty: Expression | None = None
    """The deviate of the probability, or of an exponential lifetime's rate."""
    failure_quantity: Quantity | None = None
    repair_quantity: Quantity | None = None
    label: str = ""
    """The component's description."""
    tests: Mapping[str, float] | None = None
    """What the row says of proof tests, as arguments of `ProofTested`."""

    @property
    def has_data(self) -> bool:
        return self.failure is not None or self.repair is not None or bool(self.tests)


Entries = dict[Any, Entry]
"""By name, which is text, or for an edge may be the pair of its ends."""


def merged(named_entries: Iterable[tuple[Hashable, Entry]]) -> Entries:
    """Entries of equal rank, by name. A component may be listed twice if the two agree."""
    entries: Entries = {}
    for name, entry in named_entries:
        first = entries.setdefault(name, entry)
        if first is entry:
            continue
        if _conflict(first, entry):
            raise entry.place.error(
                f"{name!r} is listed twice with different data. It was first at {first.place}."
            )
        entries[name] = _completed(first, entry)
    return entries


def overridden(entries: Entries, overrides: Entries) -> Entries:
    """`entries`, with whatever `overrides` state in place of their own data."""
    result = dict(entries)
    for name, override in overrides.items():
        result[name] = _completed(override, entries.get(name, override))
    return result


def failure_data(entries: Mapping[Any, Entry]) -> dict[Any, ProbabilityOrLaw]:
    """The probability or lifetime of each component that has one."""
    return {name: entry.failure for name, entry in entries.items() if entry.failure is not None}


def _completed(entry: Entry, fallback: Entry) -> Entry:
    """`entry`, with what it lacks taken from `fallback`."""
    of_failure = fallback if entry.failure is None else entry
    of_repair = fallback if entry.repair is None else entry
    return Entry(
        failure=of_failure.failure,
        repair=of_repair.repair,
        place=entry.place,
        uncertainty=of_failure.uncertainty,
        failure_quantity=of_failure.failure_quantity,
        repair_quantity=of_repair.repair_quantity,
        label=entry.label or fallback.label,
        tests={**(fallback.tests or {}), **(entry.tests or {})} or None,
    )


def _conflict(a: Entry, b: Entry) -> bool:
    both_fail = a.failure is not None and b.failure is not None
    if both_fail and _written(a.uncertainty) != _written(b.uncertainty):
        return True
    if a.tests and b.tests and any(b.tests.get(name, x) != x for name, x in a.tests.items()):
        return True
    return _disagree(a.failure, b.failure) or _disagree(a.repair, b.repair)


def _written(deviate: Expression | None) -> list[tuple[str, Any]]:
    """A deviate in a form that compares by content."""
    return [] if deviate is None else [(node.op, node.value) for node in walk([deviate])]


def _disagree(a: ProbabilityOrLaw | None, b: ProbabilityOrLaw | None) -> bool:
    if a is None or b is None:
        return False
    return type(a) is not type(b) or not np.array_equal(jax.tree.leaves(a), jax.tree.leaves(b))
