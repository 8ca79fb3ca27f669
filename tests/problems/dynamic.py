"""Dynamic fault trees for the calibration matrix, each with an exact answer."""

import math

import numpy as np

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from tests.problems.problem import Problem
from tests.problems.stress import for_matrix

FORCING = ("sampling", "importance_sampling")


def by_chains(name, model, methods, measure="unreliability"):
    def exact(model):
        return rj.estimate(np.zeros(2, np.uint32), model, measure=measure, method="exact").value

    return Problem(name, model, exact, methods, {"measure": measure})


def shared_spare(rate, time=None, repair=None):
    """Two of three trains fail the plant, and they share one warm spare."""
    pump = rj.BasicEvent(Exponential(rate), repair=repair)
    reserve = rj.BasicEvent(Exponential(4 * rate), dormancy=0.25, repair=repair)
    trains = [rj.spare(pump_number, "reserve") for pump_number in range(3)]
    components = {**dict.fromkeys(range(3), pump), "reserve": reserve}
    return rj.DynamicTree(rj.at_least(2, trains), components, time)


def inspected_wear():
    """Both trains must wear through two phases between two inspections."""
    train = rj.BasicEvent(Exponential(2e-5), phases=2, threshold=1)
    rounds = rj.inspection("a", "b", every=Exponential(4.0), phases=2)
    return rj.DynamicTree(rj.all_of("a", "b"), train, rules=[rounds])


def ageing_cold_pair():
    return rj.DynamicTree(rj.spare("a", "b"), rj.BasicEvent(Weibull(2.0, 10.0), dormancy=0))


PROBLEMS = [
    by_chains("shared-spare", lambda: shared_spare(0.1, 1.0), (*FORCING, "crude")),
    by_chains("shared-spare-rare", lambda: shared_spare(1e-12, 1.0), FORCING),
    by_chains("inspected-wear", inspected_wear, FORCING, "unavailability"),
    Problem(
        "ageing-cold-pair",
        ageing_cold_pair,
        20 * math.gamma(1.5),
        ("auto", "crude"),
        {"measure": "mttf"},
    ),
    # One of each kind, but for `ageing_with_repair`, whose long warm-up takes a second a run.
    *(for_matrix("dynamic", seed) for seed in (0, 1, 2, 3, 4, 5, 7)),
]
