import jax.numpy as jnp
import numpy as np

import rarejax as rj
from tests.contract.cases.case import Case

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)


def trip():
    components = {"a": rj.ProofTested(1e-3, 40.0), "b": rj.dist.Exponential(2e-3), "c": 0.1}
    return rj.System(rj.parallel("a", "b", "c"), components, time=100.0)


def mean_of(integrand):
    """The mean of a function of the model, the time and the time since a test, with two tests."""

    def exact(model):
        interval = model.components["a"].interval
        starts = interval * np.arange(3)
        widths = jnp.stack([interval, interval, model.time - 2 * interval])
        elapsed = widths[:, None] * (NODES + 1) / 2
        values = integrand(model, starts[:, None] + elapsed, elapsed)
        return model.components["c"] * (widths @ values @ WEIGHTS) / 2 / model.time

    return exact


def unavailability(model, time, elapsed):
    return -jnp.expm1(-model.components["a"].rate * elapsed) * model.components["b"].cdf(time)


def frequency(model, time, elapsed):
    a, b = rj.dist.Exponential(model.components["a"].rate), model.components["b"]
    return a.pdf(elapsed) * b.cdf(time) + a.cdf(elapsed) * b.pdf(time)


CASES = [
    Case("exact", trip, mean_of(unavailability), label="pfd"),
    Case("exact", trip, mean_of(frequency), options={"measure": "pfh"}, label="pfh"),
]
