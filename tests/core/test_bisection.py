"""Bisection, on the host and traced."""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.bisection import bisect

SQUARES = np.array([0.25, 2.0, 9.0])


def square_roots(xp, steps):
    return bisect(lambda x: x * x < SQUARES, xp.zeros(3), xp.full(3, 4.0), steps)


def test_each_bracket_holds_its_root_and_halves_at_every_step():
    bracket = square_roots(np, 20)
    assert np.all((bracket.low < np.sqrt(SQUARES)) & (np.sqrt(SQUARES) <= bracket.high))
    assert np.all(bracket.high - bracket.low == 4.0 / 2**20)


def test_jax_takes_the_same_steps():
    traced = jax.jit(lambda: square_roots(jnp, 20))()
    assert np.array_equal(traced.middle, square_roots(np, 20).middle)
