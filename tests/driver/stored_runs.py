"""The runs whose checkpoints, as release 5f66c85 wrote them, are in `stored/5f66c85`.

To write the files again, run this module from a checkout of that release: `python stored_runs.py
FOLDER`.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.stats

import rarejax as rj
from rarejax.dist import Constant, Exponential, Normal

LIMIT = 3.0
tail = scipy.stats.norm.sf


def margin(x):
    return LIMIT - x[0]


def margin_with_args(x, args):
    return args["limit"] - x[0]


def solver(x):
    return 2.0 - float(x[0])


def square(t):
    return t * t


def failed_units(failed):
    return failed.sum()


def plane():
    return rj.LimitState(margin, [Normal(0.0, 1.0)] * 2)


def movable():
    return rj.LimitState(margin_with_args, [Normal(0.0, 1.0)], args={"limit": 3})


def three_units():
    return rj.Repairable.from_groups(3, 1, Exponential(0.05), Exponential(1.0))


class Run(NamedTuple):
    model: Callable
    options: dict
    exact: object
    blocks: int | None
    """After how many blocks it was interrupted, if it was."""
    function: Callable = rj.estimate


RUNS = {
    "limit-state-crude": Run(plane, {"method": "crude", "rtol": 0.02}, tail(3), 8),
    "limit-state-finished": Run(plane, {"method": "crude", "rtol": 0.05}, tail(3), None),
    "limit-state-budget": Run(
        plane, {"method": "crude", "rtol": None, "max_evals": 2**20}, tail(3), 5
    ),
    "limit-state-auto": Run(plane, {"rtol": 0.003}, tail(3), 3),
    "limit-state-subset": Run(plane, {"method": "subset", "rtol": 0.05}, tail(3), 14),
    "limit-state-stack": Run(
        lambda: rj.sweep(movable(), {"args.limit": [2.5, 3.0]}),
        {"method": "crude", "rtol": 0.02},
        tail(np.array([2.5, 3.0])),
        5,
    ),
    "limit-state-sensitivity": Run(movable, {"rtol": 0.05}, tail(3), None, rj.sensitivity),
    "black-box": Run(
        lambda: rj.LimitState(solver, [Normal(0.0, 1.0)]),
        {"method": "crude", "rtol": 0.05},
        tail(2),
        12,
    ),
    "degradation": Run(
        lambda: rj.Degradation(Exponential(1.0), Constant(30.0), 5),
        {"rtol": 0.0003},
        scipy.stats.gamma(5).sf(30),
        4,
    ),
    "lifetime": Run(
        lambda: rj.System(rj.series("a", "b"), Exponential(0.5)),
        {"method": "crude", "f": square, "rtol": 0.0005},
        2.0,
        3,
    ),
    "restart": Run(
        three_units,
        {"method": "restart", "importance": failed_units, "rtol": 0.01},
        (0.05 / 1.05) ** 3,
        3,
    ),
}


def transformer():
    """One slow repair spans many quick outages. The first release's sampler found too little."""
    life = Exponential(np.array([1e-6, 1e-3, 1e-3]))
    repair = Exponential(np.array([1 / 4000, 1.0, 1.0]))
    return rj.Repairable(rj.parallel("transformer", "feeder 1", "feeder 2"), life, repair)


def prepared_run(path, measure="mtbf", **options):
    """A run with a preparation of the user's, which later releases make differently."""
    model = three_units()
    return rj.estimate(
        jax.random.key(0),
        model,
        measure=measure,
        method="importance_sampling",
        prepared=rj.repairable.importance_sampling.prepare(model, measure=measure),
        rtol=0.001,
        checkpoint=path,
        **options,
    )


def stiff_run(path, **options):
    return rj.estimate(
        jax.random.key(0), transformer(), method="sampling", rtol=0.05, checkpoint=path, **options
    )


def interrupt_after(blocks):
    seen = []

    def progress(_):
        seen.append(None)
        if len(seen) == blocks:
            raise KeyboardInterrupt

    return progress


def start(name, path, **options):
    run = RUNS[name]
    return run.function(
        jax.random.key(0), run.model(), checkpoint=path, max_seconds=None, **run.options | options
    )


if __name__ == "__main__":
    for name, run in RUNS.items():
        print(
            name,
            start(name, Path(sys.argv[1]) / f"{name}.json", progress=interrupt_after(run.blocks)),
        )
    for name, function in (("prepared", prepared_run), ("stiff", stiff_run)):
        print(name, function(Path(sys.argv[1]) / f"{name}.json", progress=interrupt_after(3)))
