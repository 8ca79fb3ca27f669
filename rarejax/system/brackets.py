"""Choosing the partial cut sets and path sets that bracket a coherent structure.

The likeliest minimal cut sets of the upper function are checked against the real structure. Those
that fail it are cut sets, and join the lower function. Each of the others is grown into a largest
state in which the system still works, whose working components are a path set that tightens the
upper function.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array
from rarejax.core.host import outside_trace
from rarejax.core.staged import staged
from rarejax.structure import bdd, cut_sets
from rarejax.structure.circuit import Kernel
from rarejax.structure.gates import Builder, Gates, component
from rarejax.structure.leading import MOST, Cube
from rarejax.structure.structure import Structure
from rarejax.system.known import SMALL_DIAGRAM, any_cube

Members = tuple[int, ...]
_ROUNDS = 16
_PATHS_PER_ROUND = 4


def between(n: int, cubes: Sequence[Cube], paths: Sequence[Members]) -> Gates:
    """The states in which every path set is broken and no cut set has failed."""
    builder = Builder(n)
    broken = [builder.any_of(map(component, path)) for path in paths]
    return builder.finish([builder.all_of([*broken, any_cube(builder, cubes) ^ 1])])


def indicator(n: int, sets: Sequence[Members], width: int | None = None) -> np.ndarray:
    """Booleans `(n, width)` with one set in each column."""
    states = np.zeros((n, width or len(sets)), bool)
    for column, members in enumerate(sets):
        states[list(members), column] = True
    return states


@staged
def _grown(kernel: Kernel, states: Array, order: Array) -> tuple[Array, Array]:
    """Whether each state fails, and the state with as many more failures, in this order, as it
    survives.
    """

    def add(states: Array, i: Array) -> tuple[Array, None]:
        return states.at[i].set(states[i] | ~kernel.fails(states.at[i].set(True))), None

    return kernel.fails(states), loops.scan(add, states, order)[0]


def choose(structure: Structure, p: np.ndarray) -> tuple[list[Members], list[Members]]:
    """Cut sets, the likeliest first, and path sets."""
    n = len(p)
    costs = -np.log(np.maximum(p, 1e-300))
    cuts = dict[Members, None]()
    paths = list[Members]()
    candidates = [tuple[int, ...]()]
    for round_ in range(_ROUNDS):
        states = indicator(n, candidates, MOST)
        weights = np.exp((log_weights := -costs @ states[:, : len(candidates)]) - log_weights.max())
        involvement = states[:, : len(candidates)] @ weights + 1e-9 * p
        order = np.argsort(-involvement * np.random.default_rng(round_).random(n)).astype(np.int32)
        fails, grown = outside_trace(lambda s=states, o=order: _grown(structure._kernel, s, o))  # type: ignore[misc]
        fails = fails[: len(candidates)]
        grown = grown[:, : len(candidates)]
        cuts |= dict.fromkeys(itertools.compress(candidates, fails))
        if weights[~fails].sum() <= 1e-3 * weights[fails].sum():
            break
        rules_out = (
            (states[:, : len(candidates)].T.astype(float) @ ~grown == 0) & ~fails[:, None] & ~fails
        )
        new: list[Members] = []
        while len(new) < _PATHS_PER_ROUND and (gains := weights @ rules_out).max() > 0:
            new.append(tuple(np.flatnonzero(~grown[:, gains.argmax()]).tolist()))
            rules_out &= ~rules_out[:, [gains.argmax()]]
        try:
            upper = bdd.build(between(n, [], paths + new), SMALL_DIAGRAM // 4, split=False)
            family = cut_sets.minimal_sets(upper, True, 4 * SMALL_DIAGRAM)
        except bdd.DiagramTooLarge:
            break
        paths += new
        if not (candidates := list(itertools.islice(cut_sets.best_first(family, costs), MOST))):
            break
    return sorted(cuts, key=lambda members: costs[list(members)].sum()), paths
