"""Which chains stand for a tree, and which solver each gets. The first that will do is taken:

1. The whole chain of every module, if they are all small.
2. Truncated chains for the large modules, if those are repaired. They go deeper and deeper until
   their bounds are close enough.
3. The whole chains, within the budget.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.status import Status
from rarejax.core.types import AnyArray, Float
from rarejax.dynamic.equations import failed
from rarejax.dynamic.logic import Logic
from rarejax.dynamic.markov import mean_time, modules, solution
from rarejax.dynamic.markov.chain import Chain, Part
from rarejax.dynamic.markov.enumeration import enumerate_chain
from rarejax.dynamic.markov.modules import FIRST_FAILURE, INSTANT, LONG_RUN, Module, Split
from rarejax.dynamic.markov.renewal import can_be_bounded, check_comes_back, is_soon_renewed
from rarejax.dynamic.markov.solution import ExactSetup
from rarejax.dynamic.numbers import Numbers
from rarejax.repairable.markov.enumeration import ChainTooLarge
from rarejax.repairable.markov.iteration import plan_sweeps
from rarejax.repairable.markov.measures import Bounded
from rarejax.repairable.markov.selection import SMALL_CHAIN, TINY_CHAIN, steps_for
from rarejax.structure.structure import analysis_of

TRUNCATION_ERROR = 1e-7
"""Tuned: a truncated chain is taken if its relative error is at most this, so that an answer which
is called exact always has six digits."""

# Tuned: each level adds fewer states than the last, so that those ahead are foreseen to add only
# this power of what the last one's growth would.
_GROWTH_AHEAD = 0.5
# Tuned: a module's patterns are held for every state, up to this many numbers.
_MOST_PATTERN_ENTRIES = 2**25


class Request(NamedTuple):
    """What is wanted of a tree.

    Attributes:
        measure: The measure.
        times: The times, or `None` for the MTTF and in the long run.
        max_states: The budget of any one chain.
        max_whole: A smaller budget for a whole chain, whose size cannot be foreseen.
        max_nodes: The budget of the decision diagram.
    """

    measure: str
    times: Float[AnyArray, " times"] | None
    max_states: int
    max_whole: int
    max_nodes: int


class Solved(NamedTuple):
    setup: ExactSetup
    answer: Bounded


def question_of(measure: str, times: Float[AnyArray, " times"] | None) -> str:
    if measure != "unavailability":
        return FIRST_FAILURE
    return LONG_RUN if times is None else INSTANT


def solve(
    logic: Logic, numbers: Numbers, setup: ExactSetup, times: Float[AnyArray, " times"] | None
) -> Bounded:
    with np.errstate(all="ignore"):
        if setup.measure == "mttf":
            return mean_time.mttf(logic, numbers, setup)
        return solution.probability(logic, numbers, setup, times)


def for_any_numbers(logic: Logic, request: Request) -> ExactSetup:
    """Whole chains, with solvers that do not depend on the numbers."""
    # The grid of an integral would depend on them, so the MTTF needs one chain.
    parts = _split(logic, request, whole=request.measure == "mttf")
    most = request.max_whole if request.times is None else min(request.max_whole, SMALL_CHAIN)
    chains = [enumerate_chain(module.shape, most) for module in parts.modules]
    return _setup(logic, parts, chains, request)


def for_these_numbers(logic: Logic, numbers: Numbers, request: Request) -> Solved:
    """The chains that answer soonest for these NumPy numbers, and their answer."""
    parts = _split(logic, request, whole=False)
    small = [_if_small(module, request) for module in parts.modules]
    large = [module for module, chain in zip(parts.modules, small, strict=True) if chain is None]
    is_integrated = request.measure == "mttf" and not parts.is_one_chain
    if large and not is_integrated and all(can_be_bounded(each.shape.logic) for each in large):
        solved = _truncated(logic, numbers, parts, small, request)
        if solved is not None:
            return solved
    chains = [
        enumerate_chain(module.shape, request.max_whole) if chain is None else chain
        for module, chain in zip(parts.modules, small, strict=True)
    ]
    return _solved(logic, numbers, _setup(logic, parts, chains, request), request)


def _split(logic: Logic, request: Request, *, whole: bool) -> Split:
    parts = modules.split(logic, question_of(request.measure, request.times), whole=whole)
    for module in parts.modules:
        for event in module.events:
            if not logic.events[event].is_markov:
                raise ModelError(
                    f"exact needs exponential laws for {logic.describe(event)}, since it is in a"
                    " dynamic part of the tree. Use method='sampling'."
                )
        for number in module.inspections:
            if logic.inspections[number].is_periodic:
                raise ModelError(
                    "exact needs exponential times between inspections. Use method='sampling'."
                )
    return parts


def _if_small(module: Module, request: Request) -> Chain | None:
    try:
        return enumerate_chain(module.shape, min(request.max_whole, SMALL_CHAIN))
    except ChainTooLarge:
        return None


def _truncated(
    logic: Logic, numbers: Numbers, parts: Split, small: list[Chain | None], request: Request
) -> Solved | None:
    """The answer of chains that are deep enough, or `None` if the budget seems too small."""
    states = 1
    missing = math.inf
    for depth in itertools.count(1):
        chains = [
            enumerate_chain(module.shape, request.max_states, depth) if chain is None else chain
            for module, chain in zip(parts.modules, small, strict=True)
        ]
        solved = _solved(logic, numbers, _setup(logic, parts, chains, request, depth), request)
        with np.errstate(all="ignore"):
            if solved.answer.looseness <= TRUNCATION_ERROR:
                return solved
            # While the chain is too shallow to fail, the error is taken as the whole answer.
            looseness = np.fmin(solved.answer.looseness, 1.0)
            gain = _left_out(solved, numbers) / missing
            levels_ahead = np.log(TRUNCATION_ERROR / looseness) / np.log(gain)
        growth = max(chain.states for chain in chains) / states
        states = max(chain.states for chain in chains)
        missing = _left_out(solved, numbers)
        log_foreseen = math.log(states) + levels_ahead * _GROWTH_AHEAD * math.log(growth)
        if not gain < 1 or log_foreseen > math.log(request.max_states):
            break
    return None


def _left_out(solved: Solved, numbers: Numbers) -> np.float64:
    """A figure for the weight of the paths that leave the chains, which falls with each level."""
    if solved.setup.measure != "mttf":
        return np.max(solved.answer.above)
    (part,) = solved.setup.parts
    found, _ = solution.averages(part, numbers)
    return found[solution.OVERFLOW] * part.excursion_time(numbers)


def _setup(
    logic: Logic, parts: Split, chains: Sequence[Chain], request: Request, depth: int | None = None
) -> ExactSetup:
    question = question_of(request.measure, request.times)
    is_mttf = request.measure == "mttf"
    for chain in chains:
        if chain.states * len(chain.patterns) > _MOST_PATTERN_ENTRIES:
            raise ChainTooLarge(_MOST_PATTERN_ENTRIES // len(chain.patterns))
    if question == LONG_RUN:
        for module, chain in zip(parts.modules, chains, strict=True):
            check_comes_back(logic, module, chain)

    equations = modules.static_logic(logic, parts, [chain.patterns for chain in chains])
    structure = equations.structure(failed(logic.top), negated=is_mttf)
    diagram = analysis_of(structure).diagram(request.max_nodes)
    meanings = [("event", event) for event in range(len(logic.events))]
    meanings += [("coin", j) for j in range(len(logic.dependencies))]
    outcomes = [
        ("outcome", number, outcome)
        for number, chain in enumerate(chains)
        for outcome in range(len(chain.patterns))
    ]
    place = {meaning: number for number, meaning in enumerate([*meanings, *outcomes])}

    needs_averages = question == LONG_RUN or (is_mttf and parts.is_one_chain)
    setup = ExactSetup(
        parts=tuple(
            _part(module, chain, needs_averages, depth)
            for module, chain in zip(parts.modules, chains, strict=True)
        ),
        diagram=diagram.compiled,
        variables=np.array([place[each] for each in equations.variables] or [0], np.int32),
        grid=np.zeros(0) if is_mttf and not parts.is_one_chain else None,
        logic=logic,
        measure=request.measure,
        question=question,
        nodes=len(diagram),
    )
    return replace(setup, may_last=is_mttf and mean_time.may_last(logic, setup))


def _part(module: Module, chain: Chain, needs_averages: bool, depth: int | None) -> Part:
    logic = module.shape.logic
    events = len(logic.events)

    def forgets_by(event: int) -> int:
        if not logic.renewed:
            return 3 * events  # Nothing comes back, so one sweep is all. This is the entry's clock.
        if not is_soon_renewed(logic, event):
            return event
        inspections = logic.inspections_of[event]
        return 3 * events + inspections[0] if inspections else 2 * events + event

    return Part(
        chain=chain,
        events=np.array(module.events, np.int32),
        dependencies=np.array(module.dependencies, np.int32),
        inspections=np.array(module.inspections, np.int32),
        forgets_by=np.array([forgets_by(event) for event in range(events)], np.int32),
        inspection_phases=np.array([each.phases for each in logic.inspections], np.int32),
        sweeps=plan_sweeps(chain) if needs_averages and chain.states > TINY_CHAIN else None,
        depth=depth if (chain.target > chain.states).any() else None,
    )


def _solved(logic: Logic, numbers: Numbers, setup: ExactSetup, request: Request) -> Solved:
    def up_to(time: float) -> ExactSetup:
        parts = (_with_steps(part, numbers, time, request.max_states) for part in setup.parts)
        return replace(setup, parts=tuple(parts))

    def survival_at(time: float) -> float:
        with np.errstate(all="ignore"):
            return solution.probability(logic, numbers, up_to(time), np.array([time])).value[0]

    if request.times is not None:
        setup = up_to(float(request.times.max()))
    elif setup.grid is not None and not setup.may_last:
        grid = mean_time.grid(numbers, survival_at)
        setup = replace(up_to(float(grid[-1])), grid=grid)

    answer = solve(logic, numbers, setup, request.times)
    is_small = all(part.chain.states <= SMALL_CHAIN for part in setup.parts)
    is_sparse = any(part.sweeps is not None or part.steps for part in setup.parts)
    if answer.status == Status.NOT_CONVERGED and is_small and is_sparse:
        dense = (replace(part, sweeps=None, steps=None) for part in setup.parts)
        setup = replace(setup, parts=tuple(dense))
        answer = solve(logic, numbers, setup, request.times)
    return Solved(setup, answer)


def _with_steps(part: Part, numbers: Numbers, time: float, max_states: int) -> Part:
    if part.chain.states <= TINY_CHAIN:
        return part
    rates, _ = part.rates_from_start(numbers)
    return replace(part, steps=steps_for(part.chain, rates, time, max_states))
