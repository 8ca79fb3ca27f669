"""What a dynamic fault tree does: its discrete state, or *marking*, and the moves that change it.

One move fails, wears or repairs one event, ends a phase of an inspection, or tosses one coin. The
gates then follow from the bottom up. Dependents fail afterwards and in no time, each in a move of
its own. The Markov chains and the sampler both go through `moved`, so they cannot differ.

Every array has the lanes along its last axis, and may be NumPy's or JAX's.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Bool, Int
from rarejax.dynamic.propagation import in_use, propagate
from rarejax.dynamic.tables import SMALL, Tables, any_of_rows, sum_of_rows
from rarejax.repairable.markov.backend import fold


class Marking(NamedTuple):
    """The discrete state in each lane.

    Attributes:
        phase: How many phases each event has completed.
        failed: Whether each node has failed.
        memory: See `propagation.Memory`.
        struck: Whether a dependency has failed each gate.
        woken: Whether each node, as an input of a spare gate, is waking its module.
        awake: Whether each node is active.
        armed: Whether each link's coin has come up, or it has none.
        spent: Whether it has fired, or its coin has gone against it.
        refused_links: Whether a restriction has forbidden it since the last change.
        refused_events: The same, for each event's own failure.
        queue: Each event's place in the queue of its crew, with 1 for repair and 0 for none.
        inspection: The phase that each inspection is in.
        has_freed_spare: Whether a gate has just given up a shared spare that works.
    """

    phase: Int[AnyArray, "events lanes"]
    failed: Bool[AnyArray, "nodes+1 lanes"]
    memory: Int[AnyArray, "gates lanes"]
    struck: Bool[AnyArray, "gates lanes"]
    woken: Bool[AnyArray, "nodes lanes"]
    awake: Bool[AnyArray, "nodes lanes"]
    armed: Bool[AnyArray, "links lanes"]
    spent: Bool[AnyArray, "links lanes"]
    refused_links: Bool[AnyArray, "links lanes"]
    refused_events: Bool[AnyArray, "events lanes"]
    queue: Int[AnyArray, "events lanes"]
    inspection: Int[AnyArray, "inspections lanes"]
    has_freed_spare: Bool[AnyArray, " lanes"]

    def lanes(self, which: Any) -> "Marking":
        return Marking._make(rows[..., which] for rows in self)


class Move(NamedTuple):
    """One move in each lane, as masks of which at most one row is true.

    Attributes:
        wears: The event that completes a phase.
        repairs: The event whose repair ends.
        ticks: The inspection that completes a phase.
        fires: The link that fails its dependent.
        wins: The dependency whose coin comes up.
        loses: The dependency whose coin does not.
    """

    wears: Bool[AnyArray, "events lanes"]
    repairs: Bool[AnyArray, "events lanes"]
    ticks: Bool[AnyArray, "inspections lanes"]
    fires: Bool[AnyArray, "links lanes"]
    wins: Bool[AnyArray, "dependencies lanes"]
    loses: Bool[AnyArray, "dependencies lanes"]


class Instant(NamedTuple):
    """What must happen before time can go on: a link fires, a coin is tossed, or gates settle."""

    is_due: Bool[AnyArray, " lanes"]
    fires: Bool[AnyArray, "links lanes"]
    tosses: Bool[AnyArray, "dependencies lanes"]


def as_new(tables: Tables) -> Marking:
    """The marking, in one lane, before anything has failed."""
    logic = tables.logic
    links = len(tables.link_dependent)

    def zeros(rows: int, dtype: Any = bool) -> Any:
        return np.zeros((rows, 1), dtype)

    asleep = Marking(
        phase=zeros(tables.events, SMALL),
        failed=zeros(tables.nodes + 1),
        memory=zeros(len(logic.gates), SMALL),
        struck=zeros(len(logic.gates)),
        woken=zeros(tables.nodes),
        awake=tables.always_awake,
        armed=~tables.link_has_coin,
        spent=zeros(links),
        refused_links=zeros(links),
        refused_events=zeros(tables.events),
        queue=zeros(tables.events, SMALL),
        inspection=zeros(len(logic.inspections), SMALL),
        has_freed_spare=np.zeros(1, bool),
    )
    return _with_spares_woken(tables, asleep)


def instant(tables: Tables, marking: Marking) -> Instant:
    """The first link that is waiting to fire is the one that moves."""
    xp = namespace(marking)
    is_triggered = marking.failed[tables.link_trigger] | tables.link_is_from_start
    has_nothing_to_do = marking.failed[tables.link_dependent] | marking.spent
    is_waiting = is_triggered & ~has_nothing_to_do & ~marking.refused_links

    links = np.arange(len(is_waiting), dtype=np.int32)[:, None]
    first = xp.where(is_waiting, links, np.int32(len(links))).min(0, initial=len(links))
    is_first = links == first
    return Instant(
        is_due=(first < len(links)) | marking.has_freed_spare,
        fires=is_first & marking.armed,
        tosses=any_of_rows(tables.links_of, is_first & ~marking.armed),
    )


def can_wear(tables: Tables, marking: Marking) -> Bool[AnyArray, "events lanes"]:
    """Whether each event's clock runs, were it awake."""
    runs = tables.has_life & (marking.phase < tables.phases)
    if not tables.logic.restrictions:
        return runs
    is_banned = marking.failed[tables.ban_other] == tables.ban_when_failed
    is_held_back = any_of_rows(tables.bans_of_event, is_banned) | marking.refused_events
    return runs & ~(is_held_back & (marking.phase == tables.phases - 1))


