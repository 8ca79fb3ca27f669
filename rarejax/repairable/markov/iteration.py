"""Long-run averages of a large chain, by an iteration that keeps every state's relative accuracy.

A path of the chain is a run of failures, then a run of repairs, and so on. Let v be the rate at
which each state is entered by a repair, and u by a failure. Failures only raise the level, so u
follows from v in one pass upwards, and the next v from u in one pass downwards:

    u = F (u + v),    G v = R (u + G v),

where F and R hold the probabilities of the jumps. This is a symmetric Gauss-Seidel sweep. It only
adds and multiplies positive numbers, and in the long run v = G v.

Sweeps alone converge slowly if one repair spans many others. So the *relative* correction to v is
found by GMRES. Each entry then counts alike, whether its flow is 1 or 1e-40. Derivatives come from
the same scaled equations, by the implicit function theorem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import namespace, next_power_of_two, stop_gradient
from rarejax.core.types import AnyArray, Bool, Float, Int
from rarejax.repairable.markov import krylov
from rarejax.repairable.markov.backend import added, fold, product, ratio, sum_by, while_loop
from rarejax.repairable.markov.chain import Rates, Transitions
from rarejax.repairable.markov.krylov import Vector

# Tuned: an answer is accepted if no flow would change in a sweep by more than the first number of
# roundings. The iteration goes on towards the second, for as long as it makes progress.
_ACCEPTED_ROUNDINGS = 4096
_WANTED_ROUNDINGS = 16
# Tuned: it must also be sure of this fraction of its digits, which is six in float64.
_DIGITS_KEPT = 0.4
# Tuned: sweeps go on by themselves while each cuts the change by this factor, or while the change
# is so large that a linear correction would mean nothing.
_GOOD_CONTRACTION = 0.5
_LARGE_CHANGE = 1.0
_MOST_SWEEPS = 2000
_MOST_CYCLES = 40
# Tuned: a correction may shrink a flow by at most this factor, which keeps it positive.
_MOST_SHRINKAGE = 1e-3


class Waves(eqx.Module):
    """Transitions in rows of one width, each of which depends only on the rows before it.

    The rows are padded with a transition whose number is that of all the chain's.
    """

    transition: Int[AnyArray, "waves width"]
    source: Int[AnyArray, "waves width"]
    target: Int[AnyArray, "waves width"]


class Sweeps(eqx.Module):
    """The failures from the lowest level up, and the repairs from the highest down."""

    failures: Waves
    repairs: Waves


def plan_sweeps(chain: Transitions) -> Sweeps:
    # To leave the chain is to start again, which is like a repair of everything.
    target = np.where(chain.target < chain.states, chain.target, 0)
    before = chain.level[chain.source]
    after = chain.level[target]

    def waves(
        which: Bool[np.ndarray, " transitions"], rank: Int[np.ndarray, " transitions"]
    ) -> Waves:
        chosen = np.flatnonzero(which)
        chosen = chosen[np.argsort(rank[chosen], kind="stable")]
        sizes = np.unique(rank[chosen], return_counts=True)[1]
        width = next_power_of_two(len(chosen) / max(len(sizes), 1) / 2)
        padding = -sizes % width
        places = np.arange(len(chosen)) + np.repeat(np.cumsum(padding) - padding, sizes)
        table = np.full(len(chosen) + padding.sum(), len(which), np.int32)
        table[places] = chosen
        table = table.reshape(-1, width)
        source, padded_target = (
            np.append(each, np.int32(0))[table] for each in (chain.source, target)
        )
        return Waves(table, source, padded_target.astype(np.int32))

    return Sweeps(waves(after > before, before), waves(after < before, -before))


def _pass(waves: Waves, jumps: Float[AnyArray, " transitions+1"]) -> Callable[[Vector], Vector]:
    """The map from a flow into the states, to the flow that one or more of these jumps bring."""
    rows = waves.source, waves.target, jumps[waves.transition]

    def run(inflow: Vector) -> Vector:
        def run_wave(flow: Vector, wave: tuple[AnyArray, ...]) -> Vector:
            source, target, probability = wave
            return added(flow, target, probability * (inflow[source] + flow[source]))

        return fold(run_wave, namespace(inflow, jumps).zeros_like(inflow), rows)

    return run


def _sweep(sweeps: Sweeps, jumps: Float[AnyArray, " transitions+1"]) -> Callable[[Vector], Vector]:
    """G."""
    rise = _pass(sweeps.failures, jumps)
    fall = _pass(sweeps.repairs, jumps)
    return lambda v: fall(rise(v))


class _Iterate(NamedTuple):
    steps: Int[AnyArray, ""]
    v: Vector
    change: Float[AnyArray, ""]
    """The largest relative change in the last sweep."""
    earlier_change: Float[AnyArray, ""]


def averages_by_iteration(
    chain: Transitions, sweeps: Sweeps, rates: Rates, slowest_rate: Float[AnyArray, ""]
) -> tuple[Float[AnyArray, " 4"], Bool[AnyArray, ""]]:
    """The same as `averages_by_reduction`, and whether the iteration has converged.

    `slowest_rate` is that at which the chain forgets the state of its slowest class.
    """
    xp = namespace(rates)
    # To leave from state 0 and start there again is no jump at all.
    moves = rates.transitions * ((chain.target < chain.states) | (chain.source > 0))
    total_rate = sum_by(chain.source, moves, chain.states)
    jumps = xp.append(ratio(moves, total_rate[chain.source]), 0.0)

    v, change = _fixed_point(_sweep(sweeps, stop_gradient(jumps)), chain.states, jumps)
    # A sweep takes about one failure's time, so it shows only this small a part of a slow error.
    eps = np.finfo(jumps.dtype).eps
    sweeps_to_forget = 1 + stop_gradient(total_rate[0] / slowest_rate)
    error = xp.maximum(change, eps) * sweeps_to_forget
    has_converged = (change < _ACCEPTED_ROUNDINGS * eps) & (error < eps**_DIGITS_KEPT)
    if xp is not np:
        v = _with_derivatives(sweeps, jumps, v)
    time_in_state = ratio(v + _pass(sweeps.failures, jumps)(v), total_rate)
    totals = product(rates.rewards, time_in_state)
    return totals / totals[0], has_converged


def _scale(v: Vector) -> Vector:
    """What to divide by. A flow so small that its terms underflow is not held to its own size."""
    floats = np.finfo(v.dtype)
    return namespace(v).maximum(v, floats.tiny / floats.eps**2)


def _relative_equations(G: Callable[[Vector], Vector], v: Vector) -> Callable[[Vector], Vector]:
    """The linear map that takes x / v to (x - G x) / v, but that holds the largest flow fixed."""
    xp = namespace(v)
    scale = _scale(v)
    is_free = xp.arange(len(v)) != v.argmax()
    return lambda relative: relative - is_free * G(scale * relative) / scale


def _fixed_point(
    G: Callable[[Vector], Vector], states: int, like: AnyArray
) -> tuple[Vector, Float[AnyArray, ""]]:
    """The flows, and the largest relative change that the last sweep made in them."""
    xp = namespace(like)
    eps = np.finfo(like.dtype).eps

    def swept(now: _Iterate) -> _Iterate:
        v = G(now.v)
        change = (abs(v - now.v) / _scale(xp.minimum(v, now.v))).max()
        return _Iterate(now.steps + 1, v / v.sum(), change, now.change)

    def sweeping_helps(now: _Iterate) -> AnyArray:
        helps = (now.change > _LARGE_CHANGE) | (now.change < _GOOD_CONTRACTION * now.earlier_change)
        return helps & (now.change > _WANTED_ROUNDINGS * eps) & (now.steps < _MOST_SWEEPS)

    def after_sweeps(v: Vector) -> _Iterate:
        unknown = xp.asarray(np.inf, like.dtype)
        return while_loop(sweeping_helps, swept, _Iterate(xp.int32(0), v, unknown, unknown))

    def corrected(now: _Iterate) -> _Iterate:
        v = now.v
        residual = (xp.arange(states) != v.argmax()) * (G(v) - v) / _scale(v)
        relative = krylov.cycle(_relative_equations(G, v), residual)
        _, v, change, _ = after_sweeps(v + _scale(v) * xp.maximum(relative, _MOST_SHRINKAGE - 1))
        return _Iterate(now.steps + 1, v, change, now.change)

    def correcting_helps(now: _Iterate) -> AnyArray:
        is_accepted = now.change < _ACCEPTED_ROUNDINGS * eps
        helps = ~is_accepted | (now.change < _GOOD_CONTRACTION * now.earlier_change)
        return helps & (now.change > _WANTED_ROUNDINGS * eps) & (now.steps < _MOST_CYCLES)

    first = after_sweeps(xp.asarray(np.arange(states) == 0, like.dtype))
    first = first._replace(steps=xp.int32(0), earlier_change=xp.asarray(np.inf, like.dtype))
    last = while_loop(correcting_helps, corrected, first)
    return last.v, last.change


@jax.custom_jvp
def _with_derivatives(
    sweeps: Sweeps, jumps: Float[AnyArray, " transitions+1"], v: Vector
) -> Vector:
    """The fixed point `v`. Its solvers are slow to trace, so they wait until they are wanted."""
    return v


@_with_derivatives.defjvp
def _with_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    sweeps, jumps, v = primals
    _, jumps_tangent, _ = tangents
    return jax.jvp(lambda jumps: _as_root(_sweep(sweeps, jumps), v), (jumps,), (jumps_tangent,))


def _as_root(G: Callable[[Vector], Vector], v: Vector) -> Vector:
    """The fixed point `v`, as a function of the numbers in G."""
    v = stop_gradient(v)
    scale = _scale(v)
    # To divide by the scale would square it in a second derivative, and that underflows.
    weights = (namespace(v).arange(len(v)) != v.argmax()) / scale

    def residual(relative: Vector) -> Vector:
        return (weights == 0) * relative + weights * (
            v + scale * relative - G(v + scale * relative)
        )

    def solve_linear(operator: krylov.Operator, b: Vector) -> Vector:
        return jax.lax.custom_linear_solve(operator, b, krylov.solve, krylov.solve)

    return v + scale * jax.lax.custom_root(residual, 0 * v, lambda _, zero: zero, solve_linear)
