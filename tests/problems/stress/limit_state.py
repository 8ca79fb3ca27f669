"""Limit states that are built to mislead a search for failure modes.

Each kind draws a probability, from 1e-4 down to as far as 1e-30, and solves for the level that
gives it. The answers come from closed forms, one-dimensional quadratures and recursions, in SciPy.
Numbers reach `g` through `args`, and sizes come from a small pool, so that few graphs are traced.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential, Gumbel, LogNormal, Normal, Weibull
from tests.problems.problem import Problem

_tail = scipy.stats.norm.sf
_density = scipy.stats.norm.pdf

# The trapezoid rule on a smooth integrand that vanishes at both ends is exact to rounding.
_COMMON_FACTOR = np.linspace(-16, 16, 1601)


def _over_common_factor(conditional):
    """The mean of a probability that is given at each value of a standard normal factor."""
    return np.trapezoid(conditional * _density(_COMMON_FACTOR), _COMMON_FACTOR)


def _any_of(probabilities):
    """The probability that any of some independent events, along the first axis, occurs."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-probabilities).sum(0))


def _at_least(k, probabilities):
    """The probability that `k` or more of some independent events, along the first axis, occur."""
    counts = np.zeros((k + 1, *probabilities.shape[1:]))
    counts[0] = 1
    for p in probabilities:
        moving = counts[:-1] * p
        counts[:-1] -= moving
        counts[1:] += moving
    return counts[-1]


def _level_for(rng, probability, low, high, rarest=30):
    """Draw a probability, and return the level that gives it with its exact value there."""
    log_target = -rng.uniform(4, rng.choice([min(10, rarest), rarest])) * np.log(10)

    def excess(level):
        return np.log(max(probability(level), 1e-300)) - log_target

    level = scipy.optimize.brentq(excess, low, high, rtol=1e-4)
    return level, probability(level)


def _units(rng, shape):
    """Sizes that are alike, or that span up to twelve powers of ten."""
    span = rng.choice([0.0, 0.5, 2.0, 6.0])
    return 10 ** (rng.uniform(-6, 6) + rng.uniform(-span, span, shape))


def _one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def _normals(d):
    return Normal(np.zeros(d), np.ones(d))


def _rotation(rng, d):
    return scipy.stats.ortho_group.rvs(d, random_state=rng)


def _equal_correlations(d, rho):
    return rho + (1 - rho) * np.eye(d)


def _problem(exact, g, inputs, args, correlation=None):
    build = functools.partial(rj.LimitState, g, inputs, correlation, args)
    return Problem("", build, float(exact), ("auto",))


def _weakest_member(x, args):
    return jnp.min(args["sizes"] * (args["factor"] * x[:-1] - x[-1]))


def _weakest_by_sorting(x, args):
    return jnp.sort(args["sizes"] * (args["factor"] * x[:-1] - x[-1]))[0]


def _greatest_utilisation(x, args):
    return args["sizes"][0] * (args["factor"] - jnp.max(x[-1] / x[:-1]))


def series_system(rng):
    """Members of unlike sizes under one load, written in three ways. Sorting hides the parts."""
    g = _one_of(rng, _weakest_member, _weakest_member, _greatest_utilisation, _weakest_by_sorting)
    n = _one_of(rng, 5, 20) if g is _weakest_by_sorting else _one_of(rng, 5, 40, 200)
    medians = rng.uniform(1, 1 + rng.uniform(0.02, 0.5), n)
    if rng.random() < 0.5:
        sigma = rng.uniform(0.05, 0.25)
        strengths = [LogNormal(np.log(median), sigma) for median in medians]
        strength = scipy.stats.lognorm(sigma, scale=medians[:, None])
    else:
        shape = rng.uniform(8, 25)
        strengths = [Weibull(shape, median) for median in medians]
        strength = scipy.stats.weibull_min(shape, scale=medians[:, None])
    spread = rng.uniform(0.03, 0.2)
    if rng.random() < 0.5:
        load = LogNormal(0.0, spread)
        loads = np.exp(spread * _COMMON_FACTOR)
    else:
        load = Gumbel(1.0, spread / 2)
        loads = 1 - spread / 2 * np.log(-scipy.stats.norm.logcdf(_COMMON_FACTOR))

    def probability(log_factor):
        return _over_common_factor(_any_of(strength.cdf(loads / np.exp(log_factor))))

    log_factor, exact = _level_for(rng, probability, 0, 15)
    args = {"sizes": _units(rng, n), "factor": np.exp(log_factor)}
    return _problem(exact, g, [*strengths, load], args)


