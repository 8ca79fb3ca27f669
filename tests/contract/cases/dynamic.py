"""Small dynamic fault trees, with closed forms that JAX can differentiate."""

import jax.numpy as jnp

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from tests.contract.cases.case import Case


def three_ways():
    """A warm pair fails, or an ageing unit with no reserve on demand, or a fire spreads."""
    components = {
        "a": Exponential(0.1),
        "b": rj.BasicEvent(Exponential(0.2), dormancy=0.3),
        "worn": Weibull(1.5, 6.0),
        "reserve": 0.1,
        "fire": Exponential(0.05),
        "room": rj.BasicEvent(),
    }
    top = rj.any_of(rj.spare("a", "b"), rj.all_of("worn", "reserve"), "room")
    spreads = rj.dependency("fire", "room", probability=0.2)
    return rj.DynamicTree(top, components, 1.0, rules=[spreads])


def unreliability_of_three_ways(model):
    events = model.components
    t = model.time
    a = events["a"].life.rate
    b = events["b"].life.rate
    gap = a + events["b"].dormancy * b - b
    pair_lasts = jnp.exp(-a * t) - a * jnp.exp(-b * t) * jnp.expm1(-gap * t) / gap
    worn = events["worn"].life.cdf(t) * events["reserve"].probability
    burnt = events["fire"].life.cdf(t) * model.dependencies[0]
    return 1 - pair_lasts * (1 - worn) * (1 - burnt)


def cold_pair():
    reserve = rj.BasicEvent(Weibull(2.0, 3.0), dormancy=0)
    return rj.DynamicTree(rj.spare("a", "b"), {"a": Exponential(0.5), "b": reserve})


def mttf_of_cold_pair(model):
    return model.components["a"].life.mean + model.components["b"].life.mean


CASES = [
    Case("exact", three_ways, unreliability_of_three_ways),
    Case("crude", cold_pair, mttf_of_cold_pair, 128, {"measure": "mttf"}, runs=100),
    Case(
        "importance_sampling",
        three_ways,
        unreliability_of_three_ways,
        256,
        refused="time",
        runs=100,
    ),
]
