"""Repairable systems whose time scales differ by up to five orders, with exact answers.

Layouts come from small pools, so that problems share compiled code. The numbers vary freely.
"""

import math

import numpy as np
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential, Gamma, LogNormal, Weibull
from tests.problems.problem import Problem
from tests.repairable import stiff_chains
from tests.repairable.dense_generator import DenseChain

MEASURES = ("unavailability", "unreliability", "mtbf", "mttf")
# The ranges of the log10 of the mean repair time, in hours.
SLOW = (2.0, 3.7)
MIDDLE = (0.7, 2.0)
QUICK = (-1.3, 0.7)
# No unit fails more often than this during the slowest repair.
MOST_TRIES = 300


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_rates(rng, speeds, largest_odds=0.05):
    """Rates of failure and of repair. A unit is down for 1e-5 to `largest_odds` of its time up."""
    repair_times = 10 ** rng.uniform(*np.transpose(speeds))
    odds = 10 ** rng.uniform(-5, math.log10(largest_odds), len(speeds))
    return np.minimum(odds / repair_times, MOST_TRIES / repair_times.max()), 1 / repair_times


def draw_time(rng, repair_rates):
    """A mission of between a hundredth of the slowest repair and twenty of them."""
    return 10 ** rng.uniform(-2, 1.3) / repair_rates.min()


def any_speeds(rng, count):
    return [SLOW, QUICK, *(pick(rng, SLOW, MIDDLE, QUICK) for _ in range(count - 2))]


def problem(model, measure, exact):
    return Problem("", lambda: model, lambda _: exact(), ("sampling",), {"measure": measure})


def has_cut_set(cut_sets):
    return lambda failed: any(all(failed[i] for i in cut_set) for cut_set in cut_sets)


def by_name(law, *parameters):
    """A law for each numbered component, whatever the order of the structure's names."""
    return {i: law(*values) for i, values in enumerate(zip(*parameters, strict=True))}


def components(failure_rates, repair_rates, crews=None, priority=None):
    ones = [1] * len(failure_rates)
    return DenseChain(ones, ones, failure_rates, repair_rates, crews or len(ones), 1.0, priority)


def of_cut_sets(rng, cut_sets, speeds, crews=None, priority=None):
    measure = pick(rng, *MEASURES)
    failure_rates, repair_rates = draw_rates(rng, speeds)
    time = draw_time(rng, repair_rates)
    laws = by_name(Exponential, failure_rates), by_name(Exponential, repair_rates)
    model = rj.Repairable(
        rj.Structure.from_cut_sets(cut_sets), *laws, crews, time, priority=priority
    )
    system = components(failure_rates, repair_rates, crews, priority)
    _, chain = stiff_chains.enumerated(system, has_cut_set(cut_sets))
    return problem(model, measure, lambda: chain.measure(measure, time))


def slow_spare(rng):
    """One slow repair behind two or four quick partners."""
    partners, crews = pick(rng, (2, None), (2, 1), (4, None), (4, 2))
    return of_cut_sets(rng, [range(1 + partners)], [SLOW] + [QUICK] * partners, crews)


def random_cut_sets(layout, count):
    """Cut sets of two to four members, among which every component appears."""
    rng = np.random.default_rng([layout, count])
    while True:
        cut_sets = [rng.choice(count, rng.integers(2, 5), False).tolist() for _ in range(count - 2)]
        if len(set().union(*cut_sets)) == count:
            return cut_sets


def cut_sets(rng):
    """Eight components with ample repair."""
    speeds = rng.permutation(any_speeds(rng, 8))
    return of_cut_sets(rng, random_cut_sets(rng.integers(2), 8), speeds)


def shared_crews(rng):
    """A slow repair may fail the system by holding the crew, without being in the cut set."""
    count, crews, priority = pick(rng, (5, 1, None), (5, 2, None), (6, 1, list(range(6))))
    speeds = rng.permutation(any_speeds(rng, count))
    return of_cut_sets(rng, random_cut_sets(0, count), speeds, crews, priority)


