"""The cheapest cantilever beam whose probability of failure is at most 1e-7.

The width and depth are leaves of the model, so `jax.grad` gives the derivatives of the log probability, and an
ordinary optimiser does the rest.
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


def beam(log_sizes):
    width, depth = jnp.exp(log_sizes)
    return rj.LimitState(margin, INPUTS, args={"width": width, "depth": depth})


def penalised_cost(log_sizes):
    """The log of the cross-section, plus a penalty for missing the target."""
    miss = rj.limit_state.sorm(beam(log_sizes)).log_value - jnp.log(TARGET)
    return log_sizes.sum() + 0.04 * miss + miss**2


def design():
    best = jax.jit(lambda start: minimize(penalised_cost, start, method="BFGS").x)(
        jnp.log(jnp.array([70.0, 130.0]))
    )
    # The second-order approximation steered the search. Sampling confirms where it ended.
    return jnp.exp(best), rj.estimate(jax.random.key(0), beam(best))


if __name__ == "__main__":
    (width, depth), check = design()
    print(f"{width:.1f} mm wide and {depth:.1f} mm deep: {check}")
