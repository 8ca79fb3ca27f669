"""One stack in a new process: `python timed.py NAME` prints the CPU seconds of two calls as JSON.

It uses only what every release has, so that it can time any commit that is first on the path.
"""

import json
import sys
import time

import jax
import numpy as np

import rarejax as rj
from rarejax.dist import LogNormal, Uniform, Weibull
from tests.problems import stacks

MEMBERS = 200


def frames(count):
    """The curved reference problem `RP8`, under loads that take it from 1e-14 to 1e-4."""

    def g(x, load):
        return x[0] + 2 * x[1] + 2 * x[2] + x[3] - load * (5 * x[4] + 5 * x[5])

    loads = [LogNormal.from_moments(50, 10), LogNormal.from_moments(40, 8)]
    model = rj.LimitState(g, [LogNormal.from_moments(120, 12)] * 4 + loads, args=1.0)
    return rj.sweep(model, {"args": np.linspace(0.5, 0.9, count)})


def ageing(count):
    model = rj.Degradation(Weibull(1.5, 1.0), Uniform(15.0, 30.0), count=5)
    return rj.sweep(model, {"stages.scale": np.linspace(0.7, 1.3, count)})


CASES = {
    "Limit states: `frames`": frames,
    "Limit states: `fragility`": lambda count: stacks.fragility(count).stack,
    "Degradation: `ageing`": ageing,
    "Repairable, exact: `queues`": lambda count: stacks.queues(count).stack,
}


def cpu_seconds(seed, models):
    start = time.process_time()
    for model in models:
        result = rj.estimate(jax.random.key(seed), model, max_seconds=None, progress=False)
        assert np.all(result.ok), result
    return time.process_time() - start


if __name__ == "__main__":
    name, *singly = sys.argv[1:]
    stack = CASES[name](MEMBERS)
    figures = [cpu_seconds(0, [stack]), cpu_seconds(1, [stack])]
    if singly:
        # Every tenth member stands for the loop over them all.
        some = [jax.tree.map(lambda x, i=i: x[i, ...], stack) for i in range(0, MEMBERS, 10)]
        cpu_seconds(2, some[:1])
        figures.append(10 * cpu_seconds(3, some))
    print(json.dumps(figures))
