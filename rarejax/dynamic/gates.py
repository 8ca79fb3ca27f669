"""The gates and rules of a dynamic fault tree, as users build them.

A gate is hashable, so the static gates take it as they would the name of a component. Such a
structure means something only to a `DynamicTree`, which opens it again (see `assembly`).
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from rarejax.core.arrays import is_concrete
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, ArrayLike, Float
from rarejax.core.validation import as_count, as_float, one_of, require
from rarejax.dist import Constant, Distribution, Exponential
from rarejax.dynamic.logic import MUTUAL_EXCLUSION, PRIORITY_AND, PRIORITY_OR, SEQUENCE, SPARE
from rarejax.structure.names import DynamicPart, as_name, members
from rarejax.structure.structure import Structure


@dataclass(frozen=True, eq=False)
class Gate(DynamicPart):
    """A gate over names, structures and other gates. A vote fails with `k` of its inputs."""

    kind: str
    inputs: tuple[Any, ...] = field(repr=False)
    name: str | None = None
    k: int = 0


class Rule(DynamicPart):
    """A part of a tree that has no output."""


@dataclass(frozen=True, eq=False)
class Dependency(Rule):
    trigger: Any
    dependents: tuple[Any, ...]
    probability: Float[AnyArray, ""] | None
    name: str | None


@dataclass(frozen=True, eq=False)
class Restriction(Rule):
    kind: str
    inputs: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class RepairUnit(Rule):
    events: tuple[Any, ...]
    by_priority: bool


@dataclass(frozen=True, eq=False)
class Inspection(Rule):
    events: tuple[Any, ...]
    every: Distribution
    phases: int
    name: str | None


def _part(given: Any) -> Any:
    return given if isinstance(given, Structure) else as_name(given)


def _parts(function: str, given: tuple[Any, ...], fewest: int) -> tuple[Any, ...]:
    """The arguments of `function`, which may also have come as one list."""
    if len(given) == 1 and isinstance(given[0], set | frozenset):
        raise ModelError(f"The order of {function}'s inputs matters, so give a list, not a set.")
    # A tuple is a name, as it is in the static gates.
    if len(given) == 1 and isinstance(given[0], Iterable) and not isinstance(given[0], str | tuple):
        given = tuple(members(given[0]))
    if len(given) < fewest:
        raise ModelError(f"{function} needs at least {fewest} inputs, and has {len(given)}.")
    return tuple(map(_part, given))


def priority_and(*inputs: Any, name: str | None = None) -> Gate:
    """Make a priority AND gate, which has failed when all its inputs have, from left to right.

    Inputs that fail through the same event count as in order. A repair of an input restores the
    gate, and the inputs to its right count again only after a new failure of their own.

    Args:
        *inputs: Names of events, static gates or dynamic gates. One list of them will do too.
        name: A label for messages and drawings.

    Returns:
        A gate for a `DynamicTree`, which `any_of` and the other static gates take as an input.

    Examples:
        >>> import rarejax as rj
        >>> unprotected = rj.priority_and("guard", "surge")
        >>> tree = rj.DynamicTree(unprotected, rj.dist.Exponential(1e-4), time=1)
        >>> print(f"{rj.dynamic.exact(tree).value:.1e}")
        5.0e-09
    """
    return Gate(PRIORITY_AND, _parts("priority_and", inputs, 1), name)


def priority_or(*inputs: Any, name: str | None = None) -> Gate:
    """Make a priority OR gate, which has failed if its first input failed before any other.

    Args:
        *inputs: Names of events, static gates or dynamic gates. One list of them will do too.
        name: A label for messages and drawings.

    Returns:
        A gate for a `DynamicTree`, which `any_of` and the other static gates take as an input.

    Examples:
        >>> import rarejax as rj
        >>> burst = rj.priority_or("overpressure", "trip")
        >>> tree = rj.DynamicTree(burst, rj.dist.Exponential(1.0), time=100)
        >>> print(f"{rj.dynamic.exact(tree).value:.2f}")
        0.50
    """
    return Gate(PRIORITY_OR, _parts("priority_or", inputs, 1), name)


def spare(*inputs: Any, name: str | None = None) -> Gate:
    """Make a spare gate, which uses one input at a time and has failed when none is left.

    It uses the leftmost input that works and that no other gate uses. Until then a spare is
    dormant, and the `dormancy` of each `BasicEvent` in it says whether it is cold, warm or hot.

    Args:
        *inputs: The primary, and then the spares. Each is the name of an event, or a gate. Several
            gates may share a spare. One list of them will do too.
        name: A label for messages and drawings.

    Returns:
        A gate for a `DynamicTree`, which `any_of` and the other static gates take as an input.

    Examples:
        >>> import rarejax as rj
        >>> diesel = rj.BasicEvent(rj.dist.Exponential(0.05), dormancy=0)
        >>> components = {"grid": rj.dist.Exponential(0.001), "diesel": diesel}
        >>> tree = rj.DynamicTree(rj.spare("grid", "diesel"), components)
        >>> print(f"{rj.dynamic.exact(tree, measure='mttf').value:.0f}")
        1020
    """
    return Gate(SPARE, _parts("spare", inputs, 1), name)


def dependency(
    trigger: Any,
    *dependents: Any,
    probability: Float[ArrayLike, ""] | None = None,
    name: str | None = None,
) -> Dependency:
    """Make the rule that a failure takes others with it.

    The trigger's own effects come first. The dependents then fail one by one, in the order given
    and in no time, even if they are dormant.

    Args:
        trigger: The name of an event, or a gate.
        *dependents: Names of events, or gates. One list of them will do too.
        probability: The chance that they fail, which is drawn once for them all. By default they
            always do.
        name: The key of `probability` in the tree's `dependencies`. By default it is a number.

    Returns:
        A rule for a `DynamicTree`.

    Examples:
        >>> import rarejax as rj
        >>> fire = rj.dependency("fire", "pump 1", "pump 2", probability=0.1)
        >>> pumps = rj.all_of("pump 1", "pump 2")
        >>> tree = rj.DynamicTree(pumps, rj.dist.Exponential(1e-6), time=1, rules=[fire])
        >>> print(f"{rj.dynamic.exact(tree).value:.1e}")
        1.0e-07
    """
    chance = None if probability is None else as_probability("probability", probability)
    if chance is not None and is_concrete(chance) and chance == 1:
        chance = None
    return Dependency(_part(trigger), _parts("dependency", dependents, 1), chance, name)


def in_sequence(*inputs: Any) -> Restriction:
    """Make the rule that no input can fail while one to its left works.

    A failure that the rule forbids has the rate 0 for the time being, so an event does not age
    until it is its turn. A dependent waits, and fails as soon as it may.

    Args:
        *inputs: Names of events, or gates. One list of them will do too.

    Returns:
        A rule for a `DynamicTree`.

    Examples:
        >>> import rarejax as rj
        >>> stages = rj.in_sequence("crack", "leak")
        >>> tree = rj.DynamicTree("leak", rj.dist.Exponential(0.1), rules=[stages])
        >>> print(f"{rj.dynamic.exact(tree, measure='mttf').value:.0f}")
        20
    """
    return Restriction(SEQUENCE, _parts("in_sequence", inputs, 2))


def mutually_exclusive(*inputs: Any) -> Restriction:
    """Make the rule that once one input has failed, no other can.

    Args:
        *inputs: Names of events, or gates. One list of them will do too.

    Returns:
        A rule for a `DynamicTree`.

    Examples:
        >>> import rarejax as rj
        >>> modes = rj.mutually_exclusive("stuck open", "stuck shut")
        >>> tree = rj.DynamicTree("stuck open", rj.dist.Exponential(1.0), 100, rules=[modes])
        >>> print(f"{rj.dynamic.exact(tree).value:.2f}")
        0.50
    """
    return Restriction(MUTUAL_EXCLUSION, _parts("mutually_exclusive", inputs, 2))


def repair_unit(*events: Any, order: str = "arrival") -> RepairUnit:
    """Make the rule that some events share one crew, which is never interrupted.

    Args:
        *events: Names of events that have a `repair` law. One list of them will do too.
        order: Which of the waiting events is next. With `"arrival"` it is the one that has waited
            longest, and with `"listed"` the first in `events`.

    Returns:
        A rule for a `DynamicTree`.

    Examples:
        >>> import rarejax as rj
        >>> pump = rj.BasicEvent(rj.dist.Exponential(1e-4), repair=rj.dist.Exponential(1.0))
        >>> tree = rj.DynamicTree(rj.all_of("a", "b"), pump, rules=[rj.repair_unit("a", "b")])
        >>> print(f"{rj.dynamic.exact(tree, measure='unavailability').value:.1e}")
        2.0e-08
    """
    by_priority = one_of("order", order, ("arrival", "listed")) == "listed"
    return RepairUnit(_parts("repair_unit", events, 1), by_priority)


def inspection(*events: Any, every: Any, phases: int = 1, name: str | None = None) -> Inspection:
    """Make the rule that some events are renewed only when an inspection finds one of them worn.

    If any has completed its `threshold` of phases, they are all renewed. That is at once for an
    event with no `repair` law, and after its repair for any other.

    Args:
        *events: Names of events. One list of them will do too.
        every: The fixed time between inspections, or an `Exponential` law for a random one.
        phases: How many such exponential times pass between two inspections.
        name: The key of that law in the tree's `inspections`. By default it is a number.

    Returns:
        A rule for a `DynamicTree`.

    Examples:
        >>> import rarejax as rj
        >>> rounds = rj.inspection("valve", every=rj.dist.Exponential(0.1))
        >>> tree = rj.DynamicTree("valve", rj.dist.Exponential(1e-6), rules=[rounds])
        >>> print(f"{rj.dynamic.exact(tree, measure='unavailability').value:.1e}")
        1.0e-05
    """
    law = every if isinstance(every, Distribution) else Constant(as_float("every", every))
    phases = as_count("phases", phases)
    if not isinstance(law, Constant | Exponential) or law.batch_shape:
        raise ModelError(
            "every must be one number or one Exponential law. For an Erlang time, add phases=."
        )
    if isinstance(law, Constant):
        require("every", law.value, lambda period: period > 0, "positive")
        if phases > 1:
            raise ModelError("phases is for an Exponential time, and every is a fixed one.")
    return Inspection(_parts("inspection", events, 1), law, phases, name)


def as_probability(name: Hashable, value: Any) -> Float[AnyArray, ""]:
    probability = as_float(str(name), value)
    if probability.ndim:
        raise ModelError(f"{name} must be one number, not an array of them.")
    require(str(name), probability, lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
    return probability
