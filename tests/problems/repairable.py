"""Repairable systems with exact answers, for the tests, the calibration matrix and benchmarks."""

import functools
from dataclasses import replace

import jax
import numpy as np
import scipy.integrate
import scipy.stats

import rarejax as rj
from rarejax.dist import Constant, Exponential, Gamma, LogNormal, Weibull
from tests.problems.problem import Problem
from tests.problems.stress import repairable as stress
from tests.problems.stress import repairable_over_time as over_time
from tests.reference import OPEN_PSA, aralia, law, rows

MEASURES = ("unavailability", "unreliability", "mtbf", "mttf")
RARE = ("auto", "sampling", "importance_sampling")
SPLIT = (*RARE, "restart", "splitting")
COMMON = (*SPLIT, "crude")
# Where no exact method applies, "sampling" plans as "auto" does, so slow problems leave it out.
BUSY = ("auto", "restart", "crude")


def model_of(row):
    """The model of a row of the reference problems."""
    return rj.Repairable.from_groups(
        row["counts"],
        row["required"],
        law(row["life"]),
        law(row["repair"]),
        row["crews"],
        row.get("standby", "hot"),
        row.get("time"),
    )


def one_crew(count, rate, repair):
    """The probability that all `count` exponential units are down, for any law of repair.

    This is an M/G/1 queue with a finite source. Its embedded chain, of the number that are down
    when a repair begins, is solved by its cut equations. No code is shared with the package.
    """
    # Expectations over the repair time are sums over a grid in the log of its cumulative hazard.
    y = np.linspace(-25, 6, 1500)
    times = np.asarray(repair.ilogsf(-np.exp(y)))
    weights = np.exp(y - np.exp(y)) * (y[1] - y[0])

    def at_least(failures, down):
        """The probability of this many failures during a repair that begins with `down` down."""
        return weights @ scipy.stats.binom.sf(failures - 1, count - down, -np.expm1(-rate * times))

    def no_failure(down):
        return weights @ np.exp(-rate * times * (count - down))

    # The chain falls from k + 1 to k as often as it rises from k or below to above k.
    starts = {1: 1.0}
    for k in range(1, count - 1):
        rises = sum(p * at_least(k + 2 - j, j) for j, p in starts.items())
        starts[k + 1] = rises / no_failure(k + 1)

    # The time within a repair for which all are down is an integral, by Gauss-Legendre quadrature.
    nodes, sizes = np.polynomial.legendre.leggauss(64)
    has_failed = -np.expm1(-rate * np.outer(times, (nodes + 1) / 2))
    time_down = sum(
        p * (weights * times) @ has_failed ** (count - k) @ sizes / 2 for k, p in starts.items()
    )
    time_busy = sum(starts.values()) * (weights @ times)
    time_idle = no_failure(1) / (count * rate)
    return time_down / (time_busy + time_idle)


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
    measure = MEASURES[seed % 4]
    repair_rates = 10 ** rng.uniform(-1, 1, 3)
    failure_rates = (
        rarity * 10 ** rng.uniform(-1, 0, 3) * np.sqrt(repair_rates * repair_rates.min())
    )
    model = rj.Repairable.from_groups(
        [3, 2, 2],
        [1, 1, 1],
        Exponential(failure_rates),
        Exponential(repair_rates),
        int(rng.integers(1, 3)),
        ["warm", "hot", "cold"],
        time=min(30 / repair_rates.min(), 1 / failure_rates.max()),
        dormancy=0.3,
        priority=[None, "critical", [2, 1]][seed % 3],
        propagation={(0, 0): rarity, (1, 2): 0.1} if seed % 2 else None,
    )
    exact = functools.partial(solved, measure=measure)
    return Problem(
        f"policy-{seed}", lambda: model, exact, methods, {"measure": measure}, generated=True
    )


