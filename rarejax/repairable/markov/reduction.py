"""Long-run averages by the state reduction of Grassmann, Taksar and Heyman (1985).

Removing the last state k leaves a chain on the others with the rates

    q_ij + q_ik q_kj / S_k,    where S_k is the sum of q_kj over the j < k.

S_k is a sum, where Gaussian elimination would take a difference. The paper then substitutes back to
find the whole distribution. Here the rates of leaving the chain, of time and of the rewards are
carried along as more columns instead, so that every average is a ratio in the last row left.
"""

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int
from rarejax.repairable.markov.backend import fold, ratio, sum_by
from rarejax.repairable.markov.chain import Rates, Transitions


def rate_matrix(chain: Transitions, rates: Rates) -> Float[AnyArray, "states states+1"]:
    """The rates between the states, and in the last column that of leaving the chain."""
    states = chain.states
    column = namespace(chain).minimum(chain.target, states)
    cells = sum_by(chain.source * (states + 1) + column, rates.transitions, states * (states + 1))
    return cells.reshape(states, states + 1)


def averages_by_reduction(chain: Transitions, rates: Rates) -> Float[AnyArray, " 4"]:
    """The long-run average of each of `rates.rewards`, if to leave the chain is to start again."""
    q = rate_matrix(chain, rates)
    return reduce_states(namespace(q).concatenate([q, rates.rewards.T], axis=1))


def reduce_states(q: Float[AnyArray, "states states+5"]) -> Float[AnyArray, " 4"]:
    """Those averages, from a `rate_matrix` with the rewards as four more columns."""
    xp = namespace(q)
    states = len(q)
    columns = np.arange(q.shape[1])

    def remove_state(
        q: Float[AnyArray, "states states+5"], k: Int[AnyArray, ""]
    ) -> Float[AnyArray, "states states+5"]:
        # Masks stand in for slices, so that every step has the same shape.
        q_kj = xp.where((columns < k) | (columns >= states), q[k], 0.0)
        q_ik = xp.where(columns[:states] < k, q[:, k], 0.0)
        S_k = q_kj[: states + 1].sum()
        return q + xp.outer(ratio(q_ik, S_k), q_kj)

    totals = fold(remove_state, q, np.arange(states - 1, 0, -1))[0, states + 1 :]
    return totals / totals[0]
