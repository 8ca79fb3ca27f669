"""Repairable systems of the kinds that practitioners bring, with answers found without rarejax."""

from functools import partial

import numpy as np

import rarejax as rj
from rarejax.dist import Exponential, LogNormal, Weibull
from tests.problems.problem import Problem

HOURS_IN_YEAR = 8760.0


def supplies(stations, feeder_rate, time=None):
    """Stations in series. Each is out only if its transformer and both its feeders are.

    A transformer takes 1,000 hours to mend, and a feeder takes one.
    """
    members = np.arange(3 * stations).reshape(stations, 3)
    failure_rates = np.tile([1e-6, feeder_rate, feeder_rate], stations)
    repair_rates = np.tile([1e-3, 1.0, 1.0], stations)
    structure = rj.Structure.from_cut_sets(members.tolist())
    return rj.Repairable(
        structure, Exponential(failure_rates), Exponential(repair_rates), time=time
    )


def mixed_plant():
    """Ten components, whose repairs take from six minutes to twelve weeks."""
    # The rate of failure and the mean repair time of each, in the order of the structure's names.
    failure_rates, repair_times = np.transpose(
        [
            (1e-8, 2000.0),
            (1e-7, 700.0),
            *[(1e-6, 300.0)] * 2,
            *[(1e-4, 24.0)] * 2,
            *[(1e-2, 0.1)] * 3,
            (1e-3, 2.0),
        ]
    )
    cut_sets = [[0, 1], [0, 4, 9], [1, 6, 7], [2, 3, 8], [2, 4, 5], [5, 6, 7, 8], [3, 9, 6, 7]]
    laws = Exponential(failure_rates), Exponential(1 / repair_times)
    return rj.Repairable(rj.Structure.from_cut_sets(cut_sets), *laws, time=HOURS_IN_YEAR)


def fleet():
    """Fifty of sixty units that wear out must work."""
    return rj.Repairable.from_groups([60], [50], Weibull(2.0, [600.0]), LogNormal(2.0, 0.6))


def problem(name, model, exact, method="auto", **options):
    return Problem(name, model, exact, (method,), {"rtol": 0.05, "method": method, **options})


PROBLEMS = [
    # These three follow from the unavailability of each unit, since the units are independent.
    problem("weibull_60", fleet, 3.690025e-09, "sampling"),
    problem("slow_spare", partial(supplies, 1, 5e-3), 2.472714e-08, "sampling"),
    problem("slow_spare_mild", partial(supplies, 1, 1e-3), 9.970060e-10, "sampling"),
    # These two come from Markov chains, of 1,024 states and of 8 for each station.
    problem("stiff_mission", mixed_plant, 1.648207e-05, measure="unreliability"),
    problem(
        "substations",
        partial(supplies, 4, 1e-3, HOURS_IN_YEAR),
        6.176775e-05,
        measure="unreliability",
    ),
]
