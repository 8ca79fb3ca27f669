"""Markov chains that keep the standard normal law, restricted to where the margin is low.

The proposal is the conditional sampling of Papaioannou, Betz, Zwirglmaier and Straub (2015), which
is also known as the preconditioned Crank-Nicolson (pCN) proposal:

    u' = sqrt(1 - sigma^2) u + sigma xi,    xi standard normal.

It is reversible for the standard normal law, so a move is accepted whenever it stays in the region.
Unlike that of a random walk, its step sigma need not shrink as the dimension grows.
"""

from __future__ import annotations

from typing import NamedTuple

from rarejax.core import portable
from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float
from rarejax.limit_state.shapes import Margin, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import nan_as_lowest

# Cited: Papaioannou and others start from 0.6, and steer the acceptance rate to about 0.44.
FIRST_STEP = 0.6
# Tuned: a little below their rate. Higher rates mean short steps, and lower ones repeated points.
# This and the gain are checked on the `subset` cells of tests/problems/limit_state.py.
_TARGET_ACCEPTANCE = 0.4
# Tuned: the step adapts with a gain of 1 for this many chains, up to a limit. Few chains must adapt
# slowly, or each would steer its own kernel and bias its law.
_CHAINS_PER_UNIT_GAIN = 200
_MAX_GAIN = 0.5
_MIN_STEP = 1e-6


class Chains(NamedTuple):
    """The present point of each chain, its margin, and the step sigma that all of them share."""

    u: Points
    g: PerPoint
    step: Scalar


class Paths(NamedTuple):
    """Every state that the chains visited after their seeds, and the step that they ended with."""

    u: Float[AnyArray, "steps inputs chains"]
    g: Float[AnyArray, "steps chains"]
    step: Scalar


def pcn_proposal(u: Points, step: Scalar | PerPoint, noise: Points) -> Points:
    """Return the proposed point for each column of `u`."""
    xp = namespace(u)
    return xp.sqrt(1 - step * step) * u + step * noise


def grow_chains(
    margin: Margin, threshold: Scalar, seeds: Chains, noise: Float[AnyArray, "steps inputs chains"]
) -> Paths:
    """Move each chain once for each row of `noise`, keeping its margin below `threshold`."""
    xp = namespace(seeds.u)
    count = len(seeds.g)
    gain = min(count / _CHAINS_PER_UNIT_GAIN, _MAX_GAIN)

    def move(chains: Chains, noise: Points) -> tuple[Chains, tuple[Points, PerPoint]]:
        proposed_u = pcn_proposal(chains.u, chains.step, noise)
        proposed_g = margin(proposed_u)
        accepted = nan_as_lowest(proposed_g) < threshold

        acceptance = accepted.sum(dtype=chains.u.dtype) / count
        step = chains.step * xp.exp(gain * (acceptance - _TARGET_ACCEPTANCE))
        step = xp.minimum(xp.maximum(step, _MIN_STEP), 1.0)

        u = xp.where(accepted, proposed_u, chains.u)
        g = xp.where(accepted, proposed_g, chains.g)
        return Chains(u, g, step), (u, g)

    last, (u, g) = portable.scan(move, seeds, noise)
    return Paths(u, g, last.step)
