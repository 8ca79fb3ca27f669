"""What the sampler foresees of each event: how soon it must fail, and how likely it is to.

Nothing here can bias an estimate. A poor guess costs only variance, and the mixture in `plans`
bounds that too. The constants are checked on tests/problems/stress/dynamic.py.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from rarejax.core.cache import Cache
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.dynamic.logic import (
    MUTUAL_EXCLUSION,
    PRIORITY_AND,
    PRIORITY_OR,
    SEQUENCE,
    SPARE,
    Logic,
    closure,
)
from rarejax.dynamic.numbers import Numbers
from rarejax.dynamic.sampling import clocks
from rarejax.dynamic.tables import SMALL, Table, Tables, column, inverse_table, sum_of_rows, table
from rarejax.simulation.lanes import safe_divide

Column = Float[Array, "events 1"]


class Order(NamedTuple):
    """What the logic says about the order in which events must fail.

    Attributes:
        followers: For each event, the spares that must wear out after it has failed. From the
            number of events on, they stand for events that a sequence holds back.
        turns: How many inputs of a priority AND must fail, from its own on.
        turn_gate: For each *turn*, a priority AND that an event would spoil by failing too soon.
        turn_position: The input that the event would fail.
        turns_of: Each event's turns.
        is_in_race: Whether an event may have to fail before a spoiler does.
        is_spoiler: Whether an event's early failure may rule out that of a gate for good.
    """

    followers: Table
    turns: Int[np.ndarray, "events 1"]
    turn_gate: Int[np.ndarray, " turns"]
    turn_position: Int[np.ndarray, "turns 1"]
    turns_of: Table
    is_in_race: Bool[np.ndarray, "events 1"]
    is_spoiler: Bool[np.ndarray, "events 1"]


def _smallest_cut_sets(logic: Logic) -> list[frozenset[int]]:
    """For each node, a small set of events that fails it."""
    found = [frozenset([event]) for event in range(len(logic.events))]
    for kind, inputs, k, _ in logic.gates:
        of_inputs = [found[each] for each in (inputs[:1] if kind == PRIORITY_OR else inputs)]
        found.append(frozenset().union(*sorted(of_inputs, key=len)[: k or None]))
    return found


def _followers(logic: Logic) -> list[frozenset[int]]:
    """A node that has several parents takes the fewest."""
    events = len(logic.events)
    cut_sets = _smallest_cut_sets(logic)
    held_back: list[frozenset[int]] = [frozenset() for _ in logic.nodes]
    for kind, inputs in logic.restrictions:
        for place, node in enumerate(inputs if kind == SEQUENCE else ()):
            later = (events + event for each in inputs[place + 1 :] for event in cut_sets[each])
            held_back[node] = held_back[node].union(later)

    offers: list[list[frozenset[int]]] = [[] for _ in logic.nodes]
    found = {}
    for node in reversed(logic.nodes):
        found[node] = min(offers[node], key=len, default=frozenset()) | held_back[node]
        inputs = logic.inputs(node)
        for place, each in enumerate(inputs):
            spares = inputs[place + 1 :] if logic.gate(node).kind == SPARE else ()
            offers[each].append(found[node].union(*(cut_sets[one] for one in spares)))
    return [found[event] for event in range(events)]


def _order(logic: Logic) -> Order:
    events = range(len(logic.events))
    turns = np.ones((len(events), 1), np.int32)
    waiting = []
    for gate in logic.gates_of_kind(PRIORITY_AND):
        inputs = logic.inputs(gate)
        for position, node in enumerate(inputs):
            for event in filter(logic.is_event, logic.alternatives(node)):
                turns[event] = max(turns[event, 0], len(inputs) - position)
                waiting += [(event, gate, position)] if position else []

    ordered = [logic.inputs(gate) for gate in logic.gates_of_kind(PRIORITY_AND, PRIORITY_OR)]
    exclusive = [inputs for kind, inputs in logic.restrictions if kind == MUTUAL_EXCLUSION]
    earlier = [node for inputs in [*(each[:-1] for each in ordered), *exclusive] for node in inputs]
    later = [node for inputs in [*(each[1:] for each in ordered), *exclusive] for node in inputs]
    spoilers = closure(later, logic.causes) - logic.renewed
    in_race = closure(earlier, logic.causes) if spoilers else set()
    return Order(
        followers=table([sorted(own) for own in _followers(logic)], 2 * len(events)),
        turns=turns,
        turn_gate=np.array([gate for _, gate, _ in waiting], np.int32),
        turn_position=column((position for _, _, position in waiting), SMALL),
        turns_of=inverse_table((event for event, _, _ in waiting), len(events)),
        is_in_race=column((event in in_race for event in events), bool),
        is_spoiler=column((event in spoilers for event in events), bool),
    )


_ORDERS: Cache[Order] = Cache(32)


class Steering(NamedTuple):
    """The numbers by which a forced event is steered.

    Attributes:
        order: What the logic says.
        followers: How many phases must pass, in turn, after an event has failed.
        full_pace: The fastest pace at which it can age.
        alarm: The phase from which a repair or an inspection may renew it.
        repair_time: The typical time of its repair, or 0.
        downtime: The typical time from that phase until it is renewed, or else infinity.
        spoiling_hazard: The hazard of all the spoilers together, over the whole horizon.
    """

    order: Order
    followers: Column
    full_pace: Column
    alarm: Int[np.ndarray, "events 1"]
    repair_time: Column
    downtime: Column
    spoiling_hazard: Float[Array, ""]


def waits_for_inspection(tables: Tables, numbers: Numbers) -> Column:
    """The mean time from a random moment to an event's next inspection, or 0 if it has none."""
    phases = tables.inspection_phases
    wait = jnp.where(tables.is_periodic, numbers.inspection, (phases + 1) / numbers.inspection) / 2
    return safe_divide(1.0, sum_of_rows(tables.inspections_of, 1 / wait))


