import jax
import jax.numpy as jnp
import numpy as np

from rarejax.simulation.process import State
from rarejax.simulation.retrial_stack import Entry, new_stack, pop, push

LANES = 4


def entries(labels):
    """Entries whose state holds every kind of leaf, each made from the entry's label."""
    labels = jnp.array(labels, jnp.int32)
    inner = {
        "flag": labels % 2 == 1,
        "word": labels.astype(jnp.uint32) + np.uint32(2**31),
        "matrix": labels + jnp.arange(6.0).reshape(2, 3, 1),
    }
    zeros = jnp.zeros(len(labels))
    return Entry(State(inner), labels, 0 * labels, zeros, zeros)


def test_trials_come_back_last_in_first_out_with_their_states():
    @jax.jit
    def three_pops():
        start = entries([0])
        stack = new_stack(start, trials=1, lanes=LANES, capacity=16)
        stack = push(stack, entries([1, 2, 3, 4]), jnp.array([2.0, 0.0, 5.0, 1.0]))
        popped = []
        for _ in range(3):
            stack, trials = pop(stack, LANES, like=start)
            popped.append(trials)
        return popped, stack.pending_trials, entries([3, 3, 3, 4]).state

    popped, pending, first_states = three_pops()
    found = [
        list(zip(trials.entry.cell.tolist(), trials.number.tolist(), strict=True))
        for trials in popped
    ]
    assert found[0] == [(3, 2), (3, 3), (3, 4), (4, 0)]
    assert found[1] == [(1, 0), (1, 1), (3, 0), (3, 1)]
    assert found[2][-1] == (0, 0)
    assert popped[2].mask.tolist() == [False, False, False, True]
    assert pending == 0
    jax.tree.map(np.testing.assert_array_equal, popped[0].entry.state, first_states)
