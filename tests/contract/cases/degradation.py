import jax.numpy as jnp

import rarejax as rj
from rarejax.dist import Constant, Exponential, Uniform
from tests.contract.cases.case import Case


def model():
    """The shock comes after the last two stages end, so the first one's tail is a closed form."""
    return rj.Degradation([Exponential(0.8), Constant(0.5), Uniform(0.2, 1.5)], Uniform(2.5, 5.0))


def exact(model):
    """E[exp(-rate (V - constant - uniform))], from the moment generating functions."""
    first, constant, uniform = model.stages

    def generating_function(law, s):
        return (jnp.exp(s * law.high) - jnp.exp(s * law.low)) / (s * (law.high - law.low))

    return (
        jnp.exp(first.rate * constant.value)
        * generating_function(uniform, first.rate)
        * generating_function(model.shock, -first.rate)
    )


def prepared(estimator, **options):
    return lambda model: {"prepared": estimator.prepare(model, **options), **options}


CASES = [
    Case("crude", model, exact, 1000),
    Case("splitting", model, exact, 400, {"factors": (1, 1, 3)}),
    Case("conditional", model, exact, 200, prepared(rj.degradation.conditional)),
    Case(
        "combined",
        model,
        exact,
        100,
        prepared(rj.degradation.combined, factors=(2, 1, 2), integrate="stage"),
    ),
    Case("importance_sampling", model, exact, 100, prepared(rj.degradation.importance_sampling)),
]
