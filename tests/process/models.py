"""Small processes with closed forms. Tests that share a function share its compiled code."""

import jax.numpy as jnp
import numpy as np

import rarejax as rj
from rarejax.core.arrays import to_host
from rarejax.process.pilot.survey import Survey


def queue(p=0.3, level=12, start=1):
    return rj.Process(
        lambda n, z, args: n + jnp.where(z < args["p"], 1, -1),
        start,
        rj.dist.Uniform(0, 1),
        lambda n, args: args["level"] - n,
        stop=lambda n, _: n <= 0,
        args={"p": p, "level": level},
    )


def ruin(p=0.3, level=12, start=1):
    """The gambler's chance of reaching `level` before 0."""
    odds = (1 - p) / p
    return (odds**start - 1) / (odds**level - 1)


def ar1(level, steps=None, start=0.0):
    """Its stationary law is standard normal."""
    noise = rj.dist.Normal(0, 0.6)
    return rj.Process(lambda x, z: 0.8 * x + z, start, noise, lambda x: level - x, steps=steps)


def double_well(level):
    """The barrier between the wells is some 25 nats high."""
    noise = rj.dist.Normal(0, 0.045)
    return rj.Process(lambda x, z: x + 0.1 * (x - x**3) + z, -1.0, noise, lambda x: level - x)


def survey_of(model, measure="probability", seed=0):
    return Survey(np.array([0, seed], np.uint32), to_host(model.traced()), measure)
