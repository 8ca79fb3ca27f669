"""The choice of method behind `"auto"` and `"sampling"`, for a system's probability of failure.

In order of preference: the exact diagram, direct sampling where failure is common, coverage where a
pilot shows that it is quick, and splitting, which always applies.
"""

import math
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from rarejax.core import clock
from rarejax.core.estimator import accepted
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.types import Array, Float, Key, Times
from rarejax.structure import bdd, dominant_cut_sets
from rarejax.structure.analysis import StructureAnalysis
from rarejax.structure.bdd import MAX_NODES, DiagramTooLarge
from rarejax.structure.network import Network
from rarejax.structure.structure import analysis_of
from rarejax.system import _coverage, _crude, _dagger, _exact, _splitting
from rarejax.system.model import System, needs_time
from rarejax.system.planning import BLOCK_NANOSECONDS
from rarejax.system.times import as_times, representative_probabilities

# Tuned: the longest foreseen run for which each method is taken. Direct sampling needs no
# preparation, and coverage compiles sooner than splitting. Checked on the table of `bench.rare`.
_MOST_NANOSECONDS_DIRECT = 1e8
_MOST_NANOSECONDS_COVERAGE = 1.5e9

# Tuned: a quarter of the usual budget, which bounds the time that is lost when the cut sets turn
# out not to fit. Checked on the same table.
_CUT_SET_NODES = 1_000_000

# Tuned: beyond this, the diagram of the votes alone takes seconds to build and to walk, and their
# cut sets overlap too much for coverage. Checked on the votes of `bench.stress`.
_MOST_OPERATIONS_IN_VOTES = 20_000

# Tuned: the pilot of coverage is thrown away, so it takes at most a tenth of `max_evals`.
_BUDGET_OVER_PILOT = 10


def choose(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    analysis = analysis_of(model.structure)

    def planned(method: Method, reason: str, goal: Goal = goal, options: Options = options) -> Plan:
        assert method.plan is not None
        plan = method.plan(key, model, goal, accepted(method.estimator, options))
        return replace(plan, reason=reason)

    max_nodes = options.get("max_nodes", MAX_NODES)
    if goal.exact_allowed and analysis.diagram_fits(max_nodes, goal.deadline):
        nodes = len(analysis.diagram(max_nodes))
        return planned(_exact.METHOD, f"The decision diagram fits, with {nodes:,} nodes.")
    opening = ""
    if goal.exact_allowed:
        opening = "The decision diagram does not fit. "
        if goal.expired:
            opening = "The decision diagram was not ready within max_seconds. "

    fallback = partial(planned, _splitting.METHOD, "Splitting needs no list of cut sets.")

    if _direct_sampling_is_quick(model, goal, options):
        # Dagger sampling is sure to lower the variance only if the structure is coherent.
        method = _dagger.METHOD if analysis.coherent else _crude.METHOD
        plan = planned(method, f"{opening}Failure is common enough for direct sampling.")
        return replace(plan, fallback=fallback)

    # Cut sets come from the diagram, so under "auto" they are known by now not to fit.
    pilot_evals = 0
    if not goal.exact_allowed and _cut_sets_are_worth_trying(analysis):
        reason = "Failure is rare, and the minimal cut sets fit in a diagram and overlap little."
        with_budget = {"max_nodes": _CUT_SET_NODES, **options}
        try:
            with clock.giving_up_at(goal.deadline):
                plan = planned(_coverage.METHOD, reason, options=with_budget)
        except (DiagramTooLarge, clock.OutOfTime):
            pass
        else:
            is_quick, pilot_evals = _try_coverage(key, model, goal, plan)
            if is_quick:
                return replace(plan, pilot_evals=pilot_evals, fallback=fallback)

    reason = f"{opening}Failure is rare, and splitting needs no list of cut sets."
    return replace(planned(_splitting.METHOD, reason), pilot_evals=pilot_evals)


def _cut_sets_are_worth_trying(analysis: StructureAnalysis) -> bool:
    # A network has far too many.
    if not analysis.coherent or isinstance(analysis.form, Network):
        return False
    votes = (gate for gate in analysis.gates.gates if 1 < gate[0] < len(gate[1]))
    return sum(map(bdd.operations, votes)) < _MOST_OPERATIONS_IN_VOTES


def _direct_sampling_is_quick(model: System, goal: Goal, options: Options) -> bool:
    # It needs 1 / (Q rtol ** 2) samples.
    log_probability = _log_rough_probability(model, options.get("times"))
    log_samples = -2 * math.log(goal.planning_rtol) - log_probability
    affordable = _MOST_NANOSECONDS_DIRECT / _crude.sample_nanoseconds(model, options)
    return log_samples < math.log(min(affordable, goal.max_evals or math.inf))


def _log_rough_probability(model: System, times: Times | None) -> float:
    """The log of the sum over the dominant cut sets, at the earliest positive time."""
    if times is not None:
        times = [min((time for time in as_times(times) if time > 0), default=0.0)]
    costs = dominant_cut_sets.costs_of(*representative_probabilities(model, times))
    cubes = analysis_of(model.structure).dominant_cut_sets(costs, dominant_cut_sets.MOST_CUBES)
    log_probabilities = [-costs[list(cube)].sum() for cube in cubes]
    return float(min(np.logaddexp.reduce(log_probabilities, initial=-np.inf), 0.0))


def _try_coverage(key: Key, model: System, goal: Goal, plan: Plan) -> tuple[bool, int]:
    """Whether a pilot foresees that coverage will soon reach the goal, and what the pilot cost."""
    most = max((goal.max_evals or sys.maxsize) // _BUDGET_OVER_PILOT, 2)
    pilot = _coverage.pilot_run(key, model, plan, most)
    samples = int(pilot.n_evals)
    pilots_needed = (np.max(pilot.rel_error) / goal.planning_rtol) ** 2
    nanoseconds = pilots_needed * BLOCK_NANOSECONDS * samples / plan.n
    return bool(pilot.ok and nanoseconds < _MOST_NANOSECONDS_COVERAGE), samples


@staged
def _probabilities(stack: System) -> Float[Array, "members components"]:
    return jax.vmap(System.probabilities)(stack)


def most_reliable_member(stack: System) -> int:
    """The member of a stack whose plan is safe for all: that with the most reliable components."""
    if stack.time is None and needs_time(stack):
        return 0
    p = _probabilities(stack)
    log_p = np.log(np.maximum(np.nan_to_num(p), 1e-300))
    return int(np.argmin(log_p.sum(-1, where=p > 0)))
