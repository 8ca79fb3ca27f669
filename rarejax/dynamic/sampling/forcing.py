"""How a forced event is made to be down at the horizon, and the likelihood ratio r of that.

A forced event keeps its natural hazard, and also meets a *shock* before the horizon. Let R be the
hazard that is left until then. The shock comes after the fraction x of it, where x has the survival

    S(x) = (1 - x) / (1 + (m - 1) x).

The *odds* m are large for an event that others must follow, and small for one that must fail late
so as not to be repaired in time. A step that uses up the fraction x multiplies r by S(x), or if the
event wears at its end, by S(x) - S'(x) / R.

The share of that sum that is natural becomes the event's *hold*. It multiplies the hazard of the
repair, or of the inspection, that would undo a shock. So a forced failure lasts, and a natural one
is repaired as usual.

All of this is worked out for every event, forced or not, since `plans` needs every r.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import Array, Bool, Float
from rarejax.dynamic.marking import Marking, Move
from rarejax.dynamic.numbers import Numbers
from rarejax.dynamic.sampling import clocks
from rarejax.dynamic.sampling.clocks import Ages, ByEvent
from rarejax.dynamic.sampling.steering import Steering
from rarejax.dynamic.tables import Tables, any_of_rows, max_of_rows, sum_of_rows
from rarejax.simulation.lanes import safe_divide

# The tuned constants below are checked on tests/problems/stress/dynamic.py.

# Tuned: the odds of an event are multiplied by this while it would spoil a priority AND. A smaller
# factor would hide the other ways in which it can fail the top.
_DEFERRAL = 0.1
# Tuned: the odds that make room for followers are at most this power of their number, which suits a
# Weibull life of that shape.
_STEEPEST_LIFE = 3
# Tuned: if the spoilers' hazard is above the first figure, this share of the shocks of an event in
# a race with them are spread evenly in log x, down to well before the first spoiler is due.
_QUICK_SPOILERS = 2.0
_EARLY_SHARE = 0.5
_EARLY_MARGIN = 4.0
# Tuned: a hold of less would gain nothing.
_LEAST_HOLD = 1e-3
# Derived: these keep ratios of hazards within float32.
_TINY = 1e-30
_VAST = 1e30


class Forcing(NamedTuple):
    """The plan of each path, and what its history has made of it so far.

    Attributes:
        events: Which events are forced.
        coins: Which coins are forced to come up.
        is_steered: Whether the path is still steered at all.
        log_ratio: The log of each event's r.
        coin_log_ratio: That of each coin's.
        hold: Each event's hold.
        leads: For each listing of an event in an inspection, whether that event was the first of
            them to be worn. The inspection has the hold of that one.
    """

    events: Bool[Array, "events lanes"]
    coins: Bool[Array, "dependencies lanes"]
    is_steered: Bool[Array, " lanes"]
    log_ratio: ByEvent
    coin_log_ratio: Float[Array, "dependencies lanes"]
    hold: ByEvent
    leads: Bool[Array, "listings lanes"]


def start(
    tables: Tables, events: Bool[Array, "events lanes"], coins: Bool[Array, "dependencies lanes"]
) -> Forcing:
    lanes = events.shape[1]
    return Forcing(
        events=events,
        coins=coins,
        is_steered=jnp.ones(lanes, bool),
        log_ratio=jnp.zeros(events.shape),
        coin_log_ratio=jnp.zeros(coins.shape),
        hold=jnp.ones(events.shape),
        leads=jnp.zeros((len(tables.listing_event), lanes), bool),
    )


class Shocks(NamedTuple):
    """The law of each event's shock in one step.

    Attributes:
        budget: R, or 0 if there is no shock.
        odds: m.
        early_share: The share of the shocks whose density is in proportion to 1 / (1 + K x).
        early_range: K. Both are `None` for a tree with no races.
    """

    budget: ByEvent
    odds: ByEvent
    early_share: ByEvent | None
    early_range: ByEvent | None

    def draw(self, u: ByEvent) -> ByEvent:
        """The hazard after which each comes."""
        if self.early_share is None or self.early_range is None:
            x = _fraction_with_survival(u, self.odds)
        else:
            # One uniform picks the part of the mixture, and then the value.
            share = self.early_share
            early = (
                jnp.expm1(safe_divide(u, share) * jnp.log1p(self.early_range)) / self.early_range
            )
            usual = _fraction_with_survival((u - share) / (1 - share), self.odds)
            x = jnp.where(u < share, early, usual)
        return jnp.where(self.budget > 0, x * self.budget, np.inf)

    def survival_and_density(self, spent: ByEvent) -> tuple[ByEvent, ByEvent]:
        """S(x) and -S'(x) / R, after so much hazard."""
        per_budget = safe_divide(1.0, self.budget)
        x = jnp.minimum(spent * per_budget, 1.0)
        reciprocal = 1 / ((1 - x) + self.odds * x)
        survival = (1 - x) * reciprocal
        density = self.odds * reciprocal * reciprocal
        if self.early_share is not None and self.early_range is not None:
            K = self.early_range
            early_survival = jnp.maximum(1 - jnp.log1p(K * x) / jnp.log1p(K), 0.0)
            early_density = K / (1 + K * x) / jnp.log1p(K)
            survival += self.early_share * (early_survival - survival)
            density += self.early_share * (early_density - density)
        return survival, density * per_budget


