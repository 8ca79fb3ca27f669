"""`EventTree`: the sequences that can follow some initiating events."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete
from rarejax.core.errors import ModelError, listing, unknown
from rarejax.core.named import Named
from rarejax.core.types import AnyArray, Array, ArrayLike, Bool, Float
from rarejax.core.validation import as_float, require
from rarejax.event_tree import branches
from rarejax.event_tree.branches import Branch
from rarejax.event_tree.logic import Logic, Name, names_only
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.components import Components, gather, groups_of
from rarejax.structure.structure import Structure
from rarejax.system.model import (
    WithBasicEvents,
    as_time,
    check_group,
    checks_of_groups,
    needs_time,
    probabilities_of,
)
from rarejax.system.open_psa_formulas.deviates import Deviates

if TYPE_CHECKING:
    from rarejax.event_tree.cut_sets import CutSet

PHASE_SUM_TOLERANCE = 1e-4
"""The phases' fractions must sum to 1, but for the rounding of figures that are typed in."""

Members = Iterable[str | Name] | str
"""Sequences, each by its own name for every initiator, or by `(initiator, sequence)`."""


class Selection(NamedTuple):
    """What part of the logic is asked about."""

    total_of: tuple[int, ...] | None = None
    """The sequences to add up, or `None` for each sequence by itself."""
    phase: int | None = None


class Parts(NamedTuple):
    """What a reader has made of a file, in place of the branches that a user would give."""

    logic: Logic
    factors: Components
    frequencies: Components
    parameters: Mapping[str, Float[ArrayLike, ""]]
    deviates: Deviates | None


