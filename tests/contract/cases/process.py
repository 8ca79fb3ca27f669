"""A Gaussian walk of two steps, and a buffer that regenerates, with its threshold in `args`."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import rarejax as rj
from tests.contract.cases.case import Case


def _drift(x, z, args):
    return args["memory"] * x + args["gain"] * z


def _headroom(x, args):
    return args["limit"] - x


def walk(limit):
    args = {"memory": 0.8, "gain": 1.2, "limit": limit}
    return lambda: rj.Process(_drift, 0.3, rj.dist.Normal(0.1, 0.9), _headroom, steps=2, args=args)


def of_walk(model):
    """The first step fails, or else the second does, which is a quadrature over the first."""
    memory, gain, limit = (model.args[name] for name in ("memory", "gain", "limit"))
    std = gain * model.noise.std

    def mean(x):
        return memory * x + gain * model.noise.mean

    nodes, weights = np.polynomial.legendre.leggauss(80)
    x = limit - 8 * (nodes + 1)
    later = norm.pdf(x, mean(model.start), std) * norm.sf(limit, mean(x), std)
    return norm.sf(limit, mean(model.start), std) + 8 * weights @ later


def _arrive_or_leave(n, z, p):
    return jnp.maximum(n + jnp.where(z < p, 1, -1), 0)


def buffer():
    return rj.Process(
        _arrive_or_leave, 0, rj.dist.Normal(0.2, 1.1), lambda n, _: 4.5 - n, args=-0.6
    )


def _ratio(model):
    up = norm.cdf(model.args, model.noise.mean, model.noise.std)
    return up / (1 - up)


def unavailability(model):
    """The stationary law is geometric, and the buffer is failed from 5 up."""
    return _ratio(model) ** 5


def mttf(model):
    """The mean time from n to n + 1 is the weight of the states up to n over their outflow."""
    ratio = _ratio(model)
    weights = ratio ** np.arange(5)
    return jnp.sum(jnp.cumsum(weights) / weights) * (1 + ratio) / ratio


def prepared(estimator, **options):
    return lambda model: {"prepared": estimator.prepare(model, **options), **options}


STEPS = r"\.steps"
START = r"\.start"

CASES = [
    Case("crude", walk(2.0), of_walk, 1000, refused=STEPS, runs=100),
    Case("splitting", walk(4.0), of_walk, 2000, prepared(rj.process.splitting), STEPS, runs=100),
    Case(
        "restart",
        buffer,
        unavailability,
        4000,
        prepared(rj.process.restart, measure="unavailability"),
        START,
        runs=100,
    ),
    Case(
        "importance_sampling",
        buffer,
        mttf,
        1024,
        prepared(rj.process.importance_sampling, measure="mttf"),
        START,
        runs=100,
    ),
    Case("limit_state", walk(6.0), of_walk, 500, prepared(rj.process.limit_state), STEPS, runs=100),
]
