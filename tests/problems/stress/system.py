"""Votes, trees and networks whose components are very unequal."""

import functools

import networkx as nx
import numpy as np

import rarejax as rj
from tests import logic
from tests.problems.problem import Problem

METHODS = ("sampling", "splitting")


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def poisson_binomial_tail(p, k):
    """P(at least k of the independent events occur), by convolution."""
    counts = np.ones(1)
    for each in p:
        counts = np.convolve(counts, [1 - each, each])
    return counts[k:].sum()


def unequal(rng, size):
    """Probabilities that span from under one to eight orders of magnitude."""
    highest = log_uniform(rng, 1e-4, 0.3)
    return log_uniform(rng, highest * 10 ** -rng.uniform(0.5, 8), highest, size)


def solved(model):
    return float(rj.estimate(np.zeros(2, np.uint32), model, method="exact").value)


def problem(structure, p, exact):
    return Problem("", functools.partial(rj.System, structure, p), exact, METHODS)


@functools.cache
def vote_of(k, n):
    return rj.at_least(k, range(n))


def vote(rng):
    k, n = [(4, 30), (8, 60), (20, 100)][rng.integers(3)]
    p = unequal(rng, n) if k < 20 else log_uniform(rng, 10 ** rng.uniform(-3, -1.3), 0.1, n)
    return problem(vote_of(k, n), p, poisson_binomial_tail(p, k))


def majority(rng):
    """Common failures, of which so many are needed that the system is still reliable."""
    k, n = [(30, 60), (120, 240)][rng.integers(2)]
    centre = rng.uniform(0.08, 0.2) if n == 60 else rng.uniform(0.2, 0.35)
    p = centre * (1 + rng.uniform(0, 0.9) * rng.uniform(-1, 1, n))
    return problem(vote_of(k, n), p, poisson_binomial_tail(p, k))


@functools.cache
def channels_of(k, n):
    shared = 3 * n
    channels = [
        rj.any_of(rj.xor(i, n + i), rj.all_of(2 * n + i, rj.not_(shared))) for i in range(n)
    ]
    return rj.at_least(k, channels)


def negated_vote(rng):
    """A channel fails if its two sensors disagree, or if it is faulty while a monitor is off."""
    k, n = [(3, 12), (6, 30)][rng.integers(2)]
    first, second, fault = (unequal(rng, n) for _ in range(3))
    off = log_uniform(rng, 1e-6, 0.9)
    disagree = first * (1 - second) + second * (1 - first)
    if_on = poisson_binomial_tail(disagree, k)
    if_off = poisson_binomial_tail(disagree + (1 - disagree) * fault, k)
    p = np.concatenate([first, second, fault, [1 - off]])
    return problem(channels_of(k, n), p, (1 - off) * if_on + off * if_off)


@functools.cache
def tree_of(seed, coherent):
    return rj.all_of([logic.random_tree(10 * seed + i, 40, 30, coherent)[0] for i in range(3)])


def tree(rng):
    structure = tree_of(int(rng.integers(4)), True)
    return problem(structure, unequal(rng, len(structure.names)), solved)


def negated_tree(rng):
    """A few of the events are nearly certain, so that it is their absence that is rare."""
    structure = tree_of(int(rng.integers(4)), False)
    p = unequal(rng, len(structure.names))
    return problem(
        structure, np.where(rng.random(len(p)) < 0.15, 1 - np.maximum(p, 1e-8), p), solved
    )


@functools.cache
def network_of(which):
    if which == 0:
        return rj.Structure.from_graph(nx.grid_2d_graph(5, 5), [(1, 1), (3, 3)])
    return rj.Structure.from_graph(nx.random_regular_graph(4, 14, which), "all")


def network(rng):
    structure = network_of(int(rng.integers(2)))
    return problem(structure, unequal(rng, len(structure.names)), solved)


KINDS = vote, majority, negated_vote, tree, negated_tree, network
