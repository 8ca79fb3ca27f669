"""The first steps of state reduction, on the nonzero rates alone.

Removing a state k adds `q_ik q_kj / S_k` to the rate from i to j (see `reduction`). Most states
have few neighbours, and states that are not neighbours can be removed together. Which products
arise depends on the chain and not on its rates. So they are listed once, for all the members of a
stack, and each *round* is then a gather, a product and a sum. A small dense chain is left at the
end.

An *entry* is a rate with a row and a column. The columns are the states, and then that of
leaving the chain and the four rewards.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import add_at, look_up
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.repairable.markov.chain import MarkovChain, Rates
from rarejax.repairable.markov.reduction import reduce_states
from rarejax.simulation.lanes import safe_divide

# These affect speed alone. A listed product costs about this many of a dense reduction's, and a
# round must save this many of those to be worth tracing.
_COST_OF_LISTED_PRODUCT = 16
_LEAST_SAVING = 4096
_MOST_ROUNDS = 12

_FURTHER_COLUMNS = 5

Places = Int[AnyArray, " _places"]


class Round(eqx.Module):
    """The removal of some states, no two of which are neighbours.

    Attributes:
        leaving: The entries that make up the S_k of the removed states.
        leaves: Which removed state each of them leaves.
        kept: The entries between the other states. They come first in the next round.
        into: The entry q_ik of each product.
        out_of: Its entry q_kj.
        through: Its k, among the removed states.
        target: The entry of the next round to which it is added.
        removed: The number of states that are removed.
        entries: The number of entries that are left.
    """

    leaving: Places
    leaves: Places
    kept: Places
    into: Places
    out_of: Places
    through: Places
    target: Places
    removed: int = eqx.field(static=True)
    entries: int = eqx.field(static=True)

    def __call__(self, q: Float[Array, " before"]) -> Float[Array, " after"]:
        S = add_at(jnp.zeros(self.removed), self.leaves, look_up(q, self.leaving))
        products = safe_divide(look_up(q, self.into), look_up(S, self.through))
        kept = jnp.pad(look_up(q, self.kept), (0, self.entries - len(self.kept)))
        return add_at(kept, self.target, products * look_up(q, self.out_of))


class ListedReduction(eqx.Module):
    """The rounds, and the place of each entry that they leave in a matrix of `states` rows.

    `rewarded` has the places in `Rates.rewards`, as one flat array, that may be other than 0.
    """

    rounds: tuple[Round, ...]
    rewarded: Places
    places: Places
    states: int = eqx.field(static=True)

    def __call__(self, rates: Rates) -> Float[Array, " 4"]:
        """The same as `averages_by_reduction`."""
        q = jnp.concatenate([rates.transitions, rates.rewards.ravel()[self.rewarded]])
        for each in self.rounds:
            q = each(q)
        dense = add_at(jnp.zeros(self.states * (self.states + _FURTHER_COLUMNS)), self.places, q)
        return reduce_states(dense.reshape(self.states, -1))


def plan_reduction(
    chain: MarkovChain, *, needs_down: bool, needs_failures: bool
) -> ListedReduction:
    """Remove a whole chain's states in rounds, for as long as that beats the dense reduction."""
    count = chain.states
    every = np.arange(count)
    can_fail = np.isin(every, chain.source[np.append(chain.down, True)[chain.target]]) & ~chain.down
    has_reward = [every >= 0, chain.down & needs_down, can_fail & needs_failures]
    reward, state = np.nonzero(has_reward)
    rewarded = (reward * count + state).astype(np.int32)
    rows = np.concatenate([chain.source, state])
    columns = np.concatenate([chain.target, count + 1 + reward])
    left = every
    rounds: list[Round] = []
    while len(rounds) < _MOST_ROUNDS:
        removed = _unconnected_states(rows, columns, left, count)
        if not len(removed):
            break
        following, new_rows, new_columns = _round(rows, columns, removed, count)
        saving = len(left) ** 3 - (len(left) - len(removed)) ** 3
        if saving < _COST_OF_LISTED_PRODUCT * len(following.into) + _LEAST_SAVING:
            break
        rounds.append(following)
        rows, columns, left = new_rows, new_columns, np.setdiff1d(left, removed)

    in_order = np.concatenate([left, count + np.arange(_FURTHER_COLUMNS)])
    places = np.searchsorted(left, rows) * len(in_order) + np.searchsorted(in_order, columns)
    return ListedReduction(tuple(rounds), rewarded, places.astype(np.int32), len(left))


def _unconnected_states(rows: Places, columns: Places, left: Places, count: int) -> Places:
    """States of which no two are neighbours, those of fewest products first. State 0 must stay."""
    between = columns < count
    are_neighbours = np.zeros((count, count), bool)
    are_neighbours[rows[between], columns[between]] = True
    products = are_neighbours.sum(0) * are_neighbours.sum(1)
    are_neighbours |= are_neighbours.T

    is_free = np.arange(count) > 0
    chosen = []
    for state in left[np.argsort(products[left], kind="stable")]:
        if is_free[state]:
            chosen.append(state)
            is_free &= ~are_neighbours[state]
    return np.sort(np.array(chosen, int))


def _round(
    rows: Places, columns: Places, removed: Places, count: int
) -> tuple[Round, Places, Places]:
    """The round that removes these states, and the row and the column of each entry after it."""
    from_removed = np.isin(rows, removed)
    to_removed = np.isin(columns, removed)
    pairs = [np.meshgrid(np.flatnonzero(columns == k), np.flatnonzero(rows == k)) for k in removed]
    into, out_of = (
        np.concatenate([each.ravel() for each in side]) for side in zip(*pairs, strict=True)
    )
    # A return to the same state changes nothing, since S_k is a sum over the others.
    moves = rows[into] != columns[out_of]
    into = into[moves]
    out_of = out_of[moves]

    kept = np.flatnonzero(~from_removed & ~to_removed)
    width = count + _FURTHER_COLUMNS
    of_kept = rows[kept] * width + columns[kept]
    of_products = rows[into] * width + columns[out_of]
    cells = np.concatenate([of_kept, np.setdiff1d(of_products, of_kept)])
    order = np.argsort(cells, kind="stable")
    target = order[np.searchsorted(cells, of_products, sorter=order)]

    leaving = np.flatnonzero(from_removed & (columns <= count))
    leaves = np.searchsorted(removed, rows[leaving])
    through = np.searchsorted(removed, rows[out_of])
    following = Round(
        leaving,
        leaves,
        kept,
        into,
        out_of,
        through,
        target,
        removed=len(removed),
        entries=len(cells),
    )
    return following, cells // width, cells % width
