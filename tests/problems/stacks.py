"""Stacks whose members differ widely, each with its exact answers.

Each function takes the number of members, and returns the stack, the answers and further options of
`rarejax.estimate`. They use only what every release has.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.stats

import rarejax as rj
from rarejax.dist import Constant, Exponential, LogNormal, Lomax, Normal, Weibull

tail = scipy.stats.norm.sf


class Stacked(NamedTuple):
    stack: Any
    exact: Any
    options: dict = {}


def _drawn(count, low, high, seed):
    return np.random.default_rng(seed).uniform(low, high, count)


def _any_of(*probabilities):
    return -np.expm1(sum(np.log1p(-p) for p in probabilities))


def _drift(x, args):
    return x["capacity"] * x["model"] - args["intensity"] ** 1.1 * x["record"] * x["mass"]


def fragility(count):
    """A capacity against a demand, from nearly certain failure down to 1e-20."""
    intensity = np.exp(_drawn(count, -3.0, 1.0, 0))
    scatter = _drawn(count, 0.25, 0.5, 1)
    inputs = {
        "capacity": LogNormal(0.7, 0.25),
        "model": LogNormal(0.0, 0.15),
        "record": LogNormal(0.0, 0.3),
        "mass": LogNormal(0.0, 0.1),
    }
    model = rj.LimitState(_drift, inputs, args={"intensity": 1.0})
    stack = rj.sweep(model, {"args.intensity": intensity, "record.sigma": scatter})
    spread = np.sqrt(0.25**2 + 0.15**2 + scatter**2 + 0.1**2)
    return Stacked(stack, tail((0.7 - 1.1 * np.log(intensity)) / spread))


def _three_modes(x, args):
    # Nothing in the values of g leads to the third mode.
    hidden = jnp.where(x[2] > args["hidden"], -1.0, 1e3)
    return jnp.minimum(jnp.minimum(args["first"] - x[0], 40 * (args["second"] + x[1])), hidden)


def changing_modes(count):
    """Either of two modes may lead, and one member in twenty has a third that is hidden."""
    first = _drawn(count, 3.0, 7.0, 2)
    second = _drawn(count, 3.0, 7.0, 3)
    hidden = np.where(np.arange(count) % 20 == 7, np.minimum(first, second), 30.0)
    numbers = {"first": first, "second": second, "hidden": hidden}
    model = rj.LimitState(_three_modes, [Normal(0.0, 1.0)] * 4, args=dict.fromkeys(numbers, 1.0))
    stack = rj.sweep(model, {f"args.{name}": values for name, values in numbers.items()})
    return Stacked(stack, _any_of(tail(first), tail(second), tail(hidden)))


def _corner(x, args):
    return jnp.maximum(args[0] - x[0], args[1] - x[1])


def corners(count):
    a = _drawn(count, 1.0, 5.0, 4)
    b = _drawn(count, 2.0, 6.0, 5)
    model = rj.LimitState(_corner, [Normal(0.0, 1.0)] * 3, args=np.ones(2))
    return Stacked(rj.sweep(model, {"args[0]": a, "args[1]": b}), tail(a) * tail(b))


def _paraboloid(x, args):
    return args["index"] - x[0] + args["bend"] * (x[1:3] ** 2).sum()


def paraboloids(count):
    """They bend away from the origin or towards it, among ten inputs."""
    index = _drawn(count, 3.0, 6.0, 6)
    bend = _drawn(count, -0.06, 0.4, 7)
    model = rj.LimitState(_paraboloid, [Normal(0.0, 1.0)] * 10, args={"index": 1.0, "bend": 1.0})
    radius = np.linspace(0, 14, 4001)[:, None]
    density = radius * np.exp(-(radius**2) / 2)
    exact = np.trapezoid(density * tail(index + bend * radius**2), radius, axis=0)
    return Stacked(rj.sweep(model, {"args.index": index, "args.bend": bend}), exact)


def _turned_plane(x, args):
    halves = x.reshape(2, -1).sum(1) / np.sqrt(len(x) / 2)
    return args["index"] - jnp.cos(args["angle"]) * halves[0] - jnp.sin(args["angle"]) * halves[1]


def turning_planes(count):
    """The direction of failure goes half way round, among forty inputs."""
    index = _drawn(count, 3.5, 6.0, 8)
    args = {"index": 1.0, "angle": 1.0}
    model = rj.LimitState(_turned_plane, [Normal(0.0, 1.0)] * 40, args=args)
    numbers = {"args.index": index, "args.angle": _drawn(count, 0.0, np.pi, 9)}
    return Stacked(rj.sweep(model, numbers), tail(index))


def wear(count):
    """Five exponential stages, from 1e-2 down to 1e-40."""
    rate = np.exp(_drawn(count, -3.0, 3.0, 10))
    limit = _drawn(count, 12.0, 107.0, 11) / rate
    stack = rj.Degradation(Exponential(rate), Constant(limit), 5)
    return Stacked(stack, scipy.stats.gamma(5).sf(rate * limit))


def _tail_of_two(law, limit):
    """P(X + Y > limit), by symmetry about half the limit, and Gauss's rule in log time."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    log_x = np.log(limit / 2) - 20 * (1 - nodes[:, None])
    x = np.exp(log_x)
    return law.sf(limit / 2) ** 2 + 2 * 20 * weights @ (x * law.pdf(x) * law.sf(limit - x))


