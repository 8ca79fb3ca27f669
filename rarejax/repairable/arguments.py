"""Checking the arguments of `Repairable`, and putting them in the form that it keeps."""

import functools
import itertools
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.arrays import is_concrete, namespace
from rarejax.core.errors import ModelError, listing
from rarejax.core.named import Named
from rarejax.core.types import AnyArray, ArrayLike, Bool, Float, Int
from rarejax.core.validation import as_count, as_float, one_of, require, require_positive
from rarejax.dist import Distribution
from rarejax.structure.components import Components, gather, groups_of
from rarejax.structure.names import by_position
from rarejax.structure.on_host import fails_on_host
from rarejax.structure.structure import Structure, analysis_of

STANDBY_MODES = ("hot", "warm", "cold")
Priority = str | tuple[Hashable, ...] | None
# The most cut sets that are listed to rank components by `priority="critical"`.
_MOST_CUT_SETS = 100_000


class Groups(NamedTuple):
    """The arguments of `Repairable.from_groups` that describe the redundancy of each type."""

    counts: tuple[int, ...]
    required: tuple[int, ...]
    standby: str | tuple[str, ...] = "hot"
    dormancy: Float[AnyArray, " types"] | None = None


def check_structure(structure: object) -> None:
    """Refuse anything but a structure that works when all of its components do."""
    if not isinstance(structure, Structure):
        raise ModelError(
            "structure must be a Structure, such as rarejax.parallel('A', 'B'), not"
            f" {type(structure).__name__}. For a System use Repairable.from_system, and for counts"
            " of units Repairable.from_groups."
        )
    if not structure.names:
        raise ModelError("The structure has no components.")
    none_failed = np.zeros((len(structure.names), 1), bool)
    if not structure.coherent and fails_on_host(structure, none_failed)[0]:
        raise ModelError("The system is down when every component works. Check its NOT gates.")


