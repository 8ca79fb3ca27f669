"""The chance of failure in the pilot's chain, and what its failing paths are like.

Let Q hold the chain's moves that go on, and let b be the chance of failing in the next move. The
chance of failing within t moves is

    h_t = b + Q h_{t-1},

and with no horizon it solves `(I - Q) h = b`. Both are worked out by adding positive terms, so a
chance of 1e-40 keeps its digits.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rarejax.core.products import on_one_thread
from rarejax.core.types import Float
from rarejax.process.chance import steps_at_knots
from rarejax.process.pilot.chain import Chain
from rarejax.process.pilot.nodes import Nodes
from rarejax.process.preparation import RARITIES

Table = Float[np.ndarray, "times nodes"]

# Derived: a chain that can neither fail nor end from some nodes is singular without this leak,
# which is some hundreds of roundings.
_LEAK = 1e-13

# Tuned: every so many moves, the recursion ends if what it adds has changed by less than this
# share. From there, or from the most moves, it is continued as a straight line.
_MOVES_BETWEEN_TESTS = 32
_STEADY_WITHIN = 0.01
_MOST_MOVES = 2048
# Tuned: the flows only choose a method and a stride, so a few instants of the mission serve.
_INSTANTS = 32

# Derived: a state whose chance is this far below the start's plays no part in the answer.
_LOG_HOPELESS = -30.0

# Tuned: on a coarse grid, the way to failure is taken to span at least this many nodes, and a fall
# of this many nats is always allowed. Checked on `deadline` in tests/problems/process.py.
_NODES_ON_STEEPEST_WAY = 10
_LEAST_STEEPNESS = 1.5

# Tuned: splitting is quickest if the log chance changes over a stride with about a third of this
# variance. Checked on the times of `restart` in `bench.process`.
_VARIANCE_IN_STRIDE = 2.0
_LONGEST_STRIDE = 32


class Solution(NamedTuple):
    """What the chain says.

    Attributes:
        log_chance: At each knot of time, or in one row if time plays no part.
        log_probability: The last row's at the start.
        moves: The mean number of moves in a natural path.
        rare_shares: The share of the failures that need a draw of each of the `RARITIES`.
        stride: The steps between readings of the log chance that suit splitting.
    """

    log_chance: Table
    log_probability: float
    moves: float
    rare_shares: Float[np.ndarray, " rarities"]
    stride: int


class _Passage(NamedTuple):
    """The chance of failure, and the visits and later chances at some instants of a mission."""

    chance: Table
    visits: Table
    later_chance: Table
    probability: float
    """That of failing in the mission that the instants cover."""
    moves: float


def solve(chain: Chain, start: int, horizon: int | None, *, ends: bool) -> Solution | None:
    """Solve the chain, unless it cannot fail from the start.

    If its paths have no horizon and never come to an end, the chance is that of failing before the
    start has been forgotten.
    """
    Q = chain.transitions(chain.goes_on)
    b = chain.chance_of(chain.fails)
    if horizon is not None:
        passage = _within(Q, b, start, np.ceil(steps_at_knots(horizon) / chain.stride).astype(int))
    else:
        passage = _before_end(Q, b, start) if ends else _within(Q, b, start, None)
    probability = passage.chance[-1, start]
    if not (probability > 0 and passage.probability > 0):
        return None
    log_hopeless = np.log(probability) + _LOG_HOPELESS
    log_chance = _without_cliffs(np.log(passage.chance.clip(0, 1)).clip(log_hopeless), log_hopeless)

    # The mean number of times that a failing path takes each move.
    nodes = np.arange(len(b))[:, None]
    corners = chain.shares.indices.reshape(chain.probability.size, -1)
    nearest = chain.shares.data.reshape(corners.shape).argmax(1)
    targets = corners[np.arange(len(corners)), nearest].reshape(chain.probability.shape)
    visits = passage.visits / passage.probability
    onwards = on_one_thread(np.ascontiguousarray(visits.T), passage.later_chance)[nodes, targets]
    flows = chain.probability * np.where(
        chain.fails, visits.sum(0)[:, None], chain.goes_on * onwards
    )

    classes = np.minimum(-np.log10(chain.rarity), len(RARITIES) - 1).astype(int)
    rare_shares = np.bincount(classes.ravel(), flows.ravel(), len(RARITIES)).clip(0, 1)

    # The variance of a move is weighted by itself, since that is where splitting has work to do.
    last = log_chance[-1]
    squares = (np.where(chain.fails, 0.0, last[targets]) - last[:, None]) ** 2
    variance = (flows * squares**2).sum() / (flows * squares).sum()
    stride = np.nan_to_num(chain.stride * _VARIANCE_IN_STRIDE / variance, nan=1.0)
    stride = int(np.clip(stride, 1, _LONGEST_STRIDE))
    return Solution(log_chance, float(last[start]), passage.moves, rare_shares, stride)


def _without_cliffs(log_chance: Table, log_hopeless: float) -> Table:
    """The table, continued to the states that run out of time between one knot and the one before.

    If steps are bounded, such a state has no chance at all at the knot with fewer steps left.
    Interpolating towards that would write off the paths that can only just fail in time, and they
    may be much of the answer. So its chance is taken to fall as steeply as any other does, and no
    more.
    """
    fewer_steps, more_steps = log_chance[:-1], log_chance[1:]
    has_hope = fewer_steps > log_hopeless
    steepest = np.max(more_steps - fewer_steps, axis=1, where=has_hope, initial=0.0, keepdims=True)
    table = log_chance.copy()
    # The first knot has no steps left, so its lack of hope is exact.
    table[1:-1] = np.maximum(fewer_steps, more_steps - steepest)[1:]
    return table


def without_pits(log_chance: Table, nodes: Nodes, log_probability: float) -> Table:
    """The table of a coarse grid, raised wherever it falls too steeply from one node to the next.

    A node whose few moves happened to miss failure has far too low a chance. Splitting would drop
    the paths that cross it, and the rare one that got through would carry an enormous weight. A
    chance that is too high only costs work.
    """
    steepest = max(-log_probability / _NODES_ON_STEEPEST_WAY, _LEAST_STEEPNESS)
    table = log_chance.reshape(-1, *nodes.grid.counts).copy()
    for axis in np.flatnonzero(~nodes.is_exact):
        forwards = np.moveaxis(table, axis + 1, -1)
        ramp = steepest * np.arange(forwards.shape[-1])
        for view in (forwards, forwards[..., ::-1]):
            view[...] = np.maximum.accumulate(view + ramp, axis=-1) - ramp
    return table.reshape(log_chance.shape)


def _before_end(Q: scipy.sparse.csr_array, b: np.ndarray, start: int) -> _Passage:
    # Without pivoting, the elimination of such a matrix subtracts only on its diagonal.
    factors = scipy.sparse.linalg.splu(
        ((1 + _LEAK) * scipy.sparse.eye_array(len(b)) - Q).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    chance = factors.solve(b)[None]
    visits = factors.solve((np.arange(len(b)) == start).astype(float), trans="T")[None]
    return _Passage(chance, visits, chance, chance[0, start], float(visits.sum()))


def _within(
    Q: scipy.sparse.csr_array, b: np.ndarray, start: int, knots: np.ndarray | None
) -> _Passage:
    """The chance within each of `knots` moves, or if there are none, within those that it takes for
    the chance of failing in the next move to become steady.
    """
    horizon = _MOST_MOVES if knots is None else int(knots[-1])
    chances = [np.zeros(len(b))]
    added = b
    added_at_last_test = 0.0
    while len(chances) <= min(horizon, _MOST_MOVES):
        chances.append(chances[-1] + added)
        added = Q @ added
        if len(chances) % _MOVES_BETWEEN_TESTS == 0 and chances[-1][start] > 0:
            is_steady = abs(added[start] - added_at_last_test) < _STEADY_WITHIN * added[start]
            is_spent = added[start] * (horizon - len(chances)) < _STEADY_WITHIN * chances[-1][start]
            if is_steady or is_spent:
                break
            added_at_last_test = added[start]
    done = len(chances) - 1
    moves = np.array([done]) if knots is None else knots
    chance = np.array([chances[min(t, done)] + max(t - done, 0) * added for t in moves])

    spacing = -(-done // _INSTANTS)
    forwards = Q.T.tocsr()
    present = (np.arange(len(b)) == start).astype(float)
    visits = []
    later_chance = []
    for move in range(done):
        if move % spacing == spacing // 2:
            visits.append(spacing * present)
            later_chance.append(chances[done - move - 1])
        present = forwards @ present
    natural_moves = np.sum(visits) + (moves[-1] - done) * present.sum()
    return _Passage(
        chance, np.array(visits), np.array(later_chance), chances[-1][start], float(natural_moves)
    )