def light_to_heavy(count):
    """Two Weibull stages, from one long stage explaining a failure to both being long."""
    shape = np.exp(_drawn(count, np.log(0.5), np.log(3.0), 12))
    limit = _drawn(count, 8.0, 40.0, 13) ** (1 / shape) * np.maximum(2 ** (1 - 1 / shape), 1)
    stack = rj.Degradation(Weibull(shape, 1.0), Constant(limit), 2)
    return Stacked(stack, _tail_of_two(scipy.stats.weibull_min(shape), limit))


def power_laws(count):
    power = _drawn(count, 1.2, 4.0, 14)
    limit = 10 ** _drawn(count, 2.0, 5.0, 15)
    stack = rj.Degradation(Lomax(power), Constant(limit), 2)
    return Stacked(stack, _tail_of_two(scipy.stats.lomax(power), limit))


def early_shocks(count):
    rate = 10 ** _drawn(count, -20.0, -2.0, 16)
    wear_rate = np.exp(_drawn(count, -1.0, 1.0, 17))
    stack = rj.Degradation(Exponential(wear_rate), Exponential(rate), 4)
    return Stacked(stack, -np.expm1(-4 * np.log1p(rate / wear_rate)))


def _crew_of_two(rate):
    life = Exponential(rate * np.array([1.0, 2.0, 0.5]))
    return rj.Repairable.from_groups([2, 2, 2], [1, 1, 1], life, Exponential([1.0, 0.5, 2.0]), 2)


def queues(count):
    """A chain of 166 states. The answers are left to the solver of single models."""
    return Stacked(rj.sweep(_crew_of_two, {"rate": np.geomspace(1e-5, 1e-1, count)}), None)


def sampled_repairs(count):
    """Four units with one crew, a birth and death process."""
    rate = 10 ** _drawn(count, -3.0, -1.5, 18)
    model = rj.Repairable.from_groups(4, 1, Exponential(1.0), Exponential(1.0), crews=1)
    weights = np.cumprod([np.ones(count), *(working * rate for working in (4, 3, 2, 1))], axis=0)
    stack = rj.sweep(model, {"life.rate": rate})
    return Stacked(stack, weights[-1] / weights.sum(0), {"method": "sampling"})


LIMIT_STATES = fragility, changing_modes, corners, paraboloids, turning_planes
DEGRADATION = wear, light_to_heavy, power_laws, early_shocks
