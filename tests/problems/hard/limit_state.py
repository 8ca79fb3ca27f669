"""Limit states with hundreds of failure modes, with no design point, or with costly calls."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import rarejax as rj
from rarejax.dist import Gumbel, LogNormal, Normal, Weibull
from tests.problems.problem import Problem


def _white_noise(steps):
    return Normal(np.zeros(steps), 1.0)


def autoregression():
    """A process of memory 0.9 and unit variance starts at 0, and passes 5.5 within 200 steps."""
    memory = 0.9

    def advance(previous, shock):
        present = memory * previous + math.sqrt(1 - memory**2) * shock
        return present, present

    def highest(shocks):
        _, path = jax.lax.scan(advance, 0.0, shocks)
        return jnp.max(path)

    return rj.LimitState.exceedance(highest, _white_noise(200), 5.5)


def random_walk():
    """A walk that drifts down by a quarter of a step passes 28 within 250 steps."""
    return rj.LimitState.exceedance(lambda z: jnp.max(jnp.cumsum(z - 0.25)), _white_noise(250), 28)


def oscillator():
    """A lightly damped oscillator passes 5.3 stationary standard deviations, on either side."""
    frequency = 2 * math.pi
    damping = 0.02
    time_step = 0.02
    dynamics = np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]])
    transition = scipy.linalg.expm(time_step * dynamics)
    impulse = transition[:, 1] * math.sqrt(4 * damping * frequency**3 * time_step)

    def advance(state, shock):
        position, velocity, peak = state
        position, velocity = (
            row[0] * position + row[1] * velocity + kick * shock
            for row, kick in zip(transition, impulse, strict=True)
        )
        return (position, velocity, jnp.maximum(peak, abs(position))), None

    def peak_displacement(shocks):
        (_, _, peak), _ = jax.lax.scan(advance, (0.0, 0.0, 0.0), shocks)
        return peak

    return rj.LimitState.exceedance(peak_displacement, _white_noise(1000), 5.3)


def _largest_drift(xp, x):
    """Solve a shear frame for its floors' displacements, under the same wind on every floor."""
    springs = x[:-1]
    storeys = len(springs)
    to_drifts = np.eye(storeys) - np.eye(storeys, k=-1)
    stiffness = to_drifts.T @ (springs[:, None] * to_drifts)
    displacements = xp.linalg.solve(stiffness, xp.full(storeys, x[-1]))
    return xp.max(to_drifts @ displacements)


def shear_frame(storeys, limit, *, is_black_box=False):
    """Each storey is as stiff as the floors that it carries, so all are equally likely to fail."""
    springs = [LogNormal(math.log(floors), 0.2) for floors in range(storeys, 0, -1)]
    drift = functools.partial(_largest_drift, jnp)
    if is_black_box:
        drift = rj.limit_state.BlackBox(functools.partial(_largest_drift, np))
    return rj.LimitState.exceedance(drift, [*springs, Gumbel(1.0, 0.1)], limit)


def fibre_bundle():
    """Fifty brittle fibres share a load of 22."""
    survivors = np.arange(50, 0, -1)
    strengths = Weibull(5.0, np.ones(50))
    return rj.LimitState(lambda x: jnp.max(survivors * jnp.sort(x)) - 22, strengths)


def _strengths_and_load():
    medians = np.random.default_rng(1).uniform(2.9, 3.2, 200)
    return [*(LogNormal(math.log(median), 0.18) for median in medians), Normal(1.0, 0.08)]


def chain():
    """The weakest of 200 links carries a common load."""
    return rj.LimitState(lambda x: jnp.min(x[:-1]) - x[-1], _strengths_and_load())


def members():
    """The same event as `chain`, with each margin multiplied by a size from 1 to 10."""
    sizes = 10 ** np.random.default_rng(12).uniform(0, 1, 200)

    def least_margin(x, sizes):
        return jnp.min(sizes * (x[:-1] - x[-1]))

    return rj.LimitState(least_margin, _strengths_and_load(), args=sizes)


def _at_five_percent(name, model, exact, **options):
    return Problem(name, model, exact, ("auto",), {"rtol": 0.05, **options})


PROBLEMS = [
    # These two solve the integral equation of the survivors' density, by Nystrom's method.
    _at_five_percent("ar1_200", autoregression, 2.743699e-06),
    _at_five_percent("walk_250", random_walk, 6.159777e-07),
    # This alone was sampled, by an independent run of Au and Beck's method, and is good to 0.4%.
    _at_five_percent("oscillator_1000", oscillator, 7.136634e-06),
    # A recursion over the counts of fibres between successive breaking loads gives this.
    _at_five_percent("daniels_50", fibre_bundle, 5.541735e-08),
    # In the rest the parts fail independently at a given load, which leaves an integral over it.
    _at_five_percent("series_200", chain, 1.281291e-06),
    _at_five_percent("members_200", members, 1.281291e-06),
    _at_five_percent("frame_20", functools.partial(shear_frame, 20, 3.9), 2.878101e-06),
    _at_five_percent(
        "box_frame_5_2000",
        functools.partial(shear_frame, 5, 3.0, is_black_box=True),
        6.716602e-05,
        max_evals=2000,
    ),
]
