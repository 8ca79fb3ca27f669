"""Bound Monte Carlo (Kumamoto, Tanaka and Inoue, 1977; section 4 of Kumamoto's review).

Some cut sets give a lower structure function and some path sets an upper one, with the exact
probabilities Q_L and Q_U. Only the set Y of states between the two is in question. With N states
s_ν drawn given Y,

    Q_1 = Q_L + (Q_U - Q_L) (1 / N) Σ ψ(s_ν),    Var Q_1 = (Q_U - Q) (Q - Q_L) / N.

These are equations 26 and 27, which the review states for the reliability. We work with Q itself,
which keeps its digits. The states are drawn exactly, by walking a decision diagram of Y, and the
sets are chosen automatically (`bounding_sets`) unless the user gives them.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import ceil_div, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.elementary import safe_log
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.host import outside_trace
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.summary import Mean
from rarejax.core.types import Array, Bool, Float, Key, StatusCode, Times
from rarejax.structure import bdd, dominant_cut_sets
from rarejax.structure.analysis import StructureAnalysis
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import Walk
from rarejax.structure.structure import analysis_of
from rarejax.system import birnbaum, bitsliced, bounding_sets, exact_part
from rarejax.system.bounding_sets import Members
from rarejax.system.model import System
from rarejax.system.planning import block_plan
from rarejax.system.times import at_times, representative_probabilities, underflow_status

NamedSets = Iterable[Iterable[Hashable]]
_SET_OPTIONS = ("cut_sets", "path_sets")
_MOST_GRADIENT_STATES = 2**15  # They are all held at once.
_NANOSECONDS_PER_COMPONENT = 20  # The rough cost of a sample, which only sizes the blocks.


class BoundingDiagrams(eqx.Module):
    """The lower structure function, and the set Y between it and the upper one."""

    lower: Walk
    between: Walk


class BoundDetails(eqx.Module):
    """The exact bounds on the probability of failure.

    Attributes:
        lower: The probability that one of the chosen cut sets has failed.
        upper: The probability that all of the chosen path sets are broken.
    """

    lower: Float[Array, "*times"]
    upper: Float[Array, "*times"]


class _AtOneTime(NamedTuple):
    mean: Mean
    status: StatusCode
    details: BoundDetails


def prepare(
    model: System,
    *,
    cut_sets: NamedSets | None = None,
    path_sets: NamedSets | None = None,
    times: Times | None = None,
) -> BoundingDiagrams:
    """Build the two bounds, for `prepared=`. Any choice of them leaves the estimate unbiased.

    Args:
        model: The system. If its numbers are traced, sets are chosen from the structure alone.
        cut_sets: Sets of names for the lower bound, instead of an automatic choice.
        path_sets: Sets of names for the upper bound, instead of an automatic choice.
        times: The times of the curve. The choice is made for the middle one.
    """
    analysis = analysis_of(model.structure)
    analysis.require_coherent("bound", "Use method='splitting'.")
    p, q = representative_probabilities(model, times)
    cuts = _by_position(analysis, cut_sets)
    paths = _by_position(analysis, path_sets)
    return analysis.memoized(
        "bound", p, lambda: _diagrams(analysis, p, q, cuts, paths), cuts, paths
    )


def _by_position(analysis: StructureAnalysis, sets: NamedSets | None) -> list[Members] | None:
    if sets is None:
        return None
    return [tuple(sorted({analysis.position(name) for name in members})) for members in sets]


_fails = staged(Kernel.fails)


def _check_sets(analysis: StructureAnalysis, sets: list[Members] | None, kind: str) -> None:
    """Refuse a user's `kind` ("cut" or "path") set that is none, since it would bias the answer."""
    if not sets:
        return
    # A cut set fails the system when it alone has failed. A path set saves it when it alone works.
    is_path = kind == "path"
    states = bounding_sets.incidence(len(analysis.names), sets) ^ is_path
    fails = outside_trace(lambda: _fails(analysis.kernel, states))
    wrong = np.flatnonzero(fails == is_path)
    if len(wrong):
        names = listing(analysis.names[member] for member in sets[wrong[0]])
        raise ModelError(
            f"{{{names}}} is not a {kind} set of this structure. Remove it from {kind}_sets."
        )


def _diagrams(
    analysis: StructureAnalysis,
    p: Float[np.ndarray, " components"],
    q: Float[np.ndarray, " components"],
    cuts: list[Members] | None,
    paths: list[Members] | None,
) -> BoundingDiagrams:
    _check_sets(analysis, cuts, "cut")
    _check_sets(analysis, paths, "path")
    components = len(p)
    if cuts is None or paths is None:
        chosen = bounding_sets.choose(analysis.kernel, p)
    upper = chosen.path_sets if paths is None else paths

    cubes: Sequence[dominant_cut_sets.Cube]
    if cuts is None:
        # The search for dominant cut sets often finds some that the choice of paths did not meet.
        costs = dominant_cut_sets.costs_of(p, q)
        found = set(analysis.dominant_cut_sets(costs, dominant_cut_sets.MOST_CUBES))
        found |= set(map(exact_part.as_cube, chosen.cut_sets))
        likeliest = sorted(found, key=lambda cube: (costs[list(cube)].sum(), cube))[
            : dominant_cut_sets.MOST_CUBES
        ]
        cubes, between = exact_part.as_many_as_fit(
            likeliest, lambda cubes: bounding_sets.between(components, cubes, upper)
        )
    else:
        cubes = [exact_part.as_cube(members) for members in cuts]
        between = bdd.build(bounding_sets.between(components, cubes, upper), split=False)
    lower = bdd.build(exact_part.union(components, cubes), split=False)
    return BoundingDiagrams(lower.walk, between.walk)


