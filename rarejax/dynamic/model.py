"""`DynamicTree`: a fault tree in which the order of failures matters."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError, listing, unknown
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.types import AnyArray, ArrayLike, Bool, Float, Times
from rarejax.core.validation import one_of
from rarejax.dynamic import checks
from rarejax.dynamic.assembly import Assembly
from rarejax.dynamic.event import BasicEvent, as_event
from rarejax.dynamic.logic import Logic
from rarejax.structure.components import Components, groups_of, in_groups
from rarejax.system.model import as_time
from rarejax.system.times import as_times

MEASURES = ("unreliability", "mttf", "unavailability")


def _warn(subject: object, text: str) -> None:
    warnings.warn(text, stacklevel=5)


class DynamicTree(Model):
    """A dynamic fault tree: one with spares, priority gates, dependencies or repair.

    `rarejax.estimate` gives its `"unreliability"` by `time`, which is the default, its `"mttf"`, or
    its `"unavailability"`. The estimators are in `rarejax.dynamic`. `rarejax.read` makes one from a
    Galileo file.

    Args:
        top: The gate, or the name of the event, whose failure is that of the system. The dynamic
            gates `priority_and`, `priority_or` and `spare` mix with `any_of` and the like.
        components: The data of each event by name, or one for all. Each is a `BasicEvent`, the law
            of a life, or the probability of having failed from the start.
        time: The length of the mission.
        rules: The results of `dependency`, `in_sequence`, `mutually_exclusive`, `repair_unit` and
            `inspection`. A spare gate that is not under the top, but that competes for a spare,
            goes here too.

    Attributes:
        dependencies: The probability of each dependency that has one, by its name or number.
        inspections: The law of the time between each inspection's rounds, likewise.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pump = rj.dist.Exponential(1e-5)
        >>> reserve = rj.BasicEvent(rj.dist.Exponential(1e-3), dormancy=0)
        >>> no_flow = rj.all_of(rj.spare("pump 1", "reserve"), rj.spare("pump 2", "reserve"))
        >>> components = {"pump 1": pump, "pump 2": pump, "reserve": reserve}
        >>> plant = rj.DynamicTree(no_flow, components, time=24)
        >>> print(f"{rj.estimate(jax.random.key(0), plant).value:.1e}")
        9.1e-10
    """

    logic: Logic = eqx.field(static=True, repr=False)
    components: Components
    time: Float[AnyArray, ""] | None
    dependencies: Named
    inspections: Named

    def __init__(
        self,
        top: Any,
        components: Any,
        time: Float[ArrayLike, ""] | None = None,
        *,
        rules: Iterable[Any] = (),
        _warn: Callable[[object, str], None] = _warn,
    ) -> None:
        if not isinstance(rules, Iterable) or isinstance(rules, str):
            raise ModelError("rules must be a list, such as [rarejax.dependency('a', 'b')].")
        assembly = Assembly(top, rules)
        events = _events(assembly.names, components)
        self.logic, activation = assembly.logic(events)
        checks.refuse_faults(self.logic)
        self.components = in_groups(events)
        if not jax.tree.leaves(self.components):
            raise ModelError("Nothing in this tree is random. Give some event a life.")
        self.time = None if time is None else as_time(time)
        self.dependencies = Named(
            (name, rule.probability)
            for name, rule in assembly.dependencies.items()
            if rule.probability is not None
        )
        self.inspections = Named((name, rule.every) for name, rule in assembly.inspections.items())
        for node, text in checks.remarks(self.logic, activation):
            _warn(checks.name_of(self.logic, node), text)

    @property
    def names(self) -> tuple[Any, ...]:
        """The events, in the order in which their data were given."""
        return tuple(event.name for event in self.logic.events)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""
        return np.shape(jax.tree.leaves(self.components)[0])[:-1]

    def valid(self) -> Bool[AnyArray, ""]:
        """Whether every law is valid and every number is in its range, even when traced."""
        holds = [group.data.valid() for group in groups_of(self.components)]
        holds += [(p >= 0) & (p <= 1) for p in self.dependencies.values()]
        holds += [law.valid() & (law.mean > 0) for law in self.inspections.values()]
        if self.time is not None:
            holds.append((self.time >= 0) & (self.time < np.inf))
        return namespace(holds).stack(holds).all()


def _events(names: tuple[Hashable, ...], given: Any) -> dict[Hashable, BasicEvent]:
    if not isinstance(given, Mapping):
        if isinstance(given, list | tuple):
            raise ModelError("components must be a mapping by name, or one value for every event.")
        return dict.fromkeys(names, as_event("every event", given))
    known = set(names)
    for name in given:
        if name not in known:
            raise unknown("event", name, names)
    missing = [name for name in names if name not in given]
    if missing:
        raise ModelError(f"components has nothing for {listing(missing)}. Give every event.")
    return {name: as_event(name, value) for name, value in given.items()}


def times_of(
    model: DynamicTree, measure: str, times: Times | None
) -> Float[AnyArray, " times"] | None:
    """The times at which a measure is wanted, or `None` for a mean time or the long run."""
    one_of("measure", measure, MEASURES)
    if times is not None:
        if measure == "mttf":
            raise ModelError("The MTTF does not depend on a time, so leave out times=.")
        return as_times(times, finite=True)
    if measure == "unavailability" and not model.logic.renewed:
        raise ModelError(
            "Nothing in this tree is repaired, so it has no long-run unavailability."
            " Ask for the unreliability."
        )
    if measure != "unreliability":
        return None
    if model.time is None:
        raise ModelError("The unreliability needs a time. Give the tree a time=, or pass times=.")
    return namespace(model.time).reshape(model.time, 1)
