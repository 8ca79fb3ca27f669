"""Repairable systems for the calibration matrix: reference rows, and generated ones with exact
answers.
"""

import functools

import jax
import numpy as np
import scipy.integrate

import rarejax as rj
from rarejax.dist import Constant, Exponential, Gamma, LogNormal, Weibull
from rarejax.repairable.model import MEASURES
from tests.problems.problem import Problem
from tests.reference import OPEN_PSA, aralia, rows
from tests.repairable.answers import model_of, one_crew

RARE = ("auto", "sampling", "importance_sampling")
SPLIT = (*RARE, "restart", "splitting")
COMMON = (*SPLIT, "crude")
# Where no exact method applies, "sampling" makes the same plan as "auto". Slow problems leave it
# out.
BUSY = ("auto", "restart", "crude")


def solved(model, measure="unavailability"):
    return float(rj.estimate(jax.random.key(0), model, method="exact", measure=measure).value)


def reference(row):
    methods = SPLIT
    if row["name"] in ("six-types-plus-11", "six-types-plus-16"):
        methods = ("auto", "restart")
    elif row["life"]["dist"] != "expon":
        methods = (*RARE, "restart")
    return Problem(
        row["name"],
        functools.partial(model_of, row),
        row["exact"],
        methods,
        {"measure": row["measure"]},
    )


def policy(seed, rarity, methods):
    """Three types with unequal rates, few crews, standby, and perhaps priority and propagation."""
    rng = np.random.default_rng(seed)
    mend, measure = 10 ** rng.uniform(-1, 1, 3), MEASURES[seed % 4]
    fail = rarity * 10 ** rng.uniform(-1, 0, 3) * np.sqrt(mend * mend.min())
    model = rj.Repairable.from_groups(
        [3, 2, 2],
        [1, 1, 1],
        Exponential(fail),
        Exponential(mend),
        int(rng.integers(1, 3)),
        ["warm", "hot", "cold"],
        time=min(30 / mend.min(), 1 / fail.max()),
        dormancy=0.3,
        priority=[None, "critical", [2, 1]][seed % 3],
        propagation={(0, 0): rarity, (1, 2): 0.1} if seed % 2 else None,
    )
    exact = functools.partial(solved, measure=measure)
    return Problem(f"policy-{seed}", lambda: model, exact, methods, {"measure": measure}, True)


def logic(seed, rarity, methods):
    """Seven components in random cut sets, with rates that differ a hundredfold and one or two
    crews.
    """
    rng = np.random.default_rng(seed)
    sets = [rng.choice(7, rng.integers(2, 5), replace=False) for _ in range(5)]
    structure, measure = rj.Structure.from_cut_sets(sets), MEASURES[seed % 4]
    mend = 10 ** rng.uniform(-1, 1, len(structure.names))
    fail = rarity * 10 ** rng.uniform(-2, 0, len(mend))
    model = rj.Repairable(
        structure, Exponential(fail), Exponential(mend), 1 + seed % 2, 50.0, priority="critical"
    )
    exact = functools.partial(solved, measure=measure)
    return Problem(f"logic-{seed}", lambda: model, exact, methods, {"measure": measure}, True)


def queue(name, count, rate, repair, methods):
    model = functools.partial(rj.Repairable.from_groups, count, 1, Exponential(rate), repair, 1)
    return Problem(
        f"one-crew-{name}", model, lambda _: one_crew(count, rate, repair), methods, generated=True
    )


def worn(name, count, required, life, crews, measure, methods):
    """With exponential repair of one type, the steady state depends on the mean life alone."""
    model, twin = (
        rj.Repairable.from_groups(count, required, law, Exponential(1.0), crews)
        for law in (life, Exponential(1 / life.mean))
    )
    return Problem(
        f"worn-{name}",
        lambda: model,
        lambda _: solved(twin, measure),
        methods,
        {"measure": measure},
        True,
    )


def tree(name, rarity, general, measure="unavailability"):
    """An industrial fault tree with ample repair, whose steady state follows from its diagram."""

    def model():
        structure, rng = aralia(name).structure, np.random.default_rng(0)
        life, repair = (10 ** rng.uniform(0, top, len(structure.names)) for top in (2, 1))
        if general:
            return rj.Repairable(
                structure, Weibull(1.7, life / rarity), LogNormal(np.log(repair), 0.8)
            )
        return rj.Repairable(structure, Exponential(rarity / life), Exponential(1 / repair))

    label, exact = (
        f"{name}-{rarity:g}{'-general' * general}",
        functools.partial(solved, measure=measure),
    )
    return Problem(label, model, exact, ("sampling",), {"measure": measure}, True)


def unrepaired(name, time, measure, methods):
    """Two of eight Weibull units, in series with one of three."""
    life = Weibull([1.5, 0.8], [10.0, 3000.0])

    def failed(t):
        p = np.asarray(life.cdf(t))
        first = 8 * p[0] ** 7 * (1 - p[0]) + p[0] ** 8
        return first + (1 - first) * p[1] ** 3

    def exact(_):
        return (
            failed(time)
            if measure == "unreliability"
            else scipy.integrate.quad(lambda t: 1 - failed(t), 0, 200)[0]
        )

    model = functools.partial(rj.Repairable.from_groups, [8, 3], [2, 1], life, None, time=time)
    return Problem(f"unrepaired-{name}", model, exact, methods, {"measure": measure}, True)


def crowded(name, rate, methods):
    """Two components that hardly ever fail decide the answer, among twenty that often do."""
    structure = rj.any_of(rj.all_of("a", "b"), rj.at_least(19, range(20)))
    life = Exponential([1e-6 if isinstance(name, str) else rate for name in structure.names])
    model = functools.partial(rj.Repairable, structure, life, Exponential(1.0))
    return Problem(f"crowded-{name}", model, solved, methods, generated=True)


TREES = [
    ("chinese", 1e-4, False),
    ("baobab2", 1e-3, False, "mtbf"),
    ("chinese", 1e-3, True),
    ("baobab1", 1e-3, False),
]
PROBLEMS = [
    *map(reference, rows("repairable")),
    *(policy(seed, 0.2, COMMON) for seed in range(4)),
    *(policy(seed, 1e-3, SPLIT) for seed in range(4, 8)),
    *(logic(seed, 1e-5, RARE) for seed in range(4)),
    *(logic(seed, 0.1, COMMON) for seed in range(4, 6)),
    queue("constant", 6, 1e-3, Constant(1.0), SPLIT),
    queue("lognormal", 4, 1e-4, LogNormal(0.0, 1.0), RARE),
    queue("heavy-tailed", 4, 1e-5, LogNormal(0.0, 1.5), RARE),
    queue("busy", 5, 0.15, Gamma(0.5, 2.0), COMMON),
    worn("rare", 3, 1, Weibull(3.0, 1e5), 1, "mtbf", RARE),
    worn("common", 4, 2, Weibull(0.7, 10.0), 2, "unavailability", COMMON),
    worn("busy", 30, 12, Weibull(2.0, 4.0), 10, "unavailability", BUSY),
    unrepaired("rare", 0.5, "unreliability", SPLIT),
    unrepaired("mttf", None, "mttf", ("auto", "sampling", "crude")),
    crowded("light", 0.03, RARE),
    crowded("heavy", 0.08, RARE),
    *(tree(*arguments) for arguments in (TREES if OPEN_PSA.exists() else ())),
]
