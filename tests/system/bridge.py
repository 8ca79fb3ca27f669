"""The bridge network, whose probability has a closed form, and repeated runs."""

import jax
import numpy as np

import rarejax as rj
from tests.checks import keys

BRIDGE = rj.Structure.from_cut_sets([["a", "b"], ["d", "e"], ["a", "c", "e"], ["b", "c", "d"]])


def bridge(p):
    return 2 * p**2 + 2 * p**3 - 5 * p**4 + 2 * p**5


def runs(estimator, model, n, count=400, **options):
    return jax.tree.map(
        lambda *x: np.stack(x), *(estimator(key, model, n, **options) for key in keys(count))
    )


def exact_gradient(model):
    gradient = jax.grad(lambda m: rj.system.exact(m).value)(model)
    return [gradient.components[name] for name in model.structure.names]
