import jax.numpy as jnp
import numpy as np

import rarejax as rj
from rarejax.dist import Exponential, Uniform, Weibull
from tests.contract.cases.case import Case
from tests.contract.cases.system import CUTS, STATES, exponential_bridge

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)
_A, _B, _C, _D, _E = STATES.T
_FAILS = _A & _B | _D & _E | _A & _C & _E | _B & _C & _D


def bridge():
    laws = {
        "a": Exponential(0.5),
        "b": Weibull(2.0, 3.0),
        "c": Exponential(1.0),
        "d": Weibull(3.0, 2.0),
    }
    return rj.System(rj.Structure.from_cut_sets(CUTS), laws | {"e": Uniform(1e-3, 40.0)})


def two_types():
    return rj.System(
        exponential_bridge().structure, Exponential([0.02, 0.02, 0.05, 0.05, 0.02]), time=10.0
    )


def cdf(model, times):
    """P(T <= t), summed over all 32 states."""
    p = jnp.stack([model.components[name].cdf(times) for name in "abcde"], axis=-1)[..., None, :]
    return jnp.prod(jnp.where(STATES, p, 1 - p), axis=-1) @ _FAILS.astype(float)


def mean(model):
    """The integral of P(T > t), by Gauss's rule."""
    # Its range starts at the kink where e's life can first end. Nothing lives to the end of it.
    start = model.components["e"].low
    half_width = 18
    return start + half_width * _WEIGHTS @ (1 - cdf(model, start + half_width * (_NODES + 1)))


TIMES = np.array([1.0, 2.5])
CASES = [
    Case("exact", bridge, mean, rtol=1e-4),
    Case("crude", bridge, lambda m: cdf(m, TIMES), 2000, {"times": TIMES}, refused=r"\.(low|high)"),
    Case("mlmc", bridge, mean, 600, rtol=1e-4),
    Case(
        "survival_signature",
        two_types,
        lambda m: cdf(m, m.time),
        320,
        lambda m: {"prepared": rj.lifetime.survival_signature.prepare(m, sampled=True)},
    ),
]
