"""Finding failures by the sign of `g` alone, and moving them to where failure is likeliest.

A probe is a normal point whose standard deviation s is well above 1, so it often fails even if
failure is rare and the values of `g` give no hint of it. A failing probe lies far too deep to stand
for its mode. So it starts a Markov chain that stays in the failure set while s is lowered to 1, as
in simulated annealing, and the chain ends among the typical failures of that mode.

This runs in NumPy for one model, and is traced for a stack. The constants marked "Tuned" are
checked on the hidden-mode and wedge problems of tests/problems/limit_state.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import namespace
from rarejax.core.keys import AnyKey
from rarejax.core.types import AnyArray, Float, Int
from rarejax.limit_state._subset import Level
from rarejax.limit_state.markov_chains import pcn_proposal
from rarejax.limit_state.shapes import Mask, PerPoint, Points
from rarejax.limit_state.standard_normal import AnyModel, evaluate, failed

# Tuned: with more inputs than this, a single failure point is mostly noise across its mode.
FEW_INPUTS = 16

# Tuned: the largest s is this share of the pilot's reliability index, and at least the second
# number. Wider probes hit more modes, and their chains have further to come back.
_SPREAD_PER_INDEX = 0.7
_MIN_LARGEST_SPREAD = 2.5
# Tuned: if the pilot met no failure, s grows by this factor until this share of the probes fail.
# The limit is enough for 1e-40, and keeps probes from where the laws themselves overflow.
_WIDENING = 1.45
_MIN_HIT_SHARE = 0.02
_MAX_SPREAD = 8.0
# Tuned: the spreads are spaced evenly in log s, from this share of the largest log.
_LEAST_SPREAD_POWER = 0.4
# Tuned: s reaches 1 after the first few of these stages, and the rest let the chains settle.
_STAGES = 16
_COOLING_STAGES = 3
# Tuned: each chain has a step of its own, which changes by the first factor after a rejection and
# by the sum of both after an acceptance. That holds the acceptance rate near 0.37.
_FIRST_STEP = 0.4
_STEP_AFTER_REJECTION = 0.9
_STEP_ACCEPTANCE_BONUS = 0.3


class Probes(NamedTuple):
    """Widely spread points, the standard deviation that each was drawn with, and which fail."""

    u: Points
    spread: PerPoint
    hit: Mask


def draw_probes(key: AnyKey, model: AnyModel, pilot: Level, count: int) -> Probes:
    """Draw and evaluate probes that would often hit a half-space as rare as failure is."""
    # A half-space of probability p is about sqrt(-2 log p) from the origin. The pilot's last level
    # is about e^2 times as likely as failure.
    xp = namespace(pilot.u)
    beta = xp.sqrt(-2 * xp.maximum(pilot.log_p - 2, -100.0))
    largest = xp.maximum(_SPREAD_PER_INDEX * beta, _MIN_LARGEST_SPREAD)
    probes = _probes_up_to(key, model, largest, count)
    # A pilot that stalled on a plateau says nothing of how far away failure is. A member of a
    # stack whose pilot has stalled is planned again on the host, where the probes can widen.
    if xp is np and not failed(pilot.g).any():
        while probes.hit.mean() < _MIN_HIT_SHARE and _WIDENING * largest < _MAX_SPREAD:
            key = keys.fold_in(key, 1)
            largest *= _WIDENING
            probes = _probes_up_to(key, model, largest, count)
    return probes


def _probes_up_to(key: AnyKey, model: AnyModel, largest_spread: float, count: int) -> Probes:
    spread = largest_spread ** np.linspace(_LEAST_SPREAD_POWER, 1.0, count)
    u = spread * random.normal(key, (model.dimension, count))
    return Probes(u, spread, failed(evaluate(model, u)))


def select(probes: Probes, positions: Int[AnyArray, " chosen"]) -> Probes:
    """Return the probes at these positions."""
    return Probes(probes.u[:, positions], probes.spread[positions], probes.hit[positions])


def positions_of_largest(values: PerPoint, count: int) -> Int[AnyArray, " count"]:
    """Return the positions of the `count` largest values, with ties in their given order."""
    return namespace(values).argsort(-values, stable=True)[:count]


def least_spread(probes: Probes, eligible: Mask, count: int) -> Int[AnyArray, " count"]:
    """Return the positions of the eligible probes of least s, which hit the likeliest modes."""
    return positions_of_largest(namespace(eligible).where(eligible, -probes.spread, -np.inf), count)


def most_informative(probes: Probes, pilot: Level, count: int) -> Probes:
    """Choose failing probes: half that are least like the pilot's failures, and half of least s."""
    # A probe u is like a known failure v as far as it lies beyond v's plane, u.v / v.v.
    xp = namespace(probes.u)
    if len(probes.u) > FEW_INPUTS:
        # Averaging the pilot's failures removes their noise.
        centre = pilot.u.mean(1)
        likeness = portable.matmul(centre[None], probes.u)[0] / (centre @ centre + 1)
    else:
        # A stack compares fewer, since this product is the largest array of each member.
        known = pilot.u[:, : 128 if xp is np else 32]
        planes = (known / (known * known).sum(0)).T
        # The host can leave out the probes that do not fail, since its shapes are free.
        some = probes.hit if xp is np else slice(None)
        of_some = portable.matmul(planes, probes.u[:, some]).max(0)
        likeness = portable.with_set(xp.zeros(len(probes.hit)), some, of_some)
    novel = positions_of_largest(xp.where(probes.hit, -likeness, -np.inf), count // 2)
    likely = least_spread(probes, portable.with_set(probes.hit, novel, False), count // 2)
    return select(probes, xp.concatenate([novel, likely]))


class _Chains(NamedTuple):
    u: Points
    step: PerPoint


def anneal(
    key: AnyKey, model: AnyModel, starts: Probes, steps: int
) -> Float[AnyArray, "stages inputs chains"]:
    """Run a chain from each failing start, and return its state at the end of every stage."""
    xp = namespace(starts.u)
    # A start that does not fail never moves, and costs no calls.
    mask = None if xp is np and starts.hit.all() else starts.hit

    def move(chains: _Chains, noise: Points) -> tuple[_Chains, None]:
        proposed = pcn_proposal(chains.u, chains.step, noise)
        accepted = failed(evaluate(model, proposed, mask))
        growth = _STEP_AFTER_REJECTION + _STEP_ACCEPTANCE_BONUS * accepted
        u = xp.where(accepted, proposed, chains.u)
        return _Chains(u, xp.minimum(chains.step * growth, 1.0)), None

    def run_stage(chains: _Chains, stage: Int[AnyArray, ""]) -> tuple[_Chains, Points]:
        spread = starts.spread ** xp.maximum(1 - stage / _COOLING_STAGES, 0.0)
        shape = (steps // _STAGES, *chains.u.shape)
        chains, _ = portable.scan(
            move, chains, spread * random.normal(keys.fold_in(key, stage), shape)
        )
        return chains, chains.u

    first = _Chains(starts.u, xp.full(len(starts.hit), _FIRST_STEP, float))
    _, states = portable.scan(run_stage, first, np.arange(_STAGES))
    return states
