"""The cheapest cantilever beam whose probability of failure is at most 1e-7.

The width and depth are leaves of the model, so `jax.grad` gives the derivatives of the log
probability, and an ordinary optimiser does the rest.
"""

import jax
import jax.numpy as jnp
from jax.scipy.optimize import minimize

import rarejax as rj
from rarejax.dist import Gumbel, LogNormal, Normal

jax.config.update("jax_enable_x64", True)

TARGET = 1e-7
INPUTS = {
    "strength": LogNormal.from_moments(280.0, 20.0),  # MPa
    "down": Gumbel.from_moments(4000.0, 400.0),  # N
    "across": Normal(2000.0, 300.0),  # N
}


def margin(x, beam):
    moments = 6 * 2500 * (x["down"] / beam["depth"] + x["across"] / beam["width"])
    return x["strength"] - moments / (beam["width"] * beam["depth"])


def grown(model, growth):
    """The beam with its width and depth grown by about so many percent."""
    width, depth = jnp.array([model.args["width"], model.args["depth"]]) * jnp.exp(growth / 100)
    return rj.LimitState(margin, model.inputs, args={"width": width, "depth": depth})


def penalised_cost(growth, model, target):
    """The growth of the cross-section, plus a penalty for missing the target."""
    miss = rj.limit_state.form(grown(model, growth)).log_value - jnp.log(target)
    return growth.sum() + 5 * miss + 5 * miss**2


@jax.jit
def cheapest(model, target):
    return grown(model, minimize(penalised_cost, jnp.zeros(2), (model, target), method="BFGS").x)


def design():
    """The first-order approximation steers each search. Sampling checks it, and corrects the next
    one's target.
    """
    model, target = rj.LimitState(margin, INPUTS, args={"width": 60.0, "depth": 110.0}), TARGET
    for key in jax.random.split(jax.random.key(0), 2):
        best = cheapest(model, target)
        check = rj.estimate(key, best, method="importance_sampling")
        target *= TARGET / float(check.value)
    return (best.args["width"], best.args["depth"]), check


if __name__ == "__main__":
    (width, depth), check = design()
    print(f"{width:.1f} mm wide and {depth:.1f} mm deep: {check}")