class EventTree(WithBasicEvents):
    """Initiating events, and the sequences that follow as safety functions work or fail.

    Each function's failure is a fault tree, and the trees may share basic events.
    `rarejax.estimate` gives a value for each of `sequences`: its `"probability"` given its
    initiator, or with `measure="frequency"` how often it occurs. `total` gives the sum over a group
    of them. `rarejax.read` makes one from an Open-PSA file.

    Args:
        initiators: The branch that follows each initiating event, from `event_tree.fork` and the
            like.
        components: The basic events' data, as for a `System`.
        time: The mission time, if any basic event has a lifetime.
        frequencies: Those of the initiators, by name.
        groups: The sequences of each named group, such as core damage.
        house_events: The names in the fault trees that are switches, each with its first value.
        phases: The states that the plant is in for parts of the time. Each is a fraction, or a pair
            of a fraction and the house events that it sets. A phase's mission is that fraction of
            `time`, and a result is the mean over the phases.
        constraint: What must hold in every sequence, such as `not_(all_of("A out", "B out"))` for
            two outages that are never planned together.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> from rarejax.event_tree import fork
        >>> spray = fork("spray", rj.any_of("pump", "power"), success="out", failure="fire")
        >>> alarm = fork("alarm", rj.any_of("sensor", "power"), success=spray, failure="fire")
        >>> data = {"sensor": 1e-3, "power": 1e-4, "pump": 2e-3}
        >>> tree = rj.EventTree({"leak": alarm}, data, frequencies={"leak": 0.1})
        >>> tree.sequences
        (('leak', 'out'), ('leak', 'fire'))
        >>> result = rj.estimate(jax.random.key(0), tree, measure="frequency")
        >>> print(f"{result.value[1]:.3e}")
        3.098e-04
    """

    components: Components
    frequencies: Components
    factors: Components
    phases: Named
    time: Float[AnyArray, ""] | None
    parameters: Named
    _logic: Logic = eqx.field(static=True, repr=False)
    _selection: Selection = eqx.field(static=True, repr=False)
    _deviates: Deviates | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        initiators: Mapping[str, Branch],
        components: Any = None,
        time: Float[ArrayLike, ""] | None = None,
        *,
        frequencies: Mapping[str, Float[ArrayLike, ""]] | None = None,
        groups: Mapping[str, Members] | None = None,
        house_events: Mapping[Hashable, bool] | None = None,
        phases: Mapping[str, Any] | None = None,
        constraint: Structure | None = None,
    ) -> None:
        fractions, settings = _as_phases(phases or {})
        if isinstance(initiators, Parts):
            parts = initiators
        else:
            parts = _walked(initiators, frequencies or {}, house_events or {}, settings, constraint)
        logic = parts.logic
        named = {name: positions_of(logic, members) for name, members in (groups or {}).items()}
        self._logic = replace(logic, groups=(*logic.groups, *named.items()))
        self._selection = Selection()
        self._deviates = parts.deviates
        self.components = gather(logic.structure, {} if components is None else components)
        self.frequencies = parts.frequencies
        self.factors = parts.factors
        self.phases = Named(fractions)
        self.time = None if time is None else as_time(time)
        self.parameters = Named(
            {name: as_float(name, value) for name, value in parts.parameters.items()}
        )
        for positions, data in groups_of(self.components):
            check_group(data, [logic.structure.names[each] for each in positions], self.parameters)

    @property
    def sequences(self) -> tuple[Name, ...]:
        """The `(initiator, sequence)` of each value, or for a total, of each part of its sum."""
        chosen = self._selection.total_of
        names = self._logic.sequences
        return names if chosen is None else tuple(names[position] for position in chosen)

    @property
    def groups(self) -> dict[str, tuple[Name, ...]]:
        """The sequences of each named group. Those of a file are its consequences."""
        names = self._logic.sequences
        return {name: tuple(names[each] for each in group) for name, group in self._logic.groups}

    def total(self, group: Members | None = None) -> Self:
        """The model whose one value is the sum over some sequences.

        It shares this one's decision diagram. Give it to `estimate`, `sensitivity`, `importance` or
        `uncertainty`. A total over several initiators is a frequency.

        Args:
            group: One of `groups`, or a list of sequences. Each is `(initiator, sequence)`, or a
                sequence's name for every initiator that leads to it. By default, all of
                `sequences`.
        """
        chosen = positions_of(self._logic, self.sequences if group is None else group)
        return self._selecting(self._selection._replace(total_of=chosen))

    def in_phase(self, phase: str) -> Self:
        """The model of one phase alone, with no weighting by its fraction of the time.

        Args:
            phase: One of `phases`.
        """
        if phase not in self.phases:
            raise unknown("phase", phase, self.phases)
        return self._selecting(self._selection._replace(phase=list(self.phases).index(phase)))

    def cut_sets(
        self,
        max_order: int | None = None,
        *,
        measure: str | None = None,
        cutoff: float | None = None,
        most: int | None = 100,
        max_nodes: int = MAX_NODES,
    ) -> "list[CutSet]":
        """List the leading minimal cut sets of `sequences`.

        A set is one whose failure alone gives its sequence, so one that would also fail a function
        that has worked is left out. Basic events of probability 0 or 1 are part of the logic.

        Args:
            max_order: The most members that a set may have.
            measure: `"probability"` or `"frequency"`, as for `estimate`.
            cutoff: The least value that a set may have.
            most: How many sets to list at most, or `None` for all.
            max_nodes: The budget of each sequence's decision diagram.

        Returns:
            The sets by decreasing `value`, each with its `initiator`, `sequence`, `phase` and
            `events`.
        """
        from rarejax.event_tree.cut_sets import CutSets  # It builds on this module.

        return CutSets(self, measure, max_nodes).listed(max_order, cutoff, most)

    def valid(self) -> Bool[Array, ""]:
        """Whether every number is in its range, and every `if` of a file still goes its way."""
        checks = [*checks_of_groups(self.components), *(x > 0 for x in self.phases.values())]
        time = mission_time(self)
        p, _ = probabilities_of(self.components, self.parameters, time)
        frequencies, _ = probabilities_of(self.frequencies, self.parameters, time)
        factors, _ = probabilities_of(self.factors, self.parameters, time)
        decisions = self._logic.decisions
        conditions = np.array([decision.factor for decision in decisions], np.int32)
        held = np.array([decision.held for decision in decisions], bool)
        checks += [
            jnp.all((p >= 0) & (p <= 1)),
            jnp.all(frequencies >= 0),
            jnp.all(factors.at[conditions].set(0.0) >= 0),
            jnp.all((factors[conditions] != 0) == held),
            jnp.asarray(time) >= 0,
        ]
        return jnp.all(jnp.stack(checks))

    def _selecting(self, selection: Selection) -> Self:
        selected = copy.copy(self)
        object.__setattr__(selected, "_selection", selection)
        return selected


