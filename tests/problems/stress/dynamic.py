"""Dynamic fault trees that are built to mislead forcing, each with an exact answer."""

import math
import warnings
from functools import partial

import numpy as np
import scipy.integrate

import rarejax as rj
from rarejax.dist import Constant, Exponential, LogNormal, Weibull
from tests.problems import dynamic_specs
from tests.problems.problem import Problem

METHODS = ("sampling", "importance_sampling")


def _quietly(make):
    """Random trees often have races and spares that are linked to the top, as is intended."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return make()


def _by_chain(make_spec, time, measure="unreliability"):
    """The first tree from the generator whose top can fail, checked against its exact chains."""
    while True:
        spec = make_spec()
        model = _quietly(lambda spec=spec: spec.tree(time))
        exact = float(
            rj.estimate(np.zeros(2, np.uint32), model, measure=measure, method="exact").value
        )
        if 0 < exact < np.inf:
            return Problem("", lambda model=model: model, exact, METHODS, {"measure": measure})


def short_mission(rng):
    return _by_chain(lambda: dynamic_specs.without_repair(rng, 8, (-7, -3)), 1.0)


def mixed_rates(rng):
    """Some events are all but sure to fail, and so spoil priority gates."""
    return _by_chain(lambda: dynamic_specs.without_repair(rng, 7, (-6, 2)), 1.0)


def repaired_mission(rng):
    time = float(10 ** rng.uniform(-1, 3))
    return _by_chain(lambda: dynamic_specs.with_repair(rng, 6, (-6, -2)), time)


def long_run(rng):
    spec = partial(dynamic_specs.with_repair, rng, 6, (-6, -2), keeps_wear=False)
    return _by_chain(spec, None, "unavailability")


def stiff_mttf(rng):
    spec = partial(dynamic_specs.with_repair, rng, 5, (-7, -4), spread=1.5, keeps_wear=False)
    return _by_chain(spec, None, "mttf")


def ageing_cold_spares(rng):
    """In a short mission, the sum of Weibull lives has Dirichlet's integral as its probability."""
    shapes = rng.uniform(0.6, 2.5, rng.integers(2, 6))
    scales = 10 ** (rng.uniform(8, 9, len(shapes)) / shapes)
    log_terms = [math.lgamma(1 + k) - k * math.log(s) for k, s in zip(shapes, scales, strict=True)]
    exact = math.exp(sum(log_terms) - math.lgamma(1 + shapes.sum()))
    events = {
        i: rj.BasicEvent(Weibull(k, s), dormancy=0)
        for i, (k, s) in enumerate(zip(shapes, scales, strict=True))
    }
    return Problem("", lambda: rj.DynamicTree(rj.spare(list(events)), events, 1.0), exact, METHODS)


def ageing_with_repair(rng):
    """With repairers of their own, the long run depends only on the mean times."""
    # The lives are close together, since a path must follow the shortest through the longest.
    scale = 10 ** rng.uniform(3, 6)
    lives = [Weibull(rng.uniform(0.8, 3), scale * (1 + i)) for i in range(3)]
    repairs = [Constant(2.0), LogNormal(0.0, rng.uniform(0.3, 1)), Exponential(0.1)]
    events = {i: rj.BasicEvent(lives[i], repair=repairs[i]) for i in range(3)}
    exact = math.prod(float(e.repair.mean / (e.repair.mean + e.life.mean)) for e in events.values())
    options = {"measure": "unavailability"}
    return Problem("", lambda: rj.DynamicTree(rj.all_of(0, 1, 2), events), exact, METHODS, options)


def staggered_inspections(rng):
    """Two trains that are tested at different periods, whose lowest common multiple is 6."""
    rates = 10 ** rng.uniform(-8, -3, 2)
    events = {"a": Exponential(rates[0]), "b": Exponential(rates[1])}
    rules = [rj.inspection("a", every=2.0), rj.inspection("b", every=3.0)]

    def down(t):
        return np.expm1(-rates[0] * (t % 2)) * np.expm1(-rates[1] * (t % 3)) / 6

    exact, _ = scipy.integrate.quad(down, 0, 6, points=[2, 3, 4], epsabs=0)
    options = {"measure": "unavailability"}
    return Problem(
        "",
        lambda: rj.DynamicTree(rj.all_of("a", "b"), events, rules=rules),
        exact,
        METHODS,
        options,
    )


KINDS = (
    short_mission,
    mixed_rates,
    repaired_mission,
    long_run,
    stiff_mttf,
    ageing_cold_spares,
    ageing_with_repair,
    staggered_inspections,
)
