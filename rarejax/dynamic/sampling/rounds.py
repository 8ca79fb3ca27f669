"""The rounds of the inspections.

A round that finds nothing changes nothing, and nearly all rounds are such. So an inspection is a
clock in the race only while it is *busy*, which is while one of its events is worn. An idle one is
brought up to date after each step, however many rounds that has spanned.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from rarejax.core.elementary import log
from rarejax.core.types import Array, Bool, Float, Int
from rarejax.dynamic.tables import SMALL, Tables
from rarejax.repairable.markov.backend import product
from rarejax.simulation.lanes import categorical, row_numbers, sum_rows

ByInspection = Float[Array, "inspections lanes"]
Flags = Bool[Array, "inspections lanes"]

# Derived: a round that is due at the horizon is made, though its time be off by so many roundings.
_ROUNDINGS = 64


def time_to_periodic_round(
    due_at: ByInspection, clock: Float[Array, " lanes"], left: Float[Array, " lanes"]
) -> ByInspection:
    is_in_time = due_at <= (clock + left) * (1 + _ROUNDINGS * np.finfo(left.dtype).eps)
    return jnp.where(is_in_time, jnp.clip(due_at - clock, 0.0, left), np.inf)


def next_periodic_round(
    due_at: ByInspection,
    period: Float[Array, "inspections 1"],
    clock: Float[Array, " lanes"],
    is_busy: Flags,
    ticks: Flags,
) -> ByInspection:
    """When each is due, after a step to the time `clock`."""
    passed = jnp.maximum(jnp.ceil((clock - due_at) / period), 0.0)
    return due_at + period * jnp.where(is_busy, ticks, passed)


def _by_phases(tables: Tables) -> Iterator[tuple[int, Int[np.ndarray, " alike"]]]:
    """Each number of phases above 1, with the inspections that have so many."""
    for phases in np.unique(tables.inspection_phases[tables.inspection_phases > 1]).tolist():
        yield phases, np.flatnonzero(tables.inspection_phases == phases)


def _poisson_modulo(mean: Float[Array, " draws"], modulus: int) -> Float[Array, "modulus draws"]:
    """The law of a Poisson count modulo N, from its generating function at the roots of unity.

    P(a) = (1 / N) Σ_k exp(mean (cos θ_k - 1)) cos(mean sin θ_k - a θ_k), where θ_k = 2 π k / N.
    """
    theta = 2 * np.pi * np.arange(modulus)[:, None] / modulus
    a_theta = np.arange(modulus)[:, None] * theta.T
    size = jnp.exp(mean * (np.cos(theta) - 1)) / modulus
    angle = mean * np.sin(theta)
    of_cosines = product(np.cos(a_theta), size * jnp.cos(angle))
    of_sines = product(np.sin(a_theta), size * jnp.sin(angle))
    return jnp.maximum(of_cosines + of_sines, 0.0)


def draw_idle_advance(
    tables: Tables, mean_phases: ByInspection, u: ByInspection
) -> Int[Array, "inspections lanes"]:
    """By how many phases each moves on, apart from whole rounds, given the mean of them all."""
    advance = jnp.zeros(u.shape, SMALL)
    for phases, rows in _by_phases(tables):
        drawn = categorical(_poisson_modulo(mean_phases[rows].ravel(), phases), u[rows].ravel())
        advance = advance.at[rows].set(drawn.reshape(len(rows), -1).astype(SMALL))
    return jnp.where(mean_phases > 0, advance, SMALL(0))


def log_probability_of_advance(
    tables: Tables, mean_phases: ByInspection, advance: Int[Array, "inspections lanes"]
) -> Float[Array, ""]:
    """Summed over all the inspections and lanes."""
    total = jnp.zeros(())
    for phases, rows in _by_phases(tables):
        law = _poisson_modulo(mean_phases[rows].ravel(), phases)
        total += log(
            sum_rows(jnp.where(row_numbers(phases) == advance[rows].ravel(), law, 0))
        ).sum()
    return total
