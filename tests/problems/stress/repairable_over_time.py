"""Curves, down times and counts of failures, and units that fail on demand or are never repaired.

The answers are those of the exact methods, which share no code with the samplers, or else follow
from each component's own renewal equation.
"""

import jax
import numpy as np
import scipy.linalg

import rarejax as rj
from rarejax.dist import Exponential, Gamma, LogNormal
from tests.problems.problem import Problem
from tests.problems.stress import repairable as stiff
from tests.problems.stress.repairable import MIDDLE, QUICK, SLOW, by_name, pick

AT_INSTANT = "the unavailability at the model's time"


def solved(model, question):
    options = {"measure": question}
    if question == AT_INSTANT:
        options = {"times": [float(model.time)]}

    def exact(model):
        result = rj.estimate(jax.random.key(0), model, method="exact", **options)
        assert result.ok
        return np.ravel(result.value)[0]

    return Problem("", lambda: model, exact, ("sampling",), options)


def small_model(rng):
    return pick(rng, stiff.slow_spare, stiff.shared_crews, stiff.standby)(rng).model()


def instant(rng):
    """Of the many tries within a slow repair, only the last counts."""
    return solved(small_model(rng), AT_INSTANT)


def large_instant(rng):
    """The same, in systems too large for one table."""
    kind = pick(rng, stiff.large_series, stiff.large_groups, stiff.many_cut_sets)
    return solved(kind(rng).model(), AT_INSTANT)


def counts_and_down_times(rng):
    return solved(small_model(rng), pick(rng, "expected_failures", "mdt"))


def of_independent_units(cut_sets, life, repair, time, unavailabilities):
    structure = rj.Structure.from_cut_sets(cut_sets)
    model = rj.Repairable(structure, life, repair)
    system = rj.System(structure, dict(enumerate(unavailabilities)))
    exact = rj.estimate(jax.random.key(0), system).value
    return Problem("", lambda: model, exact, ("sampling",), {"times": [time]})


def erlang_unavailability(phases, mean_life, mean_repair, time):
    """The unit goes round a ring of phases, first those of its life and then of its repair."""
    rates = np.repeat(np.divide(phases, [mean_life, mean_repair]), phases)
    generator = np.roll(np.diag(rates), 1, axis=1) - np.diag(rates)
    return scipy.linalg.expm(generator * time)[0, phases[0] :].sum()


def ageing_instant(rng):
    """Units that wear out and have regular repairs."""
    phases = pick(rng, (2, 2), (1, 3))
    speeds = pick(rng, [SLOW, QUICK, QUICK, MIDDLE], [(1.0, 1.7)] * 4)
    failure_rates, repair_rates = stiff.draw_rates(rng, speeds)
    time = 10 ** rng.uniform(-1, 1.3) / repair_rates.min()
    life, repair = (
        by_name(Gamma, [float(k)] * 4, 1 / (k * rates))
        for k, rates in zip(phases, (failure_rates, repair_rates), strict=True)
    )
    means = zip(1 / failure_rates, 1 / repair_rates, strict=True)
    down = [erlang_unavailability(phases, *each, time) for each in means]
    return of_independent_units([[0, 1, 2], [0, 3]], life, repair, time, down)


def renewal_unavailability(rate, repair, time, steps=4000):
    """p(t) is the integral over s of rate (1 - p(s)) P(the repair outlasts t - s)."""
    edges = np.linspace(0, time, steps + 1)
    fine = np.concatenate([[0], np.geomspace(1e-7 * time, time, 40_000)])
    outlasts = np.asarray(repair.sf(fine))
    integral = np.concatenate([[0], np.cumsum(np.diff(fine) * (outlasts[1:] + outlasts[:-1]) / 2)])
    weights = rate * np.diff(np.interp(edges, fine, integral))
    p = np.zeros(steps + 1)
    for i in range(1, steps + 1):
        # The latest cell holds the unknown itself, at half weight.
        up = 1 - (p[1 : i + 1] + p[:i]) / 2
        p[i] = weights[:i][::-1] @ up / (1 + weights[0] / 2)
    return p[-1]


def long_repairs_instant(rng):
    """Lognormal repairs, of which a rare long one may still be going on."""
    speeds = pick(rng, [(2.0, 2.7), QUICK, MIDDLE], [(1.0, 1.7)] * 3)
    failure_rates, repair_rates = stiff.draw_rates(rng, speeds)
    time = 10 ** rng.uniform(-1, 1.5) / repair_rates.min()
    repair = {i: stiff.with_mean(rng, LogNormal, 1 / rate) for i, rate in enumerate(repair_rates)}
    down = [renewal_unavailability(rate, repair[i], time) for i, rate in enumerate(failure_rates)]
    life = by_name(Exponential, failure_rates)
    return of_independent_units([[0, 1, 2]], life, repair, time, down)


def mixed_model(rng, cut_sets, kinds, crews):
    """Each letter of `kinds` is a component: repaired, never repaired, or failing on demand."""
    speeds = [pick(rng, MIDDLE, QUICK) for _ in kinds]
    failure_rates, repair_rates = stiff.draw_rates(rng, speeds)
    is_repaired = np.array([kind == "r" for kind in kinds])
    time = min(10 ** rng.uniform(0, 4), 100 / failure_rates[is_repaired].sum())
    life, repair = {}, {}
    for i, kind in enumerate(kinds):
        chance = 10 ** rng.uniform(-6, -0.5)
        life[i] = {
            "r": Exponential(failure_rates[i]),
            "n": Exponential(chance / time),
            "d": chance,
        }[kind]
        repair[i] = Exponential(repair_rates[i]) if kind == "r" else None
    return rj.Repairable(rj.Structure.from_cut_sets(cut_sets), life, repair, crews, time)


def on_demand(rng):
    """Backups that fail on demand, which may also fail the system from the start."""
    cut_sets = [[0, 3], [1, 2, 4], [0, 1, 5], [2, 4, 5], *pick(rng, [], [[3, 4, 5]])]
    question = pick(rng, "unavailability", "mtbf", "mttf", "unreliability", AT_INSTANT)
    return solved(mixed_model(rng, cut_sets, "rrrddd", 1), question)


def never_repaired(rng):
    """Failures that last through all the later challenges."""
    cut_sets = [[0, 3], [1, 2, 4], [0, 1, 5], [2, 4, 5], [3, 4, 5]]
    question = pick(rng, "unreliability", "expected_failures", AT_INSTANT)
    return solved(mixed_model(rng, cut_sets, pick(rng, "rrrnnn", "rrrnnd"), 1), question)


def large_mixed(rng):
    """Seven stations in series, too many for one table."""
    cut_sets = [[4 * k + i for i in each] for k in range(7) for each in ([0, 1, 2], [0, 2, 3])]
    kinds, question = pick(
        rng,
        ("rrdd", "unavailability"),
        ("rrdd", "mtbf"),
        ("rrnd", "expected_failures"),
        ("rrnn", "expected_failures"),
        ("rrnd", AT_INSTANT),
    )
    return solved(mixed_model(rng, cut_sets, kinds * 7, None), question)


KINDS = (
    instant,
    large_instant,
    counts_and_down_times,
    ageing_instant,
    long_repairs_instant,
    on_demand,
    never_repaired,
    large_mixed,
)