def standby(rng):
    """Groups with cold or warm spares, and perhaps failures that take two units at once."""
    counts, required = [3, 2, 3], [1, 1, 2]
    mode, crews, priority, spreads = pick(
        rng, ("cold", 1, "critical", False), ("warm", 2, [2, 1, 0], True), ("cold", 8, None, True)
    )
    measure = pick(rng, *MEASURES)
    failure_rates, repair_rates = draw_rates(rng, rng.permutation(any_speeds(rng, 3)))
    time = draw_time(rng, repair_rates)
    dormancy = rng.uniform(0.05, 0.8) if mode == "warm" else 0.0
    pairs = [(0, 0), (2, 2), (2, 1)] if spreads else []
    policy = {"priority": priority, "propagation": {p: 10 ** rng.uniform(-5, -1) for p in pairs}}
    laws = Exponential(failure_rates), Exponential(repair_rates)
    model = rj.Repairable.from_groups(
        counts, required, *laws, crews, mode, time, dormancy=dormancy or None, **policy
    )
    system = DenseChain(counts, required, failure_rates, repair_rates, crews, dormancy, **policy)
    _, chain = stiff_chains.enumerated(system, lambda failed: any(counts - failed < required))
    return problem(model, measure, lambda: chain.measure(measure, time))


def large_series(rng):
    """Five unlike stations in series, each with cut sets among four components."""
    station = [[0, 1, 2], [0, 3]] if rng.integers(2) else [[0, 1, 2], [1, 2, 3]]
    measure = pick(rng, *MEASURES)
    speeds = [speed for _ in range(5) for speed in (SLOW, QUICK, QUICK, pick(rng, SLOW, MIDDLE))]
    failure_rates, repair_rates = draw_rates(rng, speeds)
    time = draw_time(rng, repair_rates)
    cut_sets = [[4 * k + i for i in cut_set] for k in range(5) for cut_set in station]
    laws = by_name(Exponential, failure_rates), by_name(Exponential, repair_rates)
    model = rj.Repairable(rj.Structure.from_cut_sets(cut_sets), *laws, time=time)
    chains = [
        stiff_chains.enumerated(components(*rates), has_cut_set(station))[1]
        for rates in zip(failure_rates.reshape(5, 4), repair_rates.reshape(5, 4), strict=True)
    ]
    return problem(model, measure, lambda: stiff_chains.in_series(chains, measure, time))


def many_cut_sets(rng):
    """Five votes of three out of six in series, so alike that no few cut sets hold the answer."""
    measure = pick(rng, *MEASURES)
    typical = draw_rates(rng, [SLOW, SLOW, QUICK, QUICK, QUICK, MIDDLE], 0.01)
    failure_rates, repair_rates = (np.tile(each, 5) * rng.uniform(0.6, 1, 30) for each in typical)
    # Like unavailabilities give the cut sets like probabilities.
    failure_rates = repair_rates * np.median(failure_rates / repair_rates) * rng.uniform(0.5, 1, 30)
    failure_rates = np.minimum(failure_rates, MOST_TRIES / 15 * repair_rates.min())
    time = draw_time(rng, repair_rates)
    structure = rj.any_of(*(rj.at_least(3, range(i, i + 6)) for i in range(0, 30, 6)))
    laws = by_name(Exponential, failure_rates), by_name(Exponential, repair_rates)
    model = rj.Repairable(structure, *laws, time=time)
    chains = [
        stiff_chains.enumerated(components(*rates), lambda failed: failed.sum() >= 3)[1]
        for rates in zip(failure_rates.reshape(5, 6), repair_rates.reshape(5, 6), strict=True)
    ]
    return problem(model, measure, lambda: stiff_chains.in_series(chains, measure, time))


