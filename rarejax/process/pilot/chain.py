"""A Markov chain on the nodes of a grid, whose transitions are sampled from the process.

From states near each node, the process is advanced with every stratum of the noise in turn. Each
such *move* has the weight of its stratum, so the chain knows of draws that are far too rare to be
sampled. A move that neither fails nor ends is taken from the node itself, and is shared among the
nodes around where it lands. That keeps its mean, and adds a little to its variance.

If the steps are much shorter than the grid's spacing, the added variance would swamp their own. A
move is then a stride of several steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse

from rarejax.core.types import Bool, Float, Int
from rarejax.process.pilot.ensemble import where
from rarejax.process.pilot.host import Flags, HostProcess, Values
from rarejax.process.pilot.nodes import Nodes
from rarejax.process.pilot.strata import Strata

# Tuned: the moves from each node, within a limit on the draws of all of them together. Checked on
# tests/problems/process.py.
_FEWEST_MOVES = 32
_MOST_MOVES = 256
_MOST_DRAWS = 2**23

# Derived: a variance that is too large by this share flattens the log chance by as much, which over
# 30 nats gives the weights of importance sampling a log variance of about 1.
_MOST_ADDED_VARIANCE = 0.15
_LONGEST_STRIDE = 64
_FEWEST_STRIDES_IN_HORIZON = 8
_STATES_FOR_STRIDE = 4
# Derived: a move of more nodes than this is resolved whatever its size, and must not hide the rest.
_LONG_MOVE = 4.0


class Chain(NamedTuple):
    """The moves from every node. The arrays of moves have a row for each node.

    Attributes:
        stride: The steps in a move.
        probability: That of each move from its node.
        rarity: The probability of the rarest stratum that it drew.
        fails: Whether it fails before it ends.
        goes_on: Whether it does neither.
        is_failed: Whether it is failed after the last step, if it is let run through failure.
        shares: The share of each move that lands on each node.
    """

    stride: int
    probability: Float[np.ndarray, "nodes moves"]
    rarity: Float[np.ndarray, "nodes moves"]
    fails: Bool[np.ndarray, "nodes moves"]
    goes_on: Bool[np.ndarray, "nodes moves"]
    is_failed: Bool[np.ndarray, "nodes moves"]
    shares: scipy.sparse.csr_array

    def chance_of(self, which: Bool[np.ndarray, "nodes moves"]) -> Float[np.ndarray, " nodes"]:
        return (self.probability * which).sum(1)

    def transitions(self, which: Bool[np.ndarray, "nodes moves"]) -> scipy.sparse.csr_array:
        """The matrix of transition probabilities by those moves."""
        nodes, moves = self.probability.shape
        ends = np.arange(0, nodes * moves + 1, moves)
        entries = (self.probability * which).ravel(), np.arange(nodes * moves), ends
        return scipy.sparse.csr_array(entries, shape=(nodes, nodes * moves)) @ self.shares


def sample_chain(
    host: HostProcess, generator: np.random.Generator, strata: Strata, nodes: Nodes
) -> Chain:
    stride = _stride_for(host, generator, nodes)
    # The pairs of a component and one of its strata, which the moves from a node take in turn.
    components, own_strata = np.nonzero(strata.mass > 0)
    affordable = _MOST_DRAWS // (len(nodes) * stride * host.components)
    moves = len(components) * -(-_FEWEST_MOVES // len(components))
    moves = min(moves, max(min(affordable, _MOST_MOVES), _FEWEST_MOVES))
    if moves % len(components):
        turns = generator.integers(len(components), size=(len(nodes), moves)).ravel()
    else:
        turns = np.tile(np.arange(moves) % len(components), len(nodes))
    when = generator.integers(stride, size=len(turns))

    sources = nodes.draw(generator, moves)
    midpoints = strata.midpoints(host)
    x = nodes.anchors.x[:, sources]
    fails = np.zeros(len(sources), bool)
    is_over = np.zeros(len(sources), bool)
    density = np.zeros(len(sources))
    rarity = np.ones(len(sources))
    for step in range(stride):
        choices = strata.natural(even_spread(generator, step, host.components, len(nodes), moves))
        (now,) = np.nonzero(when == step)
        choices[components[turns[now]], now] = own_strata[turns[now]]
        mass = strata.of(strata.mass, choices)
        # Any of the draws might have been the one that was set (Veach and Guibas, 1995).
        density += (1 / mass).sum(0)
        rarity = np.minimum(rarity, mass.min(0))
        arrival = host.step(x, strata.of(midpoints, choices))
        x = arrival.x
        fails |= arrival.is_failed & ~is_over
        is_over |= arrival.is_failed | arrival.has_ended

    def by_node(values: Values | Flags) -> np.ndarray:
        return values.reshape(len(nodes), moves)

    weights = by_node(1 / density)
    return Chain(
        stride=stride,
        probability=weights / weights.sum(1, keepdims=True),
        rarity=by_node(rarity),
        fails=by_node(fails),
        goes_on=by_node(~is_over),
        is_failed=by_node(arrival.is_failed),
        shares=nodes.interpolation(nodes.landing(sources, arrival)),
    )


def even_spread(
    generator: np.random.Generator, step: int, components: int, nodes: int, each: int
) -> Float[np.ndarray, "components points"]:
    """Uniform numbers that cover their range evenly over the points of each node.

    They are a Kronecker sequence with a random shift. Each draw of a stride has an irrational
    increment of its own, which is the square root of a number that is not a square.
    """
    draws: Int[np.ndarray, " components"] = 1 + step * components + np.arange(components)
    increments = np.sqrt(draws + np.round(np.sqrt(draws)))[:, None, None]
    u = generator.random((components, nodes, 1)) + increments * np.arange(each)
    return (u - np.floor(u)).reshape(components, -1)


def _stride_for(host: HostProcess, generator: np.random.Generator, nodes: Nodes) -> int:
    """The fewest steps that move some coordinate far enough for the grid to resolve."""
    if np.any(nodes.is_exact & (nodes.grid.counts > 1)):
        return 1
    longest = _LONGEST_STRIDE
    if host.horizon is not None:
        longest = min(longest, host.horizon // _FEWEST_STRIDES_IN_HORIZON)
    sources = nodes.draw(generator, _STATES_FOR_STRIDE)
    arrival = host.observe(nodes.anchors.x[:, sources])
    stride = 1
    taken = 0
    while 2 * stride <= longest:
        for _ in range(stride - taken):
            after = host.step(arrival.x, host.natural_draws(generator, len(sources)))
            arrival = where(after.is_failed | after.has_ended, arrival, after)
        taken = stride
        distance = np.fmin(np.abs(nodes.displacement(sources, arrival)), _LONG_MOVE)
        added = (distance % 1 * (1 - distance % 1)).mean(1)
        if np.any(added < _MOST_ADDED_VARIANCE * (distance**2).mean(1)):
            break
        stride *= 2
    return stride
