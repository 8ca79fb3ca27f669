"""Checking the arguments of `Repairable`, and putting them in the form that it keeps."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rarejax.core.arrays import Array, is_concrete, namespace
from rarejax.core.errors import ModelError, listing
from rarejax.core.named import Named
from rarejax.core.validation import as_count, as_float, one_of, require
from rarejax.dist import Distribution
from rarejax.structure.components import Components, gather
from rarejax.structure.structure import Structure, analysis_of

STANDBY = ("hot", "warm", "cold")


def fails_on_host(structure: Structure, failed: np.ndarray) -> np.ndarray:
    """Whether the system is down, for booleans of shape `(components, states)`."""
    gates = analysis_of(structure).gates
    value = [np.zeros(failed.shape[1], bool), *failed]
    for k, args in gates.gates:
        value.append(np.sum([value[a >> 1] ^ bool(a & 1) for a in args], axis=0) >= k)
    return value[gates.top >> 1] ^ bool(gates.top & 1)


def check_structure(structure: Any) -> None:
    if not isinstance(structure, Structure):
        raise ModelError(
            "structure must be a Structure, such as rarejax.parallel('A', 'B'), not"
            f" {type(structure).__name__}. "
            "For a System use Repairable.from_system, and for counts of units"
            " Repairable.from_groups."
        )
    if not structure.names:
        raise ModelError("The structure has no components.")
    if (
        not structure.coherent
        and fails_on_host(structure, np.zeros((len(structure.names), 1), bool))[0]
    ):
        raise ModelError("The system is down when every component works. Check its NOT gates.")


def laws(structure: Structure, given: Any, what: str) -> Any:
    """One law with a parameter array over the types if that will do, and otherwise laws by name."""
    found = gather(structure, given, what)
    for members, law in zip(found._layout.members, found._groups, strict=True):
        if not isinstance(law, Distribution):
            raise ModelError(
                f"{what} must be laws from rarejax.dist, such as Exponential(1e-3), not numbers."
            )
        low, high = law.support
        if is_concrete((low, high)):
            bad = np.broadcast_to((np.asarray(low) < 0) | (np.asarray(high) <= 0), (len(members),))
            if bad.any():
                names = listing((structure.names[members[j]] for j in np.flatnonzero(bad)), 5)
                raise ModelError(
                    f"The {what} times of {names} must be positive."
                    " Use another law, or Truncated(law, low=0)."
                )
    by_name = isinstance(given, Mapping | Components) or len(found._groups) > 1
    return found if by_name else found._groups[0]


def groups(counts: Any, required: Any, standby: Any, dormancy: Any) -> tuple[Any, ...]:
    """The counts, the numbers required, the standby modes and the dormancy factors."""
    counts = tuple(as_count("Each count", n) for n in _items(counts))
    if not counts:
        raise ModelError("counts must list at least one type.")
    required = tuple(
        as_count("Each number required", r) for r in _for_each("required", required, len(counts))
    )
    for i, (n, r) in enumerate(zip(counts, required, strict=True)):
        if r > n:
            raise ModelError(f"Type {i} requires {r} units, but has only {n}.")
    modes = tuple(
        one_of("standby", mode, STANDBY) for mode in _for_each("standby", standby, len(counts))
    )
    if ("warm" in modes) != (dormancy is not None):
        raise ModelError(
            "standby='warm' and dormancy= go together."
            " The dormancy is the pace at which a spare ages, such as 0.1."
        )
    if dormancy is not None:
        dormancy = as_float("dormancy", dormancy)
        if dormancy.shape not in ((), (len(counts),)):
            raise ModelError(
                f"dormancy must be one number, or one for each of the {len(counts)} types."
            )
        require("dormancy", dormancy, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        dormancy = namespace(dormancy).broadcast_to(dormancy, (len(counts),)).copy()
    return counts, required, standby if isinstance(standby, str) else modes, dormancy


def _items(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") and is_concrete(value) else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _for_each(name: str, value: Any, size: int) -> list[Any]:
    items = _items(value)
    if len(items) not in (1, size):
        raise ModelError(f"There are {size} types, but {name} has {len(items)} entries.")
    return items * (size // len(items))


def priority(structure: Structure, given: Any) -> str | tuple[Any, ...] | None:
    if given is None or isinstance(given, str):
        return None if given is None else one_of("priority", given, ["critical"])
    names = tuple(_items(given))
    if len({analysis_of(structure).position(name) for name in names}) < len(names):
        raise ModelError(
            "priority names a type twice. List each at most once, the most urgent first."
        )
    return names


@functools.lru_cache(maxsize=64)
def ranks(structure: Structure, rule: Any) -> np.ndarray:
    """Each type's place under a fixed priority. Critical components are those in the smallest cut
    sets.
    """
    key = np.full(len(structure.names), np.inf)
    if rule == "critical":
        for members in reversed(structure.cut_sets(most=100_000)):
            key[[analysis_of(structure).position(name) for name in members]] = len(members)
    else:
        key[[analysis_of(structure).position(name) for name in rule]] = np.arange(len(rule))
    return np.argsort(np.argsort(key, kind="stable")).astype(np.int32)


def propagation(structure: Structure, counts: tuple[int, ...], given: Any) -> Named:
    if given is not None and not isinstance(given, Mapping):
        matrix = as_float("propagation", given)
        if matrix.shape != (len(counts),) * 2 or not is_concrete(matrix):
            raise ModelError(
                "propagation must be a mapping such as {(a, b):"
                " 0.1}, or a concrete matrix with a row and a "
                "column for each type."
            )
        given = {
            (structure.names[i], structure.names[j]): matrix[i, j] for i, j in np.argwhere(matrix)
        }
    chances: dict[Any, Array] = {}
    for pair, chance in (given or {}).items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ModelError(f"Each key of propagation must be a pair of types, not {pair!r}.")
        source, target = map(analysis_of(structure).position, pair)
        if source == target and counts[source] == 1:
            raise ModelError(
                f"{pair[0]!r} is a single unit, so its failure cannot propagate to itself."
            )
        chances[pair] = as_float(name := f"propagation[{pair!r}]", chance)
        if chances[pair].ndim:
            raise ModelError(f"{name} must be one number.")
        require(name, chances[pair], lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
    return Named(chances)
