"""A lognormal resistance and load, correlated, with a factor in `args` and a constant input."""

import jax.numpy as jnp
from jax.scipy.stats import norm

import rarejax as rj
from tests.contract.cases.case import Case


def _margin(x, args):
    return x["R"] - args["factor"] * x["c"] * x["S"]


def model(factor):
    inputs = {
        "R": rj.dist.LogNormal(1.0, 0.2),
        "S": rj.dist.LogNormal(0.1, 0.3),
        "c": rj.dist.Constant(1.2),
    }
    correlation = [[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]]
    return lambda: rj.LimitState(_margin, inputs, correlation, {"factor": factor})


def exact(m):
    """The log of resistance over load is normal, so the probability has a closed form."""
    r = m.inputs["R"]
    s = m.inputs["S"]
    rho = (m.correlation[0, 1] + m.correlation[1, 0]) / 2
    mean = r.mu - s.mu - jnp.log(m.args["factor"] * m.inputs["c"].value)
    return norm.cdf(-mean / jnp.sqrt(r.sigma**2 + s.sigma**2 - 2 * rho * r.sigma * s.sigma))


COMMON = model(1.3)
RARE = model(0.6)
EVERY_LEAF = "."

CASES = [
    Case("crude", COMMON, exact, 2000),
    Case("qmc", COMMON, exact, 1024),
    Case("stratified", COMMON, exact, 1024),
    Case("importance_sampling", RARE, exact, 500, {"starts": 8}),
    Case("cross_entropy", RARE, exact, 500, {"components": 4}, runs=100),
    Case("nais", RARE, exact, 500, {"kernels": 32}, runs=100),
    Case("subset", RARE, exact, 2000),
    Case("form", RARE, exact, rtol=1e-4),
    Case("sorm", RARE, exact, refused=EVERY_LEAF, rtol=1e-4),
    Case("line_sampling", RARE, exact, 100, {"direction": [-0.5, 0.8, 0.1]}),
    Case("directional", RARE, exact, 500, runs=100),
    Case("kriging", RARE, exact, 2000, {"max_calls": 48, "correction": 32}, EVERY_LEAF, runs=20),
    Case("tail_fit", model(0.9), exact, 10_000, refused=EVERY_LEAF, rtol=0.1, runs=50),
]
