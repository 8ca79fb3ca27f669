"""Large votes over unequal components. Their exact answers are Poisson-binomial convolutions."""

import numpy as np

import rarejax as rj
from tests.problems.problem import Problem


def majority():
    return rj.System(
        rj.at_least(500, range(1000)), np.random.default_rng(9).uniform(0.3, 0.5, 1000)
    )


def disagreeing_sensors():
    """Five of forty channels must fail: by their two sensors' differing, or by a hidden fault."""
    first, second, fault = np.arange(120).reshape(3, 40).tolist()
    hidden = rj.not_(120)
    channels = [
        rj.any_of(rj.xor(a, b), rj.all_of(c, hidden))
        for a, b, c in zip(first, second, fault, strict=True)
    ]
    p = 10 ** np.random.default_rng(10).uniform(-5, -3, 120)
    return rj.System(rj.at_least(5, channels), np.append(p, 0.999))


PROBLEMS = [
    Problem("voting_500_of_1000_sampled", majority, 9.717707e-11, ("sampling",)),
    Problem("non_coherent_121", disagreeing_sensors, 8.613730e-12, ("sampling",)),
]