def steering_of(tables: Tables, numbers: Numbers, horizon: Float[AnyArray, ""]) -> Steering:
    logic = tables.logic
    order = _ORDERS.get(logic, lambda: _order(logic))
    # A spare follows in turn in so far as it does not age while it waits.
    can_sleep = ~tables.always_awake[: tables.events]
    coldness = can_sleep * (1 - jnp.minimum(numbers.dormancy, 1.0))
    in_turn = jnp.concatenate([coldness, jnp.ones_like(coldness)]) * np.tile(tables.phases, (2, 1))
    full_pace = jnp.where(can_sleep, jnp.maximum(numbers.dormancy, 1.0), 1.0)

    repair_time = clocks.typical_time(numbers.repair)
    downtime = repair_time + waits_for_inspection(tables, numbers)
    # An event that no inspection notices must wait until another is worn.
    is_unnoticed = tables.is_inspected & (tables.threshold > tables.phases)
    downtime += is_unnoticed * clocks.typical_time(numbers.life)
    by_horizon = clocks.hazard_from_new(numbers.life, full_pace * horizon)
    return Steering(
        order=order,
        followers=sum_of_rows(order.followers, in_turn),
        full_pace=full_pace,
        alarm=np.where(
            tables.is_inspected, np.minimum(tables.threshold, tables.phases), tables.phases
        ),
        repair_time=repair_time,
        downtime=jnp.where(tables.is_renewed, downtime, np.inf),
        spoiling_hazard=jnp.where(order.is_spoiler, by_horizon, 0.0).sum(),
    )


def chance_of_being_down(
    tables: Tables, numbers: Numbers, steering: Steering, horizon: Float[AnyArray, ""]
) -> Column:
    """Roughly the probability that each event is failed at the horizon, and has failed in time.

    If k phases and then f followers must pass in turn, phase j has 1 / (f + j) of the time. The
    product of their probabilities is then right to first order for exponential lives.
    """
    slow_phases = np.where(tables.is_renewed, steering.alarm - 1, 0)
    quick_phases = tables.phases - slow_phases

    def share_of_time(phases: np.ndarray, followers: Column | float) -> Column:
        """The geometric mean of 1 / (f + j)."""
        log_product = gammaln(followers + phases + 1.0) - gammaln(followers + 1.0)
        return jnp.exp(-log_product / np.maximum(phases, 1))

    # The quick phases must pass within one downtime, at the mean hazard rate of a life.
    window = jnp.minimum(horizon, steering.downtime)
    life = jnp.clip(clocks.typical_time(numbers.life), window, horizon)
    slow_span = horizon * share_of_time(slow_phases, 0.0)
    quick_span = life * share_of_time(quick_phases, steering.followers)
    spans = steering.full_pace * jnp.stack(jnp.broadcast_arrays(slow_span, quick_span))
    slow, quick = clocks.hazard_from_new(numbers.life, spans)
    quick *= safe_divide(window, life)
    chance = (-jnp.expm1(-slow)) ** slow_phases * (-jnp.expm1(-quick)) ** quick_phases
    return chance / steering.order.turns
