"""Lifetime problems for the calibration matrix."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np

import rarejax as rj
from tests.problems.problem import Problem
from tests.problems.system import random_network
from tests.reference import rows

ROWS = {row["name"]: row for row in rows("lifetimes")}
SAMPLERS = ("sampling", "crude", "mlmc")
BRIDGE = (0, 1), (3, 4), (0, 2, 4), (1, 2, 3)
MTTF = {"measure": "mttf"}


def cut_sets(block):
    """The cut sets of a block diagram: a unit's index, or a kind of block and then its parts."""
    if isinstance(block, int):
        return [(block,)]
    kind, *parts = block
    of_parts = [cut_sets(part) for part in parts]
    every = range(len(parts))
    cuts = {"series": [(i,) for i in every], "parallel": [every], "bridge": BRIDGE}[kind]
    # A cut of the block takes one cut set from each of its parts.
    return [
        sum(sets, ()) for cut in cuts for sets in itertools.product(*(of_parts[i] for i in cut))
    ]


@functools.cache
def model_of(name):
    row = ROWS[name]
    return rj.System(
        rj.Structure.from_cut_sets(cut_sets(row["blocks"])),
        rj.dist.Weibull(row["shape"], row["scale"]),
    )


def solved(**options):
    return lambda model: rj.lifetime.exact(model, **options).value


def second_moment(t):
    return jnp.square(t)


def mixed_tails():
    """A random list of sets over light and heavy laws."""
    rng = np.random.default_rng(0)
    sets = [rng.choice(16, rng.integers(3, 7), replace=False) for _ in range(600)]
    kinds = [
        lambda x: rj.dist.Weibull(3.0, x),
        lambda x: rj.dist.Lomax(4.5, 4 * x),
        lambda x: rj.dist.LogNormal(np.log(x), 1.0),
    ]
    return rj.System(
        rj.Structure.from_cut_sets(sets), [kinds[i % 3](10 ** rng.uniform(0, 1)) for i in range(16)]
    )


def typed_network(seed, types):
    """A random network whose edges have so many different rates."""
    structure = random_network(seed).model().structure
    rates = 1.0 + np.arange(len(structure.names)) % types
    return rj.System(structure, rj.dist.Exponential(rates))


def signatures():
    for seed, types, times in (
        (0, 1, None),
        (1, 2, None),
        (0, 2, [0.2]),
        (1, 1, [0.02]),
        (2, 1, [1e-6]),
    ):
        model = functools.partial(typed_network, seed, types)
        options = MTTF | {"times": times, "sampled": True}
        name = f"network-{seed}-{types}-types" + (f"-by-{times[0]:g}" if times else "")
        yield Problem(
            name, model, solved(times=times), ("survival_signature",), options, generated=True
        )


def reference():
    small = functools.partial(model_of, "grown-20")
    large = functools.partial(model_of, "grown-65")
    return [
        Problem("grown-20", small, ROWS["grown-20"]["mean"], ("auto", *SAMPLERS), MTTF),
        Problem(
            "grown-20-by-1",
            small,
            ROWS["grown-20"]["cdf"]["1.0"],
            SAMPLERS,
            MTTF | {"times": [1.0]},
        ),
        Problem("grown-20-b10", small, solved(quantiles=0.1), SAMPLERS, {"quantiles": 0.1}),
        Problem("grown-65", large, ROWS["grown-65"]["mean"], SAMPLERS, MTTF),
        Problem(
            "grown-75",
            functools.partial(model_of, "grown-75"),
            ROWS["grown-75"]["mean"],
            SAMPLERS,
            MTTF,
        ),
    ]


PROBLEMS = [
    *reference(),
    Problem(
        "mixed-tails",
        mixed_tails,
        solved(f=second_moment),
        SAMPLERS,
        {"f": second_moment},
        generated=True,
    ),
    *signatures(),
]