def logic_of(model: EventTree) -> Logic:
    return model._logic


def selection_of(model: EventTree) -> Selection:
    return model._selection


def each_sequence(model: EventTree) -> EventTree:
    """The tree that a total was taken from."""
    return model._selecting(model._selection._replace(total_of=None))


def with_components(model: EventTree, components: Any) -> EventTree:
    """The model with other data for its basic events, and with no deviates."""
    changed = copy.copy(model)
    object.__setattr__(changed, "components", gather(model._logic.structure, components))
    object.__setattr__(changed, "_deviates", None)
    return changed


def mission_time(model: EventTree) -> Float[AnyArray, ""] | float:
    """The model's time. One that needs none may have any."""
    if model.time is not None:
        return model.time
    if needs_time(model):
        raise ModelError(
            "Some basic events change with time, so the model needs one. Give EventTree a time=."
        )
    return 0.0


def positions_of(logic: Logic, members: Members) -> tuple[int, ...]:
    """The positions of the sequences in a group, a list of them, or one."""
    known: dict[Any, list[int]] = {}
    for position, name in enumerate(logic.sequences):
        known[name] = [position]
        known.setdefault(name[1], []).append(position)
    known |= {name: list(group) for name, group in logic.groups}

    is_one = isinstance(members, str) or (isinstance(members, tuple) and members in known)
    positions = set()
    for member in [members] if is_one else members:
        if not isinstance(member, Hashable) or member not in known:
            names = (name for name in known if isinstance(name, type(member)))
            raise unknown("sequence or group", member, names)
        positions.update(known[member])
    if not positions:
        raise ModelError("A group needs at least one sequence.")
    return tuple(sorted(positions))


def _as_phases(phases: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[Hashable, bool]]]:
    """Each phase's fraction and its settings. With no phases, one takes all the time."""
    fractions = {}
    settings = []
    for name, phase in phases.items():
        fraction, house_events = phase if isinstance(phase, tuple) else (phase, {})
        fractions[name] = as_float(f"The fraction of {name!r}", fraction)
        require(f"The fraction of {name!r}", fractions[name], lambda x: x > 0, "positive")
        settings.append(branches.as_settings(house_events))
    if fractions and is_concrete(fractions):
        total = float(sum(fractions.values()))
        if abs(total - 1) > PHASE_SUM_TOLERANCE:
            raise ModelError(
                f"The fractions of {listing(fractions)} sum to {total:g}, and not to 1."
            )
    return fractions, settings or [{}]


def _walked(
    initiators: Mapping[str, Branch],
    frequencies: Mapping[str, Any],
    house_events: Mapping[Hashable, bool],
    phases: list[dict[Hashable, bool]],
    constraint: Structure | None,
) -> Parts:
    if not isinstance(initiators, Mapping) or not initiators:
        raise ModelError(
            "An EventTree needs a mapping from each initiator to its branch, such as"
            " {'leak': rarejax.event_tree.fork('spray', success='out', failure='fire')}."
        )
    if constraint is not None and not isinstance(constraint, Structure):
        raise ModelError(f"constraint must be a Structure, not {constraint!r}.")
    starts = {str(name): branches.as_branch(branch) for name, branch in initiators.items()}
    walk = branches.Walk(starts, branches.as_settings(house_events), constraint)
    logic = walk.logic(phases)
    check_frequencies(frequencies, starts)
    _check_not_negative("factor", walk.factors)
    return Parts(
        logic,
        factors=gather(names_only(list(walk.factors)), walk.factors, "factors"),
        frequencies=gather(names_only(list(frequencies)), frequencies, "frequencies"),
        parameters={},
        deviates=None,
    )


def check_frequencies(frequencies: Any, initiators: Iterable[str]) -> None:
    if not isinstance(frequencies, Mapping):
        raise ModelError(f"frequencies must be a mapping by initiator, not {frequencies!r}.")
    for name in frequencies.keys() - set(initiators):
        raise unknown("initiator", name, initiators)
    _check_not_negative("frequency", frequencies)


def _check_not_negative(kind: str, numbers: Mapping[str, Any]) -> None:
    for name, number in numbers.items():
        what = f"The {kind} of {name!r}"
        require(
            what,
            as_float(what, number),
            lambda x: (x >= 0) & (x < np.inf),
            "finite and not negative",
        )
