"""Choosing the cut sets and path sets whose structure functions bound a coherent one.

The upper function fails when every chosen path set is broken. Its likeliest minimal cut sets are
the candidates, and each round checks them against the real structure:

- One that fails the structure is a true cut set, and joins the lower function.
- Any other is grown into a largest state in which the system still works. The working components of
  that state are a path set, which removes the candidate from the upper function.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarejax.core import loops
from rarejax.core.host import outside_trace
from rarejax.core.staged import staged
from rarejax.core.types import Array, Bool, Float, Int
from rarejax.structure import bdd, cut_sets
from rarejax.structure.circuit import Kernel
from rarejax.structure.dominant_cut_sets import MOST_CUBES, Cube
from rarejax.structure.gates import Builder, Gates, component, negation
from rarejax.system.exact_part import SMALL_DIAGRAM, any_cube

Members = tuple[int, ...]

# Tuned: tighter bounds lower the variance and take longer to find. No choice adds a bias. Checked
# on the `bound` cells of the calibration matrix.
_ROUNDS = 16
_PATHS_PER_ROUND = 4
_TOLERATED_FALSE_WEIGHT = 1e-3  # Of the candidates that are no cut sets, beside those that are.


class BoundingSets(NamedTuple):
    cut_sets: list[Members]
    """The likeliest first."""
    path_sets: list[Members]


def between(components: int, cubes: Sequence[Cube], path_sets: Sequence[Members]) -> Gates:
    """The states in which every path set is broken and no cube holds."""
    builder = Builder(components)
    broken = [builder.any_of(map(component, path)) for path in path_sets]
    no_cube = negation(any_cube(builder, cubes))
    return builder.finish([builder.all_of([*broken, no_cube])])


def incidence(
    components: int, sets: Sequence[Members], columns: int | None = None
) -> Bool[np.ndarray, "components columns"]:
    """One set in each column. Any further `columns` are empty."""
    matrix = np.zeros((components, columns or len(sets)), bool)
    for column, members in enumerate(sets):
        matrix[list(members), column] = True
    return matrix


@staged
def _check_and_grow(
    kernel: Kernel, states: Bool[Array, "components sets"], order: Int[Array, " components"]
) -> tuple[Bool[Array, " sets"], Bool[Array, "components sets"]]:
    """Whether each state fails, and the state with as many more failures as it survives."""

    def fail_if_survived(states: Array, index: Int[Array, ""]) -> tuple[Array, None]:
        return states.at[index].set(states[index] | ~kernel.fails(states.at[index].set(True))), None

    fails = kernel.fails(states)
    grown, _ = loops.scan(fail_if_survived, states, order)
    return fails, grown


def _examine(
    kernel: Kernel,
    states: Bool[np.ndarray, "components sets"],
    order: Int[np.ndarray, " components"],
) -> tuple[Bool[np.ndarray, " sets"], Bool[np.ndarray, "components sets"]]:
    """`_check_and_grow` on the host, padded so that every round has the same shapes."""
    sets = states.shape[1]
    padded = np.pad(states, [(0, 0), (0, MOST_CUBES - sets)])
    fails, grown = outside_trace(lambda: _check_and_grow(kernel, padded, order))
    return fails[:sets], grown[:, :sets]


def _best_path_sets(
    states: Bool[np.ndarray, "components sets"],
    weights: Float[np.ndarray, " sets"],
    fails: Bool[np.ndarray, " sets"],
    grown: Bool[np.ndarray, "components sets"],
) -> list[Members]:
    """A greedy cover: the path sets that remove the most weight of false candidates."""
    # Path set k removes candidate j if the two have no component in common.
    disjoint = states.T.astype(float) @ ~grown == 0
    removes = disjoint & ~fails[:, None] & ~fails
    chosen: list[Members] = []
    while len(chosen) < _PATHS_PER_ROUND:
        removed_weight = weights @ removes
        best = removed_weight.argmax()
        if not removed_weight[best] > 0:
            break
        chosen.append(tuple(np.flatnonzero(~grown[:, best]).tolist()))
        removes &= ~removes[:, [best]]
    return chosen


def choose(kernel: Kernel, p: Float[np.ndarray, " components"]) -> BoundingSets:
    """Sets for tight bounds at the probabilities `p`."""
    components = len(p)
    costs = -np.log(np.maximum(p, 1e-300))
    cuts: dict[Members, None] = {}  # A set that keeps its order.
    paths: list[Members] = []
    # With no path set the upper function always fails, so its one cut set is the empty one.
    candidates: list[Members] = [()]

    for round_number in range(_ROUNDS):
        states = incidence(components, candidates)
        log_weights = -costs @ states
        weights = np.exp(log_weights - log_weights.max())

        # Failing the members of likely candidates first leaves a path set that avoids many of
        # them. The random factor lets rounds find different ones.
        involvement = states @ weights + 1e-9 * p
        jitter = np.random.default_rng(round_number).random(components)
        order = np.argsort(-involvement * jitter).astype(np.int32)
        fails, grown = _examine(kernel, states, order)

        cuts |= dict.fromkeys(itertools.compress(candidates, fails))
        if weights[~fails].sum() <= _TOLERATED_FALSE_WEIGHT * weights[fails].sum():
            break

        new_paths = _best_path_sets(states, weights, fails, grown)
        try:
            # The upper function is kept well within the budget, which it shares with the lower.
            upper = bdd.build(
                between(components, [], paths + new_paths), SMALL_DIAGRAM // 4, split=False
            )
            upper_cut_sets = cut_sets.minimal_sets(upper, True, 4 * SMALL_DIAGRAM)
        except bdd.DiagramTooLarge:
            break
        paths += new_paths
        candidates = list(itertools.islice(cut_sets.best_first(upper_cut_sets, costs), MOST_CUBES))
        if not candidates:
            break

    return BoundingSets(sorted(cuts, key=lambda members: costs[list(members)].sum()), paths)