def logic(seed, rarity, methods):
    """Seven components in random cut sets, with very unequal rates and one or two crews."""
    rng = np.random.default_rng(seed)
    sets = [rng.choice(7, rng.integers(2, 5), replace=False) for _ in range(5)]
    structure = rj.Structure.from_cut_sets(sets)
    measure = MEASURES[seed % 4]
    repair_rates = 10 ** rng.uniform(-1, 1, len(structure.names))
    failure_rates = rarity * 10 ** rng.uniform(-2, 0, len(repair_rates))
    model = rj.Repairable(
        structure,
        Exponential(failure_rates),
        Exponential(repair_rates),
        1 + seed % 2,
        50.0,
        priority="critical",
    )
    exact = functools.partial(solved, measure=measure)
    return Problem(
        f"logic-{seed}", lambda: model, exact, methods, {"measure": measure}, generated=True
    )


def queue(name, count, rate, repair, methods):
    model = functools.partial(rj.Repairable.from_groups, count, 1, Exponential(rate), repair, 1)
    return Problem(
        f"one-crew-{name}", model, lambda _: one_crew(count, rate, repair), methods, generated=True
    )


def worn(name, count, required, life, crews, measure, methods):
    """With exponential repair of one type, the steady state depends on the mean life alone."""
    repair = Exponential(1.0)
    model = rj.Repairable.from_groups(count, required, life, repair, crews)
    twin = rj.Repairable.from_groups(count, required, Exponential(1 / life.mean), repair, crews)
    return Problem(
        f"worn-{name}",
        lambda: model,
        lambda _: solved(twin, measure),
        methods,
        {"measure": measure},
        generated=True,
    )


def tree(name, rarity, general, measure="unavailability"):
    """An industrial fault tree with ample repair, whose steady state follows from its diagram."""

    def model():
        structure = aralia(name).structure
        rng = np.random.default_rng(0)
        life = 10 ** rng.uniform(0, 2, len(structure.names))
        repair = 10 ** rng.uniform(0, 1, len(structure.names))
        if general:
            return rj.Repairable(
                structure, Weibull(1.7, life / rarity), LogNormal(np.log(repair), 0.8)
            )
        return rj.Repairable(structure, Exponential(rarity / life), Exponential(1 / repair))

    label = f"{name}-{rarity:g}{'-general' * general}"
    exact = functools.partial(solved, measure=measure)
    return Problem(label, model, exact, ("sampling",), {"measure": measure}, generated=True)


def unrepaired(name, time, measure, methods):
    """Two of eight Weibull units, in series with one of three."""
    life = Weibull([1.5, 0.8], [10.0, 3000.0])

    def failed(t):
        p = np.asarray(life.cdf(t))
        first = 8 * p[0] ** 7 * (1 - p[0]) + p[0] ** 8
        return first + (1 - first) * p[1] ** 3

    def exact(_):
        if measure == "unreliability":
            return failed(time)
        return scipy.integrate.quad(lambda t: 1 - failed(t), 0, 200)[0]

    model = functools.partial(rj.Repairable.from_groups, [8, 3], [2, 1], life, None, time=time)
    return Problem(
        f"unrepaired-{name}", model, exact, methods, {"measure": measure}, generated=True
    )


def crowded(name, rate, methods):
    """Two components that hardly ever fail decide the answer, among twenty that often do."""
    structure = rj.any_of(rj.all_of("a", "b"), rj.at_least(19, range(20)))
    life = Exponential([1e-6 if isinstance(name, str) else rate for name in structure.names])
    model = functools.partial(rj.Repairable, structure, life, Exponential(1.0))
    return Problem(f"crowded-{name}", model, solved, methods, generated=True)


def stiff(kind, seed):
    """One of the problems that are built to break the samplers."""
    problem = kind(np.random.default_rng(seed))
    name = f"stiff-{kind.__name__.replace('_', '-')}-{seed}"
    return replace(problem, name=name, methods=("sampling", "importance_sampling"), generated=True)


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
    *(stiff(stress.slow_spare, seed) for seed in range(2)),
    stiff(stress.shared_crews, 0),
    stiff(stress.standby, 0),
    stiff(stress.large_series, 0),
    stiff(stress.general_slow_repair, 0),
    stiff(stress.ageing_mission, 0),
    stiff(over_time.counts_and_down_times, 0),
    stiff(over_time.on_demand, 1),
    stiff(over_time.never_repaired, 1),
    *(tree(*arguments) for arguments in (TREES if OPEN_PSA.exists() else ())),
]
