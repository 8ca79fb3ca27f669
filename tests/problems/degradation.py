"""Degradation problems for the calibration matrix, each with an exact answer."""

import functools

import numpy as np
import scipy.signal
import scipy.stats

import rarejax as rj
from tests.problems.problem import Problem
from tests.reference import law, rows

ANYWHERE = ("auto", "sampling", "importance_sampling")
CONDITIONING = ("conditional", "combined")
COUNTING = ("crude", "splitting")


def model_of(row):
    return rj.Degradation([law(spec) for spec in row["stages"]], law(row["shock"]), row["count"])


def methods_for(row):
    conditioning = CONDITIONING if row["name"] != "light-tailed" else ()
    return ANYWHERE + conditioning + (COUNTING if row["exact"] > 1e-5 else ())


def by_convolution(stages, threshold, cells=1 << 12):
    """P(sum of the SciPy laws >= threshold), in which every term is positive."""

    def on_lattice(cells):
        edges = np.append(0.0, (np.arange(cells + 1) + 0.5) * threshold / cells)
        tail = stages[0].sf(np.arange(cells + 1) * threshold / cells)
        for stage in stages[1:]:
            beyond = stage.sf(edges)
            with_shorter_stage = scipy.signal.convolve(-np.diff(beyond), tail, method="direct")
            tail = with_shorter_stage[: cells + 1] + beyond[1:]
        return tail[-1]

    # Richardson's extrapolation of the logarithm, whose error falls as the square of the spacing.
    fine = on_lattice(2 * cells)
    return fine * (fine / on_lattice(cells)) ** (1 / 3)


def mixed(seed):
    """Two to six stages of light and heavy laws against a constant shock."""
    rng = np.random.default_rng(seed)
    makers = [
        lambda: scipy.stats.weibull_min(rng.uniform(1.2, 3), scale=rng.uniform(1, 4)),
        lambda: scipy.stats.weibull_min(rng.uniform(0.7, 1), scale=rng.uniform(0.5, 1.5)),
        lambda: scipy.stats.lognorm(rng.uniform(0.2, 0.7), scale=rng.uniform(0.5, 2)),
        lambda: scipy.stats.lomax(rng.uniform(5, 12), scale=rng.uniform(2, 6)),
    ]
    stages = [makers[i]() for i in rng.integers(len(makers), size=rng.integers(2, 7))]
    threshold = sum(stage.mean() for stage in stages) * rng.uniform(2, 8)
    return Problem(
        f"mixed-{seed}",
        lambda: rj.Degradation(stages, rj.dist.Constant(threshold)),
        lambda _: by_convolution(stages, threshold),
        ANYWHERE,
        generated=True,
    )


def erlang(seed):
    """Up to a hundred exponential stages, whose sum is a gamma variable."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 101))
    p = 10 ** rng.uniform(-40, -1)
    shock = rj.dist.Constant(scipy.stats.gamma(count).isf(p))
    model = functools.partial(rj.Degradation, rj.dist.Exponential(1.0), shock, count)
    return Problem(f"erlang-{seed}", model, p, ANYWHERE, generated=True)


def cycle(measure):
    """Five exponential stages, the last three exposed to a shock of rate 0.01."""
    exponential = rj.dist.Exponential
    p = 1 - 1.01**-3
    length = p / 0.01 + p * (2 + 10) + (1 - p) * (1 + 0.5)
    exact = {
        "cycle_length": length,
        "mttf": 2 + (p / 0.01 + (1 - p) * (1 + 0.5)) / p,
        "unavailability": (p * 10 + (1 - p) * 0.5) / length,
    }
    model = functools.partial(
        rj.Degradation.from_process,
        [exponential(1.0)] * 5,
        exponential(0.01),
        exposed=2,
        restored=1,
        repair=exponential(2.0),
        renewal=exponential(0.1),
    )
    methods = ANYWHERE + CONDITIONING + COUNTING
    return Problem(
        f"cycle-{measure}", model, exact[measure], methods, {"measure": measure}, generated=True
    )


PROBLEMS = [
    *(
        Problem(row["name"], functools.partial(model_of, row), row["exact"], methods_for(row))
        for row in rows("degradation")
    ),
    *map(mixed, range(4)),
    *map(erlang, range(2)),
    *map(cycle, ("cycle_length", "mttf", "unavailability")),
]
