"""Exact measures of chains whose rates differ by many orders, by code that no sampler shares.

Nothing here subtracts two numbers that may be close, so an answer of 1e-20 keeps its digits.
"""

import functools
import math
from typing import NamedTuple

import numpy as np


class Chain(NamedTuple):
    """The rates between distinct states, and which of those are down. State 0 is the new system."""

    rates: np.ndarray
    down: np.ndarray

    def entry_rates(self):
        """The rate at which the system fails in each state."""
        return ~self.down * (self.rates @ self.down)

    def until_failure(self):
        """The rates among the states that are up, and last one that stands for all the others."""
        up = ~self.down
        rates = np.column_stack([self.rates[up][:, up], self.entry_rates()[up]])
        return np.vstack([rates, np.zeros(len(rates) + 1)])

    def measure(self, name, time=None):
        if name == "unreliability":
            return evolve(self.until_failure(), time)[0][0, -1]
        if name == "mttf":
            # A failed system is replaced at once, and the MTTF is then the time between failures.
            rates = self.until_failure()[:-1]
            failing = rates[:, -1]
            rates[:, 0] += failing
            return 1 / (stationary(rates[:, :-1]) @ failing)
        reward = self.down if name == "unavailability" else self.entry_rates()
        mean = stationary(self.rates) @ reward
        return mean if name == "unavailability" else 1 / mean


def stationary(rates):
    """The steady state, by the state reduction of Grassmann, Taksar and Heyman."""
    rates = rates.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rows = np.flatnonzero(rates[:k, k])
        rates[rows, :k] += np.outer(rates[rows, k], rates[k, :k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


def evolve(rates, time, rewards=None):
    """The transition matrix over each time, and the integrals of the rewards, by doubling."""
    time = np.asarray(time, float)[..., None, None]
    doublings = 32 + max(math.ceil(math.log2(rates.sum(1).max() * time.max())), 0)
    step = time / 2.0**doublings
    elsewhere = 1 - np.eye(len(rates))
    moves = rates * step
    earned = None if rewards is None else rewards * step
    for _ in range(doublings + 1):
        moves = moves * elsewhere
        matrix = moves + np.eye(len(rates)) * np.maximum(1 - moves.sum(-1, keepdims=True), 0)
        moves = matrix @ matrix
        so_far = earned
        earned = None if rewards is None else earned + matrix @ earned
    return matrix, so_far


def enumerated(system, is_down):
    """The states of a `DenseChain`, and its `Chain` if `is_down(failed counts)` is the logic."""
    states = [()]
    numbers = {(): 0}
    entries = []
    for source, state in enumerate(states):
        for after, rate in system.transitions(state):
            if system.priority is not None:
                after = (*after[: system.crews], *sorted(after[system.crews :]))
            if after not in numbers:
                numbers[after] = len(states)
                states.append(after)
            entries.append((source, numbers[after], rate))
    rates = np.zeros((len(states), len(states)))
    for source, target, rate in entries:
        rates[source, target] += rate
    counts = [np.bincount(state, minlength=len(system.counts)) for state in states]
    return states, Chain(rates, np.array([bool(is_down(failed)) for failed in counts]))


def erlang_units(phases, mean_lives, mean_repairs, is_down):
    """Independent units, whose lives and repairs have `phases` exponential stages each."""
    life_phases, repair_phases = phases
    cycle = np.roll(np.eye(life_phases + repair_phases), 1, axis=1)
    rates = np.zeros((1, 1))
    for life, repair in zip(mean_lives, mean_repairs, strict=True):
        speeds = np.repeat([life_phases / life, repair_phases / repair], phases)
        own = speeds[:, None] * cycle
        rates = np.kron(rates, np.eye(len(own))) + np.kron(np.eye(len(rates)), own)
    states = np.ndindex(*[len(cycle)] * len(mean_lives))
    return Chain(rates, np.array([is_down(np.array(state) >= life_phases) for state in states]))


def in_series(chains, name, time):
    """A measure of independent subsystems, of which any one fails the system."""

    def log_all(probabilities):
        return sum(np.log1p(-np.minimum(p, 1 - 1e-16)) for p in probabilities)

    def log_survival(time):
        return log_all(evolve(chain.until_failure(), time)[0][..., 0, -1] for chain in chains)

    if name == "unreliability":
        return -np.expm1(log_survival(time))
    if name == "mttf":
        log_times = np.linspace(-24, 4, 113)
        times = min(chain.measure("mttf") for chain in chains) * np.exp(log_times)
        return np.trapezoid(times * np.exp(log_survival(times)), log_times)

    down = np.array([chain.measure("unavailability") for chain in chains])
    if name == "unavailability":
        return -np.expm1(log_all(down))
    frequencies = np.array([1 / chain.measure("mtbf") for chain in chains])
    return 1 / (np.exp(log_all(down)) * np.sum(frequencies / (1 - down)))


def with_general_repair(system, is_down, law, name):
    """A mean-value measure of a `DenseChain` whose type 0 is one unit with this law of repair.

    The starts of that repair are Markov renewal points. Each whole repair is made one transition,
    by a quadrature over its length.
    """
    states, chain = enumerated(system, is_down)
    in_repair = np.array([0 in state[: system.crews] for state in states])
    is_failed = np.array([0 in state for state in states])
    ends_repair = np.outer(is_failed, ~is_failed)
    moves = chain.rates * ~ends_repair
    after_repair = chain.rates * ends_repair / system.repair_rates[0]
    rewards = np.column_stack([np.ones(len(states)), chain.down, chain.entry_rates()])
    if name == "mttf":
        # A failure stops the clock, and the system then starts again from new.
        moves[chain.down] = 0
        rewards[chain.down] = 0
        after_repair[chain.down] = np.eye(len(states))[0]

    log_hazards = np.linspace(-22, 5.5, 111)
    weights = np.exp(log_hazards - np.exp(log_hazards))
    times = np.asarray(law.ilogsf(-np.exp(log_hazards)), float)
    average = functools.partial(np.tensordot, weights / weights.sum(), axes=1)
    through_repair, earned = map(average, evolve(moves, times, rewards))

    is_whole = (in_repair | (chain.down & (name == "mttf")))[:, None]
    embedded = np.where(is_whole, through_repair @ after_repair, moves)
    time, time_down, failures = stationary(embedded) @ np.where(is_whole, earned, rewards)
    return time_down / time if name == "unavailability" else time / failures
