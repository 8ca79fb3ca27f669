"""What the instants of the tests add to an integral over the mission, and to its derivatives.

By Leibniz's rule, moving a jump later by δ adds δ (f⁻ - f⁺) to ∫ f dt. This term is why testing
less often is less safe. Without it, a longer interval would only seem to bring each time closer to
the test before it.

Where several parts jump at once, the integral has a kink in each of their instants. The jump in f
is then shared out along the straight line from f⁻ to f⁺, which is Shapley's value. It is exact for
parts that move together, and for two that do not it is the mean of the derivatives on either side.
Tests at the very end of the mission count half, which is that mean if they move together.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from rarejax.core import loops
from rarejax.core.arrays import stop_gradient
from rarejax.core.types import Array, Bool, Float, Int, PyTree
from rarejax.safety.histories import Histories, States, Time
from rarejax.safety.integrand import integrand
from rarejax.safety.mission import MOST_PANELS, Mission
from rarejax.structure.diagram import CompiledDiagram
from rarejax.system.open_psa_formulas.over_time import Schedules

# Derived: along the line f is a polynomial, and this many nodes are exact for cut sets of 16.
_LINE_NODES = 8
# Derived: a change that is over twice what the intensities explain is a jump.
_JUMP_OVER_DRIFT = 2


def _line_rule() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    x, weights = legendre.leggauss(_LINE_NODES)
    return (x + 1) / 2, weights / 2


def summed(term: Callable[[Time], PyTree], mission: Mission, zeros: PyTree) -> PyTree:
    """The sum of `term` over the mission's start, and its instants up to and including the end."""
    State = tuple[Int[Array, ""], Time, PyTree]

    def goes_on(state: State) -> Bool[Array, ""]:
        count, time, _ = state
        return (time <= mission.end + mission.resolution) & (count <= MOST_PANELS)

    def add(state: State) -> State:
        count, time, total = state
        return count + 1, mission.next_instant(time), jax.tree.map(jnp.add, total, term(time))

    start = mission.start + jnp.zeros((), float)
    _, _, total = loops.while_loop(goes_on, add, (jnp.int32(0), start, zeros))
    return total


def by_moving(
    diagram: CompiledDiagram, histories: Histories, mission: Mission, moved: Schedules, time: Time
) -> Float[Array, ""]:
    """A number whose gradient, by way of `moved`, is what the jumps at `time` add to ∫ f dt."""
    instants = moved.next_after(time - mission.resolution)
    is_due = instants <= time + mission.resolution
    instants = jnp.where(is_due, instants, 0.0)
    delays = (instants - stop_gradient(instants)).sum(1) / jnp.maximum(is_due.sum(1), 1)

    # Nothing can come before time 0, so a test there has only one side.
    is_at_an_end = mission.is_over(time) | ((time == mission.start) & (time > 0))
    delays *= jnp.where(is_at_an_end, 0.5, 1.0)

    shares, weights = _line_rule()
    before, after = mission.either_side(time)
    states = histories.across(before, after, shares[:, None] + delays)
    return -(weights * integrand(diagram, states).value).sum()


def sudden_failures(
    diagram: CompiledDiagram, histories: Histories, mission: Mission, time: Time
) -> tuple[Float[Array, ""], Float[Array, " components"]]:
    """The system's and the components' expected failures at the instant `time`.

    A test may itself fail a component, or take it out of service. Such failures come before any
    restoration at the same instant. One at the end of the mission is still to come.
    """
    times = mission.either_side(time)
    p, q, w = histories.at(times)
    assert w is not None
    rise = p[:, 1] - p[:, 0]
    drift = jnp.abs(w).max(1) * (times[1] - times[0])
    # A component that is down from time 0 has not failed during the mission.
    is_within = (times[0] > 0) & ~mission.is_over(time)
    rise = jnp.where(is_within & (rise > _JUMP_OVER_DRIFT * drift), rise, 0.0)

    shares, weights = _line_rule()
    risen = rise[:, None] * shares
    on_line = States(p[:, :1] + risen, q[:, :1] - risen, rise[:, None] + jnp.zeros_like(risen))
    return (weights * integrand(diagram, on_line).value).sum(), rise