def busy(rng):
    """Quick units that are often down, so that every unit seldom works, beside rare slow ones."""
    cut_sets = [[0, 2, 3, 4], [0, 1], [1, 4, 5, 6, 7]]
    measure = pick(rng, *MEASURES)
    failure_rates, repair_rates = draw_rates(rng, [(1.5, 2.5)] * 2 + [QUICK] * 6, 1e-3)
    failure_rates[2:] = repair_rates[2:] * 10 ** rng.uniform(-1.5, 0, 6)
    time = draw_time(rng, repair_rates) / 3
    laws = by_name(Exponential, failure_rates), by_name(Exponential, repair_rates)
    model = rj.Repairable(rj.Structure.from_cut_sets(cut_sets), *laws, time=time)
    system = components(failure_rates, repair_rates)
    _, chain = stiff_chains.enumerated(system, has_cut_set(cut_sets))
    return problem(model, measure, lambda: chain.measure(measure, time))


def large_votes(rng):
    """Votes among fourteen components of three kinds, which the exact chain need only count."""
    counts = [2, 4, 8]
    kind_of = np.repeat(range(3), counts)
    crews = pick(rng, None, None, 1, 2)
    # Each vote is its threshold and the kinds that take part.
    votes = pick(rng, [(4, [0, 1, 2])], [(3, [0, 1]), (3, [2])])
    gates = [rj.at_least(k, np.flatnonzero(np.isin(kind_of, kinds)).tolist()) for k, kinds in votes]
    measure = pick(rng, *MEASURES)
    failure_rates, repair_rates = draw_rates(rng, [SLOW, pick(rng, MIDDLE, QUICK), QUICK], 0.02)
    time = draw_time(rng, repair_rates)
    laws = by_name(Exponential, failure_rates[kind_of]), by_name(Exponential, repair_rates[kind_of])
    model = rj.Repairable(rj.any_of(*gates), *laws, crews, time, priority=range(14))
    system = DenseChain(counts, [1] * 3, failure_rates, repair_rates, crews or 14, 1.0, [0, 1, 2])
    _, chain = stiff_chains.enumerated(
        system, lambda failed: any(failed[kinds].sum() >= k for k, kinds in votes)
    )
    return problem(model, measure, lambda: chain.measure(measure, time))


def large_groups(rng):
    """Six groups with ample repair, too many for one table."""
    counts, required = [4, 6, 10, 5, 8, 12], [1, 2, 5, 2, 4, 8]
    mode = pick(rng, "hot", "cold")
    measure = pick(rng, *MEASURES)
    failure_rates, repair_rates = draw_rates(rng, rng.permutation(any_speeds(rng, 6)))
    time = draw_time(rng, repair_rates)
    laws = Exponential(failure_rates), Exponential(repair_rates)
    model = rj.Repairable.from_groups(counts, required, *laws, None, mode, time)
    chains = [
        stiff_chains.enumerated(
            DenseChain([count], [needed], [failure], [repair], count, float(mode == "hot")),
            lambda failed, spares=count - needed: failed[0] > spares,
        )[1]
        for count, needed, failure, repair in zip(
            counts, required, failure_rates, repair_rates, strict=True
        )
    ]
    return problem(model, measure, lambda: stiff_chains.in_series(chains, measure, time))


def with_mean(rng, law, mean):
    """A Weibull or lognormal law of a random shape."""
    if law is Weibull:
        shape = rng.uniform(0.6, 3.5, np.shape(mean))
        return Weibull(shape, mean / np.vectorize(math.gamma)(1 + 1 / shape))
    sigma = rng.uniform(0.2, 1.2, np.shape(mean))
    return LogNormal(np.log(mean) - sigma**2 / 2, sigma)