def as_lives(structure: Structure, given: Any, *, allows_demand: bool) -> Distribution | Components:
    """The lives, among which a structure's components may have probabilities instead."""
    components = gather(structure, given, "life")
    groups = groups_of(components)
    has_law = any(isinstance(group.data, Distribution) for group in groups)
    for positions, data in groups:
        if allows_demand and has_law and not isinstance(data, Distribution):
            for place, position in enumerate(positions):
                name = f"{structure.names[position]!r} fails on demand, so its probability"
                require(name, data[..., place], lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
        else:
            _check_law(data, [structure.names[i] for i in positions], "life")
    return _compact(components, given)


def fails_on_demand(
    structure: Structure, life: Distribution | Components
) -> Bool[np.ndarray, " types"]:
    on_demand = np.zeros(len(structure.names), bool)
    for positions, data in groups_of(life) if isinstance(life, Components) else ():
        on_demand[list(positions)] = not isinstance(data, Distribution)
    return on_demand


def as_repairs(
    structure: Structure, given: Any, on_demand: Bool[np.ndarray, " types"]
) -> Distribution | Components | None:
    """The laws of the types that are repaired, which are by name if those are not all."""
    if given is None:
        return None
    if isinstance(given, list | tuple) and any(law is None for law in given):
        given = dict(
            zip(structure.names, _for_each_type("repair", given, len(on_demand)), strict=True)
        )
    if on_demand.any() or _leaves_some_out(structure, given):
        given = _of_repaired(structure, given, on_demand)
        if not given:
            return None
        structure = Structure.from_cut_sets([name] for name in given)

    components = gather(structure, given, "repair")
    for positions, data in groups_of(components):
        _check_law(data, [structure.names[i] for i in positions], "repair")
    return _compact(components, given)


def _leaves_some_out(structure: Structure, given: Any) -> bool:
    if isinstance(given, Components):
        return len(given) < len(structure.names)
    return isinstance(given, Mapping) and any(law is None for law in given.values())


def _of_repaired(
    structure: Structure, given: Any, on_demand: Bool[np.ndarray, " types"]
) -> dict[Hashable, Any]:
    names = structure.names
    if not isinstance(given, Mapping):
        for_all = gather(structure, given, "repair")
        return {name: for_all[name] for name in itertools.compress(names, ~on_demand)}

    # Another model's repairs leave out the types that it does not repair.
    may_be_left_out = on_demand | isinstance(given, Components)
    listed = {analysis_of(structure).position(name) for name in given}
    left_out = [names[i] for i in np.flatnonzero(may_be_left_out) if i not in listed]
    laws = by_position(structure, {**dict.fromkeys(left_out), **given}, "repair")
    unused = [names[i] for i, law in laws.items() if on_demand[i] and law is not None]
    if unused:
        warnings.warn(
            f"The repair time of {listing(unused, 5)} is not used. A component that fails on demand"
            " is restored when the last other repair ends. To repair it by itself, give it a life.",
            stacklevel=5,
        )
    return {names[i]: law for i, law in laws.items() if law is not None and not on_demand[i]}


def _compact(components: Components, given: Any) -> Distribution | Components:
    """One law with parameter arrays over the types if that will do, and otherwise laws by name."""
    is_by_name = isinstance(given, Mapping) or len(groups_of(components)) > 1
    return components if is_by_name else groups_of(components)[0].data


def _check_law(law: Any, names: list[Hashable], activity: str) -> None:
    if not isinstance(law, Distribution):
        raise ModelError(
            f"{activity} must be laws from rarejax.dist, such as Exponential(1e-3), not numbers."
        )
    _check_positive_support(law, names, activity)


def _check_positive_support(law: Distribution, names: list[Hashable], activity: str) -> None:
    low, high = law.support
    if not is_concrete((low, high)):
        return
    is_bad = np.broadcast_to((np.asarray(low) < 0) | (np.asarray(high) <= 0), (len(names),))
    if is_bad.any():
        offenders = listing((names[i] for i in np.flatnonzero(is_bad)), 5)
        raise ModelError(
            f"The {activity} times of {offenders} must be positive."
            " Use another law, or Truncated(law, low=0)."
        )


def as_mission_time(given: ArrayLike | None) -> Float[AnyArray, ""] | None:
    """The length of the mission, if there is one."""
    if given is None:
        return None
    time = as_float("time", given)
    if time.ndim:
        raise ModelError("time must be one number. For several, use rarejax.sweep.")
    require_positive("time", time)
    return time


def as_groups(counts: Any, required: Any, standby: Any, dormancy: Any) -> Groups:
    """The redundancy of each type, from arguments that give one value for all or one for each."""
    counts = tuple(as_count("Each count", count) for count in _as_list(counts))
    types = len(counts)
    if not types:
        raise ModelError("counts must list at least one type.")

    required = _for_each_type("required", required, types)
    required = tuple(as_count("Each number required", needed) for needed in required)
    for i, (count, needed) in enumerate(zip(counts, required, strict=True)):
        if needed > count:
            raise ModelError(f"Type {i} requires {needed} units, but has only {count}.")

    modes = _for_each_type("standby", standby, types)
    modes = [one_of("standby", mode, STANDBY_MODES) for mode in modes]
    if ("warm" in modes) != (dormancy is not None):
        raise ModelError(
            "standby='warm' and dormancy= go together. The dormancy is how fast a spare ages"
            " beside an active unit, such as 0.1."
        )
    if dormancy is not None:
        dormancy = _as_dormancy(dormancy, types)
    return Groups(counts, required, standby if isinstance(standby, str) else tuple(modes), dormancy)


def _as_dormancy(given: ArrayLike, types: int) -> Float[AnyArray, " types"]:
    dormancy = as_float("dormancy", given)
    if dormancy.shape not in ((), (types,)):
        raise ModelError(f"dormancy must be one number, or one for each of the {types} types.")
    require("dormancy", dormancy, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
    return namespace(dormancy).broadcast_to(dormancy, (types,)).copy()


def _as_list(value: Any) -> list[Any]:
    if hasattr(value, "tolist") and is_concrete(value):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def _for_each_type(name: str, value: Any, types: int) -> list[Any]:
    items = _as_list(value)
    if len(items) not in (1, types):
        raise ModelError(f"There are {types} types, but {name} has {len(items)} entries.")
    return items * (types // len(items))


def as_priority(structure: Structure, given: Any) -> Priority:
    """The rule by which a free crew chooses among the waiting units."""
    if given is None:
        return None
    if isinstance(given, str):
        return one_of("priority", given, ["critical"])
    names = tuple(_as_list(given))
    if len({analysis_of(structure).position(name) for name in names}) < len(names):
        raise ModelError(
            "priority names a type twice. List each at most once, the most urgent first."
        )
    return names


@functools.lru_cache(maxsize=64)
def priority_ranks(structure: Structure, priority: Priority) -> Int[np.ndarray, " types"]:
    """Each type's rank under a fixed priority, from 0 for the most urgent.

    Under `"critical"`, a component is as urgent as the smallest cut set that holds it is small.
    """
    order = np.full(len(structure.names), np.inf)
    if priority == "critical":
        # The smallest cut sets are listed first, so in reverse they are the last to write.
        for cut_set in reversed(structure.cut_sets(most=_MOST_CUT_SETS)):
            order[[analysis_of(structure).position(name) for name in cut_set]] = len(cut_set)
    elif priority is not None:
        order[[analysis_of(structure).position(name) for name in priority]] = np.arange(
            len(priority)
        )
    return np.argsort(np.argsort(order, kind="stable")).astype(np.int32)


def as_propagation(
    structure: Structure, counts: tuple[int, ...], given: Any, on_demand: Bool[np.ndarray, " types"]
) -> Named:
    """The probability of propagation for each pair of a source and a target type."""
    if given is None:
        return Named()
    if not isinstance(given, Mapping):
        given = _pairs_of_matrix(structure, given)
    probabilities = {}
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ModelError(f"Each key of propagation must be a pair of types, not {pair!r}.")
        source, target = map(analysis_of(structure).position, pair)
        if on_demand[source] or on_demand[target]:
            raise ModelError(
                f"Propagation needs a life at both ends, and one of {pair!r} has none."
            )
        if source == target and counts[source] == 1:
            raise ModelError(
                f"{pair[0]!r} is a single unit, so its failure cannot propagate to itself."
            )
        name = f"propagation[{pair!r}]"
        probability = as_float(name, value)
        if probability.ndim:
            raise ModelError(f"{name} must be one number.")
        require(name, probability, lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
        probabilities[pair] = probability
    return Named(probabilities)


def _pairs_of_matrix(
    structure: Structure, given: ArrayLike
) -> dict[tuple[Hashable, Hashable], Float[AnyArray, ""]]:
    """The entries that are not zero. Which they are fixes shapes, so they must be concrete."""
    names = structure.names
    matrix = as_float("propagation", given)
    if matrix.shape != (len(names), len(names)) or not is_concrete(matrix):
        raise ModelError(
            "propagation must be a mapping such as {(a, b): 0.1}, or a concrete matrix with a row"
            " and a column for each type."
        )
    return {(names[i], names[j]): matrix[i, j] for i, j in np.argwhere(matrix)}