@estimator(System, prepare, consumed=_SET_OPTIONS)
def bound(
    key: Key,
    model: System,
    n: int,
    *,
    cut_sets: NamedSets | None = None,
    path_sets: NamedSets | None = None,
    times: Times | None = None,
    prepared: BoundingDiagrams | None = None,
) -> Estimate:
    """Estimate the probability of failure Q of a coherent structure by bound Monte Carlo.

    A few cut sets give an exact lower bound Q_L, and a few path sets an exact upper bound Q_U. Only
    the states between the two are sampled, so the variance is `(Q_U - Q) (Q - Q_L) / n`. It suits
    networks, where a few sets give tight bounds. With loose bounds and a rare failure the interval
    is wide, and `splitting` does better.

    Args:
        key: A JAX random key.
        model: The system, which must have no negations.
        n: The number of states.
        cut_sets: Sets of names for the lower bound, instead of an automatic choice.
        path_sets: Sets of names for the upper bound, instead of an automatic choice.
        times: Times at which to give the probability, instead of the model's `time`.
        prepared: The result of `bound.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate`, whose `details` give the `lower` and `upper` bounds. Its gradient is NaN for
        a component whose probability is exactly 0 or 1.

    Examples:
        >>> import jax
        >>> import networkx as nx
        >>> import rarejax as rj
        >>> grid = rj.Structure.from_graph(nx.grid_2d_graph(3, 3), terminals=[(0, 0), (2, 2)])
        >>> result = rj.system.bound(jax.random.key(0), rj.System(grid, 1e-3), 1000)
        >>> print(f"{result.value:.1e}")
        2.0e-06

    References:
        H. Kumamoto, K. Tanaka and K. Inoue (1977), Efficient evaluation of system reliability by
        Monte Carlo method, IEEE Transactions on Reliability R-26(5), 311-315.
    """
    assert prepared is not None
    kernel = analysis_of(model.structure).kernel
    components = len(model.structure.names)
    value_key, states_key, gradient_key = jax.random.split(key, 3)

    gradient_states = min(
        birnbaum.affordable_states(kernel, components, 4 * n), n, _MOST_GRADIENT_STATES
    )
    gradient_states = ceil_div(gradient_states, bitsliced.width()) * bitsliced.width()

    def at_probabilities(
        p: Float[Array, " components"], q: Float[Array, " components"]
    ) -> _AtOneTime:
        fixed_p, fixed_q = stop_gradient((p, q))

        def draw_block(key: Key, mask: Bool[Array, " samples"]) -> Moments:
            s = bitsliced.pack(prepared.between(key, fixed_p, fixed_q, len(mask)))
            psi = kernel.fails(s)
            return Moments.of_hits(bitsliced.count(psi & bitsliced.pack(mask)), mask.sum())

        q_lower = prepared.lower.total(fixed_p, fixed_q)
        q_between = prepared.between.total(fixed_p, fixed_q)  # Q_U - Q_L, with no subtraction.
        block = profile.current().widths.bounded_states.samples(components)
        moments = stream(draw_block, value_key, n, block)
        mean = Mean(
            moments, log_factor=safe_log(q_between), log_offset=safe_log(q_lower), low=0.0, high=1.0
        )

        # The compiler drops these further states unless a gradient is wanted.
        states = bitsliced.pack(prepared.between(states_key, fixed_p, fixed_q, gradient_states))
        fails = bitsliced.unpack(kernel.fails(states))
        log_weights = jnp.where(fails, safe_log(q_between / gradient_states), -np.inf)
        mean = birnbaum.with_gradient(
            mean,
            p,
            exact_part.importances,
            q,
            gradient_key,
            kernel,
            prepared.lower,
            states,
            log_weights,
        )

        has_cut_sets = prepared.lower.roots[-1] > 0
        underflow = underflow_status(q_lower + q_between * moments.mean, p, q)
        details = BoundDetails(lower=q_lower, upper=q_lower + q_between)
        return _AtOneTime(mean, jnp.where(has_cut_sets, underflow, 0), details)

    run = at_times(model, times, at_probabilities)
    return from_summary("bound", run.mean, n, status=jnp.max(run.status), details=run.details)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = with_prepared(bound, model, options)
    # The sets are in `prepared` by now, and names cannot be passed to compiled code.
    options = {name: value for name, value in options.items() if name not in _SET_OPTIONS}
    return block_plan(bound, options, _NANOSECONDS_PER_COMPONENT * len(model.structure.names))


METHOD = Method(bound, plan)
