"""Limit states for the calibration matrix: reference rows, and generated ones with exact answers.

A generated problem is simple in independent standard normal coordinates `v`. It is posed through a
random rotation and correlated normal and lognormal inputs, so no axis or unit gives it away. Its
numbers are all in `args`, so problems of one kind and dimension compile once.
"""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.stats

import rarejax as rj
from tests import reference
from tests.problems import stress
from tests.problems.problem import Problem

AUTOMATIC = ("auto", "sampling")
DIMENSIONS = (4, 10, 40)
ROWS = {row["name"]: row for row in reference.rows("limit_states")}
_tail = scipy.stats.norm.sf


def function(row, xp=jnp):
    """The `g` of a reference row, written with the array namespace `xp`."""
    return eval(f"lambda x: {row['g']}", {"xp": xp})


def laws(row):
    """The law of each input of a reference row."""
    return [law for spec in row["inputs"] for law in [reference.law(spec)] * spec.get("count", 1)]


@functools.cache
def model(name):
    """The reference problem of this name."""
    row = ROWS[name]
    return rj.LimitState(function(row), laws(row), row.get("correlation"))


def _coordinates(x, args):
    half = len(x) // 2
    return args["turn"] @ jnp.concatenate([2 * jnp.log(x[:half]), (x[half:] - 10) / 3])


def _posed(name, g, exact, rng, d, **args):
    """The problem in rotated coordinates, with correlated normal and lognormal inputs."""
    correlation = rng.uniform(0, 0.6) ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    rotation = scipy.stats.ortho_group.rvs(d, random_state=rng)
    turn = rotation @ np.linalg.inv(np.linalg.cholesky(correlation))
    inputs = [rj.dist.LogNormal(0.0, 0.5)] * (d // 2) + [rj.dist.Normal(10.0, 3.0)] * (d - d // 2)
    build = functools.partial(rj.LimitState, g, inputs, correlation, {"turn": turn, **args})
    return Problem(name, build, float(exact), AUTOMATIC, generated=True)


def _paraboloid_mass(index, bend, count):
    """`P(v0 >= index + bend * |w|^2)`, where `w` has `count` coordinates."""
    radius = np.linspace(0, np.sqrt(count) + 30, 60_001)
    return np.trapezoid(
        scipy.stats.chi(count).pdf(radius) * _tail(index + bend * radius**2), radius
    )


def _two_modes(x, args):
    v = _coordinates(x, args)
    plain = args["index"] - v[0] + args["bend"] * v[1] ** 2
    gap = jnp.max(args["corner"] - v[2:4])
    return jnp.minimum(plain, jnp.where(gap > args["seen"], 1e3, args["steep"] * gap))


def hidden_mode(seed, d=None):
    """A curved mode that `g` leads to, and a second mode that it hides.

    The second is a half-space or a wedge, with a tenth to ten times the probability of the first.
    It lies behind a steep slope, or behind a cliff with no slope at all.
    """
    rng = np.random.default_rng([1, seed])
    index = rng.uniform(3.5, 7)
    bend = rng.uniform(0, 0.3)
    plain = _paraboloid_mass(index, bend, 1)
    hidden = plain * 10 ** rng.uniform(-1, 1)
    split = rng.choice([1.0, rng.uniform(0.5, 0.9)])
    corner = np.maximum(scipy.stats.norm.isf([hidden**split, hidden ** (1 - split)]), -1e3)
    args = {"corner": corner, "steep": 10 ** rng.uniform(1, 3), "seen": rng.choice([0.0, 0.3, 1e3])}
    exact = plain + hidden - plain * hidden
    d = d or DIMENSIONS[seed % 3]
    return _posed(f"hidden-mode-{seed}", _two_modes, exact, rng, d, index=index, bend=bend, **args)


def _paraboloid(x, args):
    v = _coordinates(x, args)
    return args["index"] - v[0] + args["bends"] @ v[1:] ** 2


def paraboloid(seed, d=None):
    """A boundary that bends towards the origin or away from it, in some of the directions."""
    rng = np.random.default_rng([2, seed])
    d = d or DIMENSIONS[seed % 3]
    index = rng.uniform(4, 8)
    count = int(rng.integers(1, d))
    bend = rng.uniform(-0.9, 1.5) / index / np.sqrt(count)
    exact = _paraboloid_mass(index, bend, count)
    bends = bend * (np.arange(d - 1) < count)
    return _posed(f"paraboloid-{seed}", _paraboloid, exact, rng, d, index=index, bends=bends)


def _series_of_wedges(x, args):
    gaps = args["scales"] * (args["indices"] - _coordinates(x, args))
    return gaps.reshape(2, -1).max(0).min()


def wedges(seed, d=None):
    """A series system of two-member parallel systems, whose margins are in very different units."""
    rng = np.random.default_rng([3, seed])
    d = d or DIMENSIONS[seed % 3]
    indices = rng.uniform(2.5, 4.5) + rng.uniform(0, 0.7, d)
    scales = 10 ** rng.uniform(-1, 1, d)
    exact = -np.expm1(np.log1p(-_tail(indices).reshape(2, -1).prod(0)).sum())
    return _posed(
        f"wedges-{seed}", _series_of_wedges, exact, rng, d, indices=indices, scales=scales
    )


GENERATORS = (hidden_mode, paraboloid, wedges)


def from_stress(seed, *named):
    """A problem that is built to mislead, for the automatic choice and for the methods `named`."""
    return stress.for_matrix("limit_state", seed, *AUTOMATIC, *named)


def methods_for(row):
    """The methods that docs/limit-state.md recommends for a problem of this size and rarity."""
    d = sum(spec.get("count", 1) for spec in row["inputs"])
    counting = ("crude", "qmc", "stratified") if row["exact"] > 1e-4 else ()
    few_inputs = ("nais", "directional") if d <= 8 else ()
    isolated = () if row["name"] in _NO_DESIGN_POINT else ("importance_sampling", "line_sampling")
    return *AUTOMATIC, "subset", "cross_entropy", *isolated, *counting, *few_inputs


# A corner, a sphere or a ridge. The methods that need a design point do not suit these.
_NO_DESIGN_POINT = ("RP25", "chi_square_d100", "exponential_sum_d2_1e-30")
_CORRECTED = ("four_branch", "RP111", "lognormal_RS_correlated", "RP8", "RP38")

PROBLEMS = [
    *(
        Problem(name, functools.partial(model, name), row["exact"], methods_for(row))
        for name, row in ROWS.items()
    ),
    *(
        Problem(
            f"{name}-corrected",
            functools.partial(model, name),
            row["exact"],
            ("kriging",),
            {"correction": 32},
        )
        for name, row in ROWS.items()
        if name in _CORRECTED
    ),
    *map(hidden_mode, range(6)),
    *map(paraboloid, range(3)),
    *map(wedges, range(3)),
    from_stress(1, "subset", "importance_sampling", "cross_entropy"),
    from_stress(37, "subset", "importance_sampling", "cross_entropy"),
    from_stress(26, "importance_sampling"),
    *map(from_stress, (3, 8, 29, 31, 32)),
]
