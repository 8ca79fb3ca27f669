"""Which chains stand for a system, and which solver each gets. The first that will do is taken:

1. The whole chain, if it is small. It serves any numbers.
2. The chain of lumped components, in independent parts where the measure allows.
3. That chain truncated, deeper and deeper until its bounds are close enough.

The last two need the model's numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.status import Status
from rarejax.core.types import Float
from rarejax.repairable.markov import measures, truncation
from rarejax.repairable.markov.chain import MarkovChain, Rates, Transitions, type_rates
from rarejax.repairable.markov.enumeration import (
    MOST_TRANSITIONS_PER_STATE,
    ChainTooLarge,
    enumerate_chain,
)
from rarejax.repairable.markov.iteration import plan_sweeps
from rarejax.repairable.markov.layout import Layout
from rarejax.repairable.markov.measures import ABSORBING_MEASURES, Bounded, Part
from rarejax.repairable.markov.squaring import SQUARINGS
from rarejax.repairable.markov.uniformisation import steps_needed
from rarejax.repairable.model import LONG_RUN_MEASURES, Repairable
from rarejax.structure.on_host import fewest_failures

SMALL_CHAIN = 2000
"""Tuned: the dense solvers hold for any numbers, and take some seconds for this many states."""
TINY_CHAIN = 160
"""Tuned: up to this many states they take about as long as the sparse ones, or less."""
# Tuned: a step of uniformisation costs as much as this many transitions, beside its own. A
# transition costs as much as so many of the operations in a product of matrices.
_TRANSITIONS_IN_STEP = 4000
_OPERATIONS_IN_TRANSITION = 20
# Tuned: uniformisation may visit this many transitions for each state of the budget, which takes
# about as long as to enumerate them.
_VISITS_PER_STATE = 3000
# Tuned: each truncation has up to this many times the states of the last, from the first figure.
_FIRST_TRUNCATION = 15_000
_TRUNCATION_GROWTH = 8
# Tuned: the number of states that is foreseen may be too large by about this factor.
_FORESIGHT_MARGIN = 16
# Tuned: a deeper level may narrow the bounds by up to this many times more than the last ones did.
_GAIN_MARGIN = 2
# Derived: bounds this close are no wider than the rounding error of a large chain.
_ROUNDING = 1e-12


class Question(NamedTuple):
    """What is wanted of a model.

    Attributes:
        measure: The measure.
        times: The times, or `None` in the long run.
        max_states: The budget of any one chain.
        wanted: A truncated chain is taken at once if its relative error is at most this.
        tolerated: It is taken at all only if its error is at most this.
    """

    measure: str
    times: Float[np.ndarray, " times"] | None
    max_states: int
    wanted: float = _ROUNDING
    tolerated: float = 0.01

    @property
    def absorbing(self) -> bool:
        return self.measure in ABSORBING_MEASURES

    @property
    def in_long_run(self) -> bool:
        return self.times is None and self.measure in LONG_RUN_MEASURES


class Solved(NamedTuple):
    parts: tuple[Part, ...]
    answer: Bounded


class _Truncation(NamedTuple):
    depth: int
    looseness: float


class TooSlow(ModelError):
    def __init__(self, states: int) -> None:
        super().__init__(
            f"The Markov chain has {states:,} states, and time scales so far apart that solving it"
            " would take too long. Raise max_states, or use method='sampling'."
        )


def for_any_numbers(model: Repairable, question: Question) -> tuple[Part, ...]:
    """The whole chain, with solvers that do not depend on the numbers."""
    layout = Layout.of(model, in_long_run=question.in_long_run)
    most = question.max_states if question.times is None else min(question.max_states, SMALL_CHAIN)
    return (_part(_whole_chain(layout, question, most), question),)


def for_these_numbers(model: Repairable, question: Question) -> Solved:
    """The chains that answer soonest for a model with NumPy leaves, and their answer."""
    layout = Layout.of(model, in_long_run=question.in_long_run)
    try:
        chain = _whole_chain(layout, question, min(question.max_states, SMALL_CHAIN))
        return _solved(model, [chain], question)
    except ChainTooLarge:
        pass

    layout = layout.lumped(type_rates(model))
    has_parts = question.measure in ABSORBING_MEASURES or (
        question.measure == "unavailability" and question.times is not None
    )
    layouts = layout.independent_parts() if has_parts else [layout]
    if len(layouts) > 1:
        try:
            chains = [_whole_chain(each, question, question.max_states) for each in layouts]
            return _solved(model, chains, question)
        except (ChainTooLarge, TooSlow):
            pass
    return _whole_or_truncated(model, layout, question)


def _whole_chain(layout: Layout, question: Question, most: int) -> MarkovChain:
    if layout.states_by_level(absorbing=question.absorbing).sum() > _FORESIGHT_MARGIN * most:
        if not question.absorbing:
            raise ChainTooLarge(most)
        # Failure may cut the chain far shorter, which only a search can tell. It is worth a try.
        most = min(most, max(most // _FORESIGHT_MARGIN, SMALL_CHAIN))
    return enumerate_chain(layout, most, absorbing=question.absorbing)


def _whole_or_truncated(model: Repairable, layout: Layout, question: Question) -> Solved:
    by_level = layout.states_by_level(absorbing=question.absorbing)
    if not truncation.can_be_bounded(layout):
        return _solved(model, [_whole_chain(layout, question, question.max_states)], question)

    # A chain that fits whole is solved to the last digit, whatever less would do.
    fits = by_level.sum() <= question.max_states
    wanted = _ROUNDING if fits else question.wanted
    depths = list(_depths(by_level, len(layout.counts), question.max_states))
    best = None
    earlier = None
    for depth in depths:
        if not _can_fail_within(layout, depth + question.absorbing) and depth < len(by_level) - 1:
            continue
        chain = enumerate_chain(
            layout, question.max_states, absorbing=question.absorbing, depth=depth
        )
        best = _solved(model, [chain], question)
        looseness = float(best.answer.looseness)
        if looseness <= wanted:
            break
        gain = _best_gain(model, chain)
        if earlier is not None and looseness < earlier.looseness < np.inf:
            seen = (looseness / earlier.looseness) ** (1 / (depth - earlier.depth))
            gain = max(gain, seen / _GAIN_MARGIN)
        if not fits and looseness * gain ** (depths[-1] - depth) > question.tolerated:
            break
        earlier = _Truncation(depth, looseness)
    if best is None or not best.answer.looseness <= question.tolerated:
        raise ChainTooLarge(question.max_states)
    return best


def _depths(by_level: Float[np.ndarray, " levels"], classes: int, max_states: int) -> Iterator[int]:
    """Increasing depths, of which the last is the greatest that the budget allows."""
    states = np.cumsum(by_level)
    # Any unit that works can fail, even in the deepest states.
    failures = np.cumsum(by_level * np.minimum(classes, np.arange(len(by_level))[::-1]))
    size = np.maximum(states, (states + failures) / MOST_TRANSITIONS_PER_STATE)
    budget = 0
    last = 0
    while budget < max_states:
        budget = min(max(budget * _TRUNCATION_GROWTH, _FIRST_TRUNCATION), max_states)
        depth = int(np.searchsorted(size, budget, side="right")) - 1
        if depth > last:
            yield (last := depth)


def _can_fail_within(layout: Layout, failures: int) -> bool:
    """Whether so few failed units might fail the system. If not, the chain shows nothing."""
    model = layout.model
    if model.structure is None:
        return bool((layout.counts - layout.required).min() < failures)
    return fewest_failures(model.structure, ~model._is_repaired) <= failures


def _best_gain(model: Repairable, chain: MarkovChain) -> float:
    """About the least factor by which one more level could narrow the bounds."""
    failure_rates, repair_rates = chain.class_rates(model)
    crews = min(model._n_crews, int(chain.level.max()) + 1)
    return min(float(np.max(failure_rates / repair_rates)) / crews, 1.0)


def _part(chain: MarkovChain, question: Question) -> Part:
    needs_averages = question.times is None
    return Part(
        chain,
        averaging=plan_sweeps(chain) if needs_averages and chain.states > TINY_CHAIN else None,
        is_lumped=bool((chain.members.max(1) < 1).any()),
        is_truncated=bool((chain.target > chain.states).any()),
        can_last=question.measure == "mttf" and _can_last(chain),
    )


def _can_last(chain: MarkovChain) -> bool:
    """Whether some state has no way out of the chain."""
    can_leave = np.arange(chain.states + 2) >= chain.states
    while not can_leave.all():
        sources = chain.source[can_leave[chain.target] & ~can_leave[chain.source]]
        if not len(sources):
            return True
        can_leave[sources] = True
    return False


def _solved(model: Repairable, chains: list[MarkovChain], question: Question) -> Solved:
    parts = tuple(_part(chain, question) for chain in chains)
    last_time = None if question.times is None else float(question.times.max())
    if last_time is None and len(parts) > 1:
        last_time = measures.LATEST_TIME_OVER_MTTF * float(measures.rough_mttf(model, parts))
    if last_time is not None:
        parts = tuple(_with_steps(model, part, last_time, question.max_states) for part in parts)

    answer = measures.solve(model, parts, question.measure, question.times)
    largest = max(part.chain.states for part in parts)
    if answer.status == Status.NOT_CONVERGED and largest <= SMALL_CHAIN:
        parts = tuple(replace(part, averaging=None, steps=None) for part in parts)
        answer = measures.solve(model, parts, question.measure, question.times)
    return Solved(parts, answer)


def _with_steps(model: Repairable, part: Part, time: float, max_states: int) -> Part:
    if part.chain.states <= TINY_CHAIN:
        return part
    return replace(part, steps=steps_for(part.chain, part.chain.rates(model), time, max_states))


def steps_for(chain: Transitions, rates: Rates, time: float, max_states: int) -> int | None:
    """The steps of uniformisation, or `None` if squaring is quicker. The chain is not tiny."""
    visits = _VISITS_PER_STATE * max(max_states, SMALL_CHAIN)
    if chain.states <= SMALL_CHAIN:
        visits = SQUARINGS * chain.states**3 // _OPERATIONS_IN_TRANSITION
    most = visits / (len(chain.source) + _TRANSITIONS_IN_STEP)
    steps = steps_needed(chain, rates, time, most)
    if steps is None and chain.states > SMALL_CHAIN:
        raise TooSlow(chain.states)
    return steps
