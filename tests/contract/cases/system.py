import itertools

import jax.numpy as jnp
import numpy as np

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from tests.contract.cases.case import Case

CUTS = [["a", "b"], ["d", "e"], ["a", "c", "e"], ["b", "c", "d"]]
STATES = np.array(list(itertools.product([False, True], repeat=5)))


def bridge():
    components = {"a": 0.2, "b": Exponential(0.02), "d": Weibull(1.5, 30.0), "e": 0.1, "c": 0.3}
    return rj.System(rj.Structure.from_cut_sets(CUTS), components, time=10.0)


def exponential_bridge():
    return rj.System(
        rj.Structure.from_cut_sets(CUTS), Exponential([0.02, 0.01, 0.03, 0.02, 0.05]), time=10.0
    )


def non_coherent():
    logic = rj.any_of(rj.all_of("a", "b", rj.not_("c")), rj.all_of(rj.xor("c", "d"), "e", "a"))
    return rj.System(logic, {"a": 0.05, "b": 0.1, "c": 0.7, "d": 0.2, "e": 0.15})


def enumerated(fails):
    """The probability as a sum over all 32 states."""

    def exact(model):
        laws = [model.components[name] for name in "abcde"]
        p = jnp.stack([law.cdf(model.time) if hasattr(law, "cdf") else law for law in laws])
        return jnp.sum(jnp.prod(jnp.where(STATES, p, 1 - p), axis=1) * fails(*STATES.T))

    return exact


BRIDGE = enumerated(lambda a, b, c, d, e: a & b | d & e | a & c & e | b & c & d)
MIXED = enumerated(lambda a, b, c, d, e: a & b & ~c | (c ^ d) & e & a)


def one_leading_cut_set(model):
    """So that there is a remainder to sample."""
    other = rj.System(
        rj.all_of(*model.structure.names[:2], rj.not_("c"), rj.any_of(True, "d", "e")), 0.1
    )
    order = rj.System(rj.any_of(rj.all_of(False, *model.structure.names), other.structure), 0.1)
    return {"prepared": rj.system.splitting.prepare(order)}


CASES = [
    Case("exact", bridge, BRIDGE),
    Case("exact", non_coherent, MIXED, label="non-coherent"),
    Case("crude", non_coherent, MIXED, 10_000),
    Case("dagger", bridge, BRIDGE, 2000),
    Case("bound", bridge, BRIDGE, 300, {"cut_sets": [["a", "b"]], "path_sets": [["a", "d"]]}),
    Case("coverage", bridge, BRIDGE, 100, {"terms": 1}, label="one-term"),
    Case("coverage", bridge, BRIDGE, 100, {"terms": 2}, label="two-term"),
    Case("sequential_destruction", bridge, BRIDGE, 300),
    Case("less_information", exponential_bridge, BRIDGE, 300, rtol=1e-7),
    Case("splitting", non_coherent, MIXED, 1024, one_leading_cut_set),
]