def _resistance_less_load(x, args):
    half = len(x) // 2
    return args["factor"] * jnp.prod(x[:half]) - jnp.prod(x[half:])


def lognormal_margin(rng):
    """A product of resistances less a product of loads, which is least where both are small."""
    d = _one_of(rng, 2, 2, 6)
    mu = rng.uniform(-20, 20, d) * 2 / d
    sigma = rng.uniform(0.1, 0.7, d)
    correlation = _equal_correlations(d, rng.choice([0.0, rng.uniform(0, 0.6)]))
    signs = np.repeat([1, -1], d // 2)
    std = np.sqrt((signs * sigma) @ correlation @ (signs * sigma))
    index, exact = _level_for(rng, _tail, 0, 15)
    args = {"factor": np.exp(index * std - signs @ mu)}
    return _problem(exact, _resistance_less_load, LogNormal(mu, sigma), args, correlation)


def _rescaled(rescale):
    def g(x, args):
        return args["unit"] * rescale(args["rate"] * jnp.min(args["indices"] - args["normals"] @ x))

    return g


_RESCALINGS = tuple(
    map(_rescaled, (jnp.expm1, lambda m: -jnp.expm1(-m), lambda m: m**3, jnp.tanh, jnp.cbrt))
)


def rescaled_margin(rng):
    """Three planes at right angles, through a function that is steep, or flat, or saturates."""
    d = _one_of(rng, 3, 30)
    gaps = np.sort(rng.exponential(0.4, 3))
    index, exact = _level_for(rng, lambda index: _any_of(_tail(index + gaps)), 0, 15)
    args = {
        "unit": 10 ** rng.uniform(-20, 20),
        "rate": 10 ** rng.uniform(-0.7, 0.3),
        "indices": index + gaps,
        "normals": _rotation(rng, d)[:3],
    }
    return _problem(exact, _one_of(rng, *_RESCALINGS), _normals(d), args)


def _gaussian_passage(steps, memory, drift, low, high, fails_below):
    """The probability that y' = memory y + drift + z leaves (low, high), by Nystrom's method."""
    nodes, weights = _legendre(int(2 * (high - low)) // 32 * 32 + 64)
    y = low + (nodes + 1) * (high - low) / 2
    means = memory * np.append(y, 0.0) + drift
    moves = _density(y - means[:, None]) * weights * (high - low) / 2
    leaves = _tail(high - means) + fails_below * _tail(means - low)
    within_steps = leaves
    for _ in range(steps - 1):
        within_steps = leaves + moves @ within_steps[:-1]
    return within_steps[-1]


_legendre = functools.cache(scipy.special.roots_legendre)


def _peak_of_path(x, args):
    def step(y, z):
        y = args["memory"] * y + args["drift"] + z
        return y, y

    return args["level"] - jax.lax.scan(step, 0.0, x)[1].max()


def _running_peak_of_square(x, args):
    def step(state, z):
        y, peak = state
        y = args["memory"] * y + args["drift"] + z
        return (y, jnp.maximum(peak, y**2)), None

    (_, peak), _ = jax.lax.scan(step, (0.0, 0.0), x)
    return 1 - jnp.sqrt(peak) / args["level"]


def first_passage(rng):
    """An autoregression or a random walk, against one barrier or two."""
    steps = _one_of(rng, 30, 200)
    is_two_sided = rng.random() < 0.5
    is_walk = not is_two_sided and rng.random() < 0.4
    memory = 1.0 if is_walk else rng.uniform(-0.5, 0.97)
    drift = -rng.uniform(0.2, 0.6) if is_walk else rng.uniform(-0.05, 0.05)
    std = np.sqrt(np.sum(memory ** (2 * np.arange(steps))))

    def probability(level):
        # A path that has fallen this far comes back too seldom to count.
        floor = -level if is_two_sided else -(60 if is_walk else 9 * std + level * (memory < 0))
        return _gaussian_passage(steps, memory, drift, floor, level, is_two_sided)

    level, exact = _level_for(rng, probability, 1, 14 * std)
    g = _running_peak_of_square if is_two_sided else _peak_of_path
    return _problem(exact, g, _normals(steps), {"memory": memory, "drift": drift, "level": level})


def _least_reserve(x, args):
    return jnp.min(args["reserve"] + jnp.cumsum(args["premium"] - x))


def ruin(rng):
    """Exponential claims against a steady premium. Every part is curved in normal space."""
    steps = _one_of(rng, 12, 60)
    premium = rng.uniform(1.2, 2.5)
    k = np.arange(1, steps + 1)

    def probability(reserve):
        # The time of ruin has the generalised Poisson law.
        owed = reserve + k * premium
        return np.sum(scipy.stats.poisson.pmf(k - 1, owed) * owed[0] / owed)

    reserve, exact = _level_for(rng, probability, 0, 300, rarest=16)
    args = {"reserve": reserve, "premium": premium}
    return _problem(exact, _least_reserve, Exponential(np.ones(steps)), args)


def _whole_steps(x, args):
    margin = args["index"] - args["normal"] @ x
    return jnp.minimum(jnp.ceil(margin / args["step"]), args["cap"])


def staircase(rng):
    """A plane whose margin is rounded to whole steps, and may be capped to a single one."""
    d = _one_of(rng, 2, 12)
    index, exact = _level_for(rng, _tail, 0, 15, rarest=20)
    args = {
        "index": index,
        "normal": _rotation(rng, d)[0],
        "step": rng.uniform(0.1, 2),
        "cap": rng.choice([1.0, 3.0, 1e3]),
    }
    return _problem(exact, _whole_steps, _normals(d), args)


def _spare_members(x, args):
    return args["k"] - jnp.sum(x > args["limits"])


def _kth_weakest(x, args):
    return jnp.sort(args["sizes"] * (args["limits"] - x))[args["k"] - 1]


def voting(rng):
    """At least k of some correlated lognormal demands exceed their limits, counted or sorted."""
    n = _one_of(rng, 4, 10)
    k = int(rng.integers(2, 4))
    rho = rng.uniform(0.1, 0.7)
    gaps = rng.uniform(0, 0.5, (n, 1))

    def probability(index):
        scores = (index + gaps - np.sqrt(rho) * _COMMON_FACTOR) / np.sqrt(1 - rho)
        return _over_common_factor(_at_least(k, _tail(scores)))

    index, exact = _level_for(rng, probability, 0, 15, rarest=16)
    args = {"k": k, "limits": np.exp(0.3 * (index + gaps[:, 0])), "sizes": _units(rng, n)}
    g = _one_of(rng, _spare_members, _kth_weakest)
    return _problem(exact, g, LogNormal(np.zeros(n), 0.3), args, _equal_correlations(n, rho))


def _strongest_member(x, args):
    return jnp.max(args["sizes"] * (args["limits"] - x))


def parallel_system(rng):
    """Every one of some correlated Gumbel demands exceeds its limit, which is a corner."""
    n = _one_of(rng, 2, 5, 12)
    rho = rng.uniform(0.1, 0.8)
    gaps = rng.uniform(-0.5, 0.5, (n, 1))

    def probability(index):
        scores = (index + gaps - np.sqrt(rho) * _COMMON_FACTOR) / np.sqrt(1 - rho)
        return _over_common_factor(_tail(scores).prod(0))

    index, exact = _level_for(rng, probability, -2, 15)
    limits = -np.log(-scipy.stats.norm.logcdf(index + gaps[:, 0]))
    args = {"limits": limits, "sizes": _units(rng, n)}
    inputs = Gumbel(np.zeros(n), 1.0)
    return _problem(exact, _strongest_member, inputs, args, _equal_correlations(n, rho))


def _weakest_group(x, args):
    margins = args["sizes"] * (args["indices"] - x.reshape(args["sizes"].shape))
    return margins.max(1).min()


def redundant_groups(rng):
    """A series system of parallel groups in unlike units, which has a corner for each group."""
    shape = _one_of(rng, (4, 2), (6, 3), (40, 2))
    gaps = rng.uniform(0, 0.6, shape)
    index, exact = _level_for(rng, lambda index: _any_of(_tail(index + gaps).prod(1)), 0, 15)
    args = {"indices": index + gaps, "sizes": _units(rng, shape)}
    return _problem(exact, _weakest_group, _normals(gaps.size), args)


def _paraboloid(x, args):
    v = args["rotation"] @ x
    return args["index"] - v[0] + args["bends"] @ v[1:] ** 2


def curved_surface(rng):
    """A paraboloid that bends away from the origin, or so far inwards that it has a ridge."""
    d = _one_of(rng, 3, 10, 40)
    count = int(rng.integers(1, d))
    bend = rng.uniform(-0.2, 0.4) / np.sqrt(count)
    radius = np.linspace(0, 30, 30_001)
    density = scipy.stats.chi(count).pdf(radius)

    def probability(index):
        return np.trapezoid(density * _tail(index + bend * radius**2), radius)

    index, exact = _level_for(rng, probability, -5, 60)
    bends = bend * (np.arange(d - 1) < count)
    args = {"index": index, "bends": bends, "rotation": _rotation(rng, d)}
    return _problem(exact, _paraboloid, _normals(d), args)


def _total(x, args):
    return args["sign"] * (args["level"] - args["rates"] @ x)


def skewed_sum(rng):
    """Either tail of a sum of exponential inputs."""
    d = _one_of(rng, 3, 10, 30)
    sign = rng.choice([-1.0, 1.0])
    tail = scipy.special.gammaincc if sign > 0 else scipy.special.gammainc
    log_level, exact = _level_for(rng, lambda log_level: tail(d, np.exp(log_level)), -40, 6)
    rates = _units(rng, d)
    args = {"sign": sign, "level": np.exp(log_level), "rates": rates}
    return _problem(exact, _total, Exponential(rates), args)


def _behind_a_cliff(x, args):
    v = args["rotation"] @ x
    gap = args["indices"][1] - v[1]
    return jnp.where(
        gap < args["seen"], jnp.minimum(gap, args["indices"][0] - v[0]), args["indices"][0] - v[0]
    )


def hidden_mode(rng):
    """Two planes, one of which shows in `g` only at the last moment, or not until it fails."""
    d = _one_of(rng, 2, 8, 30)
    gaps = np.array([0.0, rng.uniform(-0.4, 0.3)])
    index, exact = _level_for(rng, lambda index: _any_of(_tail(index + gaps)), 0, 15)
    args = {
        "indices": index + gaps,
        "seen": rng.choice([0.0, 0.5]),
        "rotation": _rotation(rng, d)[:2],
    }
    return _problem(exact, _behind_a_cliff, _normals(d), args)


def _bundle_strength(x, args):
    return jnp.max(jnp.sort(x) * jnp.arange(len(x), 0, -1)) - args["load"]


def _all_order_statistics_below(bounds):
    """The probability that the k-th least of some uniform numbers is below the k-th bound."""
    n = len(bounds)
    counts = np.arange(n + 1)
    # They are the points of a Poisson process that has n in all, so every term is positive.
    reached = np.eye(1, n + 1)[0]
    for k, width in enumerate(np.diff(bounds, prepend=0.0), 1):
        reached = np.convolve(reached, scipy.stats.poisson.pmf(counts, n * width))[: n + 1]
        reached[:k] = 0
    return reached[n] * np.exp(-n * (1 - bounds[-1])) / scipy.stats.poisson.pmf(n, n)


def fibre_bundle(rng):
    """Daniels's bundle of brittle fibres that share a load, and can break in any order."""
    n = _one_of(rng, 4, 12)
    shape = rng.uniform(3, 10)

    def probability(load):
        return _all_order_statistics_below(-np.expm1(-((load / np.arange(n, 0, -1)) ** shape)))

    load, exact = _level_for(rng, probability, 1e-3, n, rarest=12)
    return _problem(exact, _bundle_strength, Weibull(np.full(n, shape), 1.0), {"load": load})


KINDS = (
    series_system,
    lognormal_margin,
    rescaled_margin,
    first_passage,
    ruin,
    staircase,
    voting,
    parallel_system,
    redundant_groups,
    curved_surface,
    skewed_sum,
    hidden_mode,
    fibre_bundle,
)
