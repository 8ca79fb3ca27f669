"""Generators of problems that are built to break the samplers, with exact answers.

Each family has a module with `KINDS`, a tuple of functions `kind(rng) -> Problem`. A seed picks the
kind, in turn, and then its numbers.
"""

import importlib
from dataclasses import replace

import numpy as np

FAMILIES = (
    "system",
    "lifetime",
    "repairable",
    "degradation",
    "limit_state",
    "repairable_over_time",
    "dynamic",
)


def kinds(family):
    return importlib.import_module(f"tests.problems.stress.{family}").KINDS


def generate(family, seed):
    """The family's problem for this seed."""
    offered = kinds(family)
    kind = offered[seed % len(offered)]
    problem = kind(np.random.default_rng([FAMILIES.index(family), seed]))
    return replace(problem, name=kind.__name__, generated=True)


def for_matrix(family, seed, *methods):
    """That problem under a name of its own, and for these methods if any are given."""
    problem = generate(family, seed)
    name = f"{problem.name.replace('_', '-')}-{seed}"
    return replace(problem, name=name, methods=methods or problem.methods)