def has_worn_event(tables: Tables, marking: Marking) -> Bool[AnyArray, "inspections lanes"]:
    """Whether each inspection would find something, were it made now."""
    return any_of_rows(tables.inspected, marking.phase >= tables.threshold)


def moved(tables: Tables, marking: Marking, move: Move) -> tuple[Marking, Bool[AnyArray, "..."]]:
    """The marking after a move, and which events it has made as new."""
    xp = namespace(marking, move)
    events = tables.events
    is_struck = any_of_rows(tables.links_to, move.fires)
    after = marking._replace(
        phase=xp.where(is_struck[:events], tables.phases, marking.phase + move.wears),
        struck=marking.struck | is_struck[events:],
        armed=marking.armed | move.wins[tables.link_dependency],
        spent=marking.spent | move.fires | move.loses[tables.link_dependency],
    )
    is_renewed = move.repairs
    if tables.logic.renewed:
        after, is_renewed = _maintained(tables, after, move)
    after = _with_spares_woken(tables, _with_gates(tables, after))
    if tables.logic.restrictions:
        after = _unless_forbidden(tables, marking, after, move)
    return after, is_renewed


def _maintained(
    tables: Tables, marking: Marking, move: Move
) -> tuple[Marking, Bool[AnyArray, "events lanes"]]:
    """The marking after inspections and repairs, and which events they have made as new."""
    xp = namespace(marking, move)
    inspection = marking.inspection + move.ticks
    is_made = inspection == tables.inspection_phases
    is_called = any_of_rows(tables.inspections_of, is_made & has_worn_event(tables, marking))

    is_renewed = move.repairs | (is_called & ~tables.has_repair)
    phase = xp.where(is_renewed, SMALL(0), marking.phase)
    needs_repair = xp.where(tables.is_inspected, is_called, phase == tables.phases)
    joins = needs_repair & tables.has_repair & (marking.queue == 0)
    after = marking._replace(
        phase=phase,
        inspection=xp.where(is_made, SMALL(0), inspection),
        queue=_queue(tables, marking.queue, move.repairs, joins),
    )
    return after, is_renewed


def _queue(
    tables: Tables,
    queue: Int[AnyArray, "events lanes"],
    leaves: Bool[AnyArray, "events lanes"],
    joins: Bool[AnyArray, "events lanes"],
) -> Int[AnyArray, "events lanes"]:
    xp = namespace(queue, joins)
    stays = (queue > 0) & ~leaves
    if not tables.logic.crews:
        return (stays | joins).astype(SMALL)

    moved_up = xp.where(stays, queue - any_of_rows(tables.mates, leaves), SMALL(0))
    at_end = 1 + sum_of_rows(tables.mates, stays) + sum_of_rows(tables.earlier_mates, joins)
    by_arrival = xp.where(joins, at_end, moved_up)

    # A repair that has begun is not interrupted, and the others wait in the order of the list.
    is_in_repair = stays & (queue == 1)
    waits = (stays | joins) & ~is_in_repair
    ahead = sum_of_rows(tables.mates, is_in_repair) + sum_of_rows(tables.earlier_mates, waits)
    by_priority = xp.where(waits, 1 + ahead, is_in_repair.astype(SMALL))
    return xp.where(tables.by_priority, by_priority, by_arrival)


def _with_gates(tables: Tables, marking: Marking) -> Marking:
    used_before = in_use(tables, marking.memory)
    failed, memory = propagate(
        tables,
        before=marking.failed,
        events_failed=marking.phase == tables.phases,
        memory=marking.memory,
        struck=marking.struck,
        taken=any_of_rows(tables.edges_to, used_before),
    )
    is_given_up = used_before & ~in_use(tables, memory) & ~failed[tables.edge_input]
    has_freed_spare = (is_given_up & tables.is_shared).any(0)
    return marking._replace(failed=failed, memory=memory, has_freed_spare=has_freed_spare)


def _with_spares_woken(tables: Tables, marking: Marking) -> Marking:
    """A module is awake while an active gate uses it, and for as long as it is failed after."""
    if not tables.nesting:
        return marking
    is_used = in_use(tables, marking.memory)

    def awake_with(woken: Bool[AnyArray, "nodes lanes"]) -> Bool[AnyArray, "nodes lanes"]:
        return tables.always_awake | any_of_rows(tables.wakers, woken)

    def wake_one_level(woken: Bool[AnyArray, "nodes lanes"], _: Any) -> Any:
        wakes = is_used & awake_with(woken)[tables.edge_gate]
        return woken | any_of_rows(tables.edges_to[:-1], wakes)

    woken = fold(wake_one_level, marking.woken & marking.failed[:-1], np.arange(tables.nesting))
    return marking._replace(woken=woken, awake=awake_with(woken))


def _unless_forbidden(tables: Tables, before: Marking, after: Marking, move: Move) -> Marking:
    """A move that breaks a restriction is undone, and not tried again until something changes."""
    xp = namespace(after)
    is_banned = after.failed[tables.ban_other] == tables.ban_when_failed
    is_forbidden = (after.failed[tables.ban_node] & is_banned).any(0)
    undone = before._replace(
        refused_links=before.refused_links | move.fires,
        refused_events=before.refused_events | move.wears,
    )
    made = after._replace(
        refused_links=xp.zeros_like(move.fires), refused_events=xp.zeros_like(move.wears)
    )
    return jax.tree.map(lambda old, new: xp.where(is_forbidden, old, new), undone, made)
