"""Event trees for the calibration matrix. Each problem is the total of some sequences."""

import functools

import jax
import numpy as np

import rarejax as rj
from rarejax.event_tree import fork
from tests import logic
from tests.problems.problem import Problem

METHODS = ("sampling", "splitting")


def random_functions(seed, events, count):
    """Coherent fault trees over the same basic events."""
    return [logic.random_tree(10 * seed + each, events, events, True)[0] for each in range(count)]


def tree_of(functions, components):
    """The tree that forks on every function. A sequence is called by its states, as in `010`."""

    def after(states):
        if len(states) == len(functions):
            return states
        fails = functions[len(states)]
        return fork(
            f"F{len(states)}", fails, success=after(states + "0"), failure=after(states + "1")
        )

    return rj.EventTree({"I": after("")}, components)


def generated(seed):
    """Two systems of six trains, which share support systems and a crew."""
    rng = np.random.default_rng(seed)

    def system(name):
        trains = [
            rj.any_of(f"{name} pump {i}", f"{name} valve {i}", rj.all_of(f"bus {i % 3}", "crew"))
            for i in range(6)
        ]
        return rj.at_least(int(rng.integers(3, 6)), trains)

    functions = [system("high"), system("low")]
    count = len(tree_of(functions, 0.1).components)
    return tree_of(functions, 10 ** rng.uniform(-5, -2, count))


def solved(model):
    return float(rj.estimate(jax.random.key(0), model, method="exact").value)


def total(make, sequences):
    return make().total(sequences)


PROBLEMS = [
    Problem(
        f"trains-{seed}",
        functools.partial(total, functools.partial(generated, seed), sequences),
        solved,
        METHODS,
        generated=True,
    )
    for seed, sequences in enumerate([["01"], ["10", "11"], ["11"]], start=1)
]
