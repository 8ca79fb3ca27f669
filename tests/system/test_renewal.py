"""The moves that renew a population keep the law of its stage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.system import bitsliced, renewal, stages

P = np.array([1e-3, 0.02, 0.3, 0.5, 0.9, 0.999, 0.0])
WORDS = 1024


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [1, 2])
def test_deciding_and_then_moving_keeps_each_condition_at_its_probability(outcomes, key):
    log_pi = stages.log_probabilities_of_conditions(outcomes, P, 1 - P, 0.8)

    @jax.jit
    def moved(key):
        states = bitsliced.fill(jnp.ones((outcomes, len(P), 1, WORDS), bool))
        states = stages.advance(key, states, P, 1 - P, 0.0, 0.8)

        def move(states, key):
            first, second = jax.random.split(key)
            exchanged = renewal.exchange(first, states, log_pi, 0.5).states
            return renewal.redraw(second, exchanged, log_pi, 0.05).states, None

        return states, jax.lax.scan(move, states, jax.random.split(key, 30))[0]

    trials = WORDS * bitsliced.width()
    expected = np.exp(log_pi)
    before, after = moved(key)
    assert np.any(before != after)
    for states in (before, after):
        found = bitsliced.count(jnp.stack(stages.conditions_of(states)))[..., 0] / trials
        # The bits of a word share a little, so the error is above the binomial one.
        assert np.all(np.abs(found - expected) <= 8 * np.sqrt(expected * (1 - expected) / trials))