def _fraction_with_survival(survival: ByEvent, odds: ByEvent) -> ByEvent:
    return (1 - survival) / ((1 - survival) + odds * survival)


def shocks_of(
    tables: Tables,
    numbers: Numbers,
    steering: Steering,
    forcing: Forcing,
    marking: Marking,
    age: Ages,
    left: Float[Array, " lanes"],
) -> Shocks:
    order = steering.order
    has_races = bool(order.is_in_race.any())
    to_come = jnp.maximum(tables.phases - marking.phase, 1) + steering.followers
    waiting = _time_down(tables, steering, marking)
    spans = [left, left / to_come]
    spans += [left + jnp.where(tables.is_renewed, waiting, 0.0)] * bool(tables.logic.renewed)
    spans += [left / (_EARLY_MARGIN * (1 + steering.spoiling_hazard))] * has_races
    # At full pace, a dormant spare keeps most of its shock for when it wakes. But a late shock is
    # at the far end of the budget, which a dormant spare would then never reach.
    is_late = tables.is_renewed & (marking.phase + 1 >= steering.alarm)
    is_warm = ~marking.awake[: tables.events] & (numbers.dormancy > 0)
    pace = jnp.where(is_late, jnp.where(is_warm, numbers.dormancy, 1.0), steering.full_pace)
    paced = jnp.stack([pace * span for span in spans])
    budget, within_own_share, *others = clocks.hazard_over(numbers.life, age, paced)

    odds = jnp.clip(budget / jnp.maximum(within_own_share, _TINY), 1.0, to_come**_STEEPEST_LIFE)
    is_out_of_turn = marking.memory[order.turn_gate - tables.events] < order.turn_position
    odds *= order.turns * jnp.where(any_of_rows(order.turns_of, is_out_of_turn), _DEFERRAL, 1.0)
    if tables.logic.renewed:
        # For an exponential life, these odds give the time before the horizon a Lomax law.
        late_odds = 1 - budget / jnp.maximum(others[0], _TINY)
        late_odds = jnp.maximum(late_odds, _outage_is_held(tables, forcing.hold))
        odds *= jnp.where(is_late, jnp.maximum(late_odds, np.finfo(odds.dtype).eps), 1.0)

    budget = jnp.where(forcing.is_steered & (budget > _TINY), budget, 0.0)
    if not has_races:
        return Shocks(budget, odds, None, None)
    must_hurry = order.is_in_race & ~is_late & (steering.spoiling_hazard > _QUICK_SPOILERS)
    early_range = jnp.clip(budget / jnp.maximum(others[-1], _TINY), 1.0, _VAST)
    return Shocks(budget, odds, _EARLY_SHARE * must_hurry, early_range)