def general_slow_repair(rng):
    """The slow repair is Weibull or lognormal, in cases where its whole law matters."""
    cut_sets = [[0, 1, 2], [1, 3]]
    law, crews, measure = pick(
        rng,
        (LogNormal, None, "mttf"),
        (LogNormal, 1, "unavailability"),
        (Weibull, 1, "mttf"),
        (Weibull, 2, "mtbf"),
    )
    failure_rates, repair_rates = draw_rates(rng, [SLOW, QUICK, QUICK, pick(rng, MIDDLE, QUICK)])
    slow_repair = with_mean(rng, law, 1 / repair_rates[0])
    repair = by_name(Exponential, repair_rates) | {0: slow_repair}
    life = by_name(Exponential, failure_rates)
    model = rj.Repairable(rj.Structure.from_cut_sets(cut_sets), life, repair, crews)
    arguments = components(failure_rates, repair_rates, crews), has_cut_set(cut_sets), slow_repair
    return problem(model, measure, lambda: stiff_chains.with_general_repair(*arguments, measure))


def ageing_mission(rng):
    """Units that wear out and have regular repairs, from new. All the laws are Erlang."""
    cut_sets = [[0, 1, 2], [0, 3]]
    phases = pick(rng, (2, 2), (3, 1), (1, 3))
    failure_rates, repair_rates = draw_rates(rng, [SLOW, QUICK, QUICK, pick(rng, SLOW, MIDDLE)])
    time = draw_time(rng, repair_rates)
    life, repair = (
        by_name(Gamma, [float(k)] * 4, 1 / (k * rates))
        for k, rates in zip(phases, (failure_rates, repair_rates), strict=True)
    )
    model = rj.Repairable(rj.Structure.from_cut_sets(cut_sets), life, repair, time=time)
    means = 1 / failure_rates, 1 / repair_rates
    chain = stiff_chains.erlang_units(phases, *means, has_cut_set(cut_sets))
    return problem(model, "unreliability", lambda: chain.measure("unreliability", time))


def ageing_to_failure(rng):
    """The MTTF of units that wear out, which have no regenerative cycles."""
    cut_sets = [[0, 1, 2]]
    mean_repairs = 10 ** rng.uniform(*np.transpose([(1.5, 2.5), QUICK, QUICK]))
    mean_lives = mean_repairs[0] * 10 ** rng.uniform([1, -0.5, -0.5], [2.5, 1.5, 1.5])
    laws = (by_name(Gamma, [2.0] * 3, means / 2) for means in (mean_lives, mean_repairs))
    model = rj.Repairable(rj.Structure.from_cut_sets(cut_sets), *laws)
    chain = stiff_chains.erlang_units((2, 2), mean_lives, mean_repairs, has_cut_set(cut_sets))
    return problem(model, "mttf", lambda: chain.measure("mttf"))


def worn_fleet(rng):
    """Groups of Weibull units with lognormal repairs and ample crews, which may be busy."""
    counts, required = map(np.array, pick(rng, ([60], [50]), ([3, 20, 40], [1, 14, 31])))
    measure = pick(rng, "unavailability", "mtbf")
    speeds = [SLOW, MIDDLE, QUICK][: len(counts)]
    repair_times = 10 ** rng.uniform(*np.transpose(speeds))
    odds = 10 ** rng.uniform(-3, -1.2, len(counts))
    odds = np.minimum(odds, MOST_TRIES * repair_times / repair_times.max() / counts)
    laws = with_mean(rng, Weibull, repair_times / odds), with_mean(rng, LogNormal, repair_times)
    model = rj.Repairable.from_groups(counts, required, *laws)

    failed = scipy.stats.binom(counts, odds / (1 + odds))
    spares = counts - required
    log_up = np.log1p(-failed.sf(spares))
    recoveries = failed.pmf(spares + 1) * (spares + 1) / repair_times
    exact = {
        "unavailability": -np.expm1(log_up.sum()),
        "mtbf": 1 / (recoveries @ np.exp(log_up.sum() - log_up)),
    }
    return problem(model, measure, lambda: exact[measure])


KINDS = (
    slow_spare,
    cut_sets,
    shared_crews,
    standby,
    large_series,
    large_votes,
    large_groups,
    general_slow_repair,
    ageing_mission,
    worn_fleet,
    many_cut_sets,
    busy,
    ageing_to_failure,
)