def _time_down(tables: Tables, steering: Steering, marking: Marking) -> ByEvent:
    """How long each event would stay down if it failed now, behind those that are in its queue."""
    if not tables.logic.crews:
        return steering.downtime
    return steering.downtime + sum_of_rows(tables.mates, (marking.queue > 0) * steering.repair_time)


def _outage_is_held(tables: Tables, hold: ByEvent) -> ByEvent:
    """Near 1 if an event's crew or inspection is held to the horizon, so any time will do."""
    held = max_of_rows(tables.mates, 1 - hold)
    if not tables.logic.inspections:
        return held
    by_inspection = max_of_rows(tables.inspected, 1 - hold)
    return jnp.maximum(held, max_of_rows(tables.inspections_of, by_inspection))


def repair_holds(numbers: Numbers, forcing: Forcing) -> ByEvent:
    return jnp.where(clocks.is_random(numbers.repair) & forcing.is_steered, forcing.hold, 1.0)


def inspection_holds(
    tables: Tables,
    numbers: Numbers,
    steering: Steering,
    forcing: Forcing,
    marking: Marking,
    left: Float[Array, " lanes"],
) -> tuple[Float[Array, "inspections lanes"], Bool[Array, "inspections lanes"]]:
    """The factor on each inspection's rate if its leading event is forced, and whether it is."""
    # An event that needs a repair after its inspection may be down though the inspection is made.
    hold = jnp.maximum(forcing.hold, safe_divide(steering.repair_time, steering.downtime))
    slowing = max_of_rows(tables.listings_of, forcing.leads * (1 - hold[tables.listing_event]))
    # The phases before the last may pass, and are only spread over the time that is left.
    to_spare = tables.inspection_phases - 1 - marking.inspection
    spread = jnp.minimum(to_spare / jnp.maximum(numbers.inspection * left, _TINY), 1.0)
    holds = jnp.where(forcing.is_steered & ~tables.is_periodic, jnp.maximum(1 - slowing, spread), 1)
    is_forced = forcing.leads & forcing.events[tables.listing_event]
    return holds, any_of_rows(tables.listings_of, is_forced)


def log_ratio_of_hold(
    hold: Float[Array, "rows lanes"], spent: Float[Array, "rows lanes"], rings: Bool[Array, "..."]
) -> Float[Array, "rows lanes"]:
    """For a clock whose hazard is multiplied by `hold`, and which has spent so much of it."""
    return (1 - hold) * spent + jnp.log(jnp.where(rings, hold, 1.0))


def after_wear(
    steering: Steering, forcing: Forcing, shocks: Shocks, spent: ByEvent, phase: Array, move: Move
) -> Forcing:
    """After a step from `phase` in which each life has spent so much hazard."""
    survival, density = shocks.survival_and_density(spent)
    ratio = survival + jnp.where(move.wears, density, 0.0)
    is_alarming = move.wears & (phase + 1 >= steering.alarm)
    hold = forcing.hold * jnp.where(is_alarming, safe_divide(survival, ratio), 1.0)
    return forcing._replace(
        log_ratio=forcing.log_ratio + jnp.log(ratio), hold=jnp.maximum(hold, _LEAST_HOLD)
    )


def after_tosses(numbers: Numbers, forcing: Forcing, move: Move) -> Forcing:
    change = jnp.where(move.wins, -jnp.log(numbers.coin), jnp.where(move.loses, -np.inf, 0.0))
    can_be_forced = numbers.coin > 0
    return forcing._replace(
        coin_log_ratio=forcing.coin_log_ratio + jnp.where(can_be_forced, change, 0)
    )


def after_move(
    tables: Tables,
    forcing: Forcing,
    marking: Marking,
    *,
    was_busy: Bool[Array, "inspections lanes"],
    is_renewed: Bool[Array, "events lanes"],
) -> Forcing:
    """With the holds and the leading events of the new marking."""
    is_worn = (marking.phase >= tables.threshold)[tables.listing_event]
    leads = is_worn & (forcing.leads | ~was_busy[tables.listing_inspection])
    return forcing._replace(hold=jnp.where(is_renewed, 1.0, forcing.hold), leads=leads)
