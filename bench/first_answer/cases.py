"""One case in a new process: `python cases.py NAME` prints its figures as JSON.

It uses only what every release has, so that it can time any commit that is first on the path.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rarejax as rj
from rarejax.dist import Constant, Exponential, LogNormal, Normal, Weibull
from tests.problems import degradation, lifetime, limit_state, repairable
from tests.problems.hard import limit_state as hard_limit_state
from tests.problems.hard import repairable as hard_repairable
from tests.problems.hard import system as hard_system
from tests.reference import aralia, rows

WARM_RUNS = 5
PROBLEMS = [
    "RP8",
    "RP14",
    "RP25",
    "RP28",
    "RP38",
    "RP54",
    "RP111",
    "four_branch",
    "two_modes_d10",
    "linear_d100_beta6",
]


def _cycle():
    wear, shock = [Weibull(2.0, 1.0)] * 5, Exponential(0.01)
    return rj.Degradation.from_process(wear, shock, 2, 1, Exponential(2.0), Exponential(0.1))


def _ageing():
    return rj.Repairable.from_groups([3, 2], [1, 1], Weibull(1.7, 1e3), LogNormal(0.0, 0.8), 2)


def _three_types():
    return repairable.model_of(rows("repairable")[0])


FIRST_CALLS = {
    "Limit state: `RP8`": (lambda: limit_state.model("RP8"), {}),
    "Its sensitivities": (lambda: limit_state.model("RP8"), {"function": "sensitivity"}),
    "Degradation: heavy tails": (lambda: degradation.model_of(rows("degradation")[0]), {}),
    "Degradation: light tails": (lambda: rj.Degradation(Weibull(2.0, 1.0), Constant(12.0), 5), {}),
    "Degradation: a cycle's MTTF": (_cycle, {"measure": "mttf"}),
    "Exact mean life: 2 of 3": (
        lambda: rj.System(rj.k_of_n(2, *"abc"), Weibull(1.8, 9e4)),
        {"measure": "mttf"},
    ),
    "Exact mean life: `grown-20`": (lambda: lifetime.model_of("grown-20"), {"measure": "mttf"}),
    "Tree: `baobab1`, `crude` to 5%": (
        lambda: aralia("baobab1"),
        {"method": "crude", "rtol": 0.05},
    ),
    "Tree: rare `baobab1`, by `coverage`": (
        lambda: aralia("baobab1", True),
        {"method": "sampling"},
    ),
    "Tree: rare `das9601`, by `splitting`": (
        lambda: aralia("das9601", True),
        {"method": "sampling"},
    ),
    "Repairable: three types": (_three_types, {"method": "sampling"}),
    "Repairable: the same, `restart` to 5%": (_three_types, {"method": "restart", "rtol": 0.05}),
    "Repairable: Weibull lives": (_ageing, {}),
}


HARD = {
    problem.name: problem
    for family in (hard_limit_state, hard_repairable, hard_system)
    for problem in family.PROBLEMS
}


def hard_problem(problem):
    """One first call to 5%, with the usual budget, whatever its status."""
    model = problem.model()
    options = {"method": problem.methods[0], "rtol": 0.05, **problem.options}
    start = time.process_time()
    result = rj.estimate(jax.random.key(0), model, progress=False, **options)
    return {
        "seconds": time.process_time() - start,
        "method": result.method,
        "status": str(result.status),
        "evals": result.n_evals,
        "z": float((result.value - problem.exact) / result.std_error),
    }


def cpu_seconds(model, seed=0, function="estimate", **options):
    key, call = jax.random.key(seed), getattr(rj, function)
    start = time.process_time()
    result = call(key, model, max_seconds=None, progress=False, **options)
    seconds = time.process_time() - start
    assert np.all(getattr(result, "estimate", result).ok), result
    return seconds


def first_and_warm(model, **options):
    first = cpu_seconds(model, **options)
    return first, float(
        np.median([cpu_seconds(model, seed, **options) for seed in range(1, 1 + WARM_RUNS)])
    )


def other_functions():
    """In a process that has answered another problem: one digit edited, and then each problem in
    turn.
    """
    row = limit_state.ROWS["RP22"]
    cpu_seconds(limit_state.model("RP22"))
    edited = rj.LimitState(
        limit_state.function(row | {"g": row["g"].replace("2.5", "2.6")}), limit_state.laws(row)
    )
    return {"edited": cpu_seconds(edited)} | {
        name: first_and_warm(limit_state.model(name)) for name in PROBLEMS
    }


def _function(number):
    """Each has a graph of its own: a margin, plus nothing by a route that spells `number` in
    binary.
    """

    def g(x):
        nothing = 0 * x[1]
        for digit in bin(number)[2:]:
            nothing = jnp.sin(nothing) if digit == "1" else jnp.tanh(nothing)
        return 4 + number / 1000 - x[0] + nothing

    return g


def many_functions():
    """The resident megabytes and the memory maps after each hundred."""
    figures = []
    for number in range(1, 1001):
        cpu_seconds(rj.LimitState(_function(number), [Normal(0.0, 1.0)] * 2))
        if number % 100 == 0:
            resident = next(
                line
                for line in Path("/proc/self/status").read_text().splitlines()
                if "VmRSS" in line
            )
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            figures.append([number, round(int(resident.split()[1]) / 1024), maps])
    return figures


if __name__ == "__main__":
    name = sys.argv[1]
    if name in FIRST_CALLS:
        build, options = FIRST_CALLS[name]
        print(json.dumps(first_and_warm(build(), **options)))
    elif name in HARD:
        print(json.dumps(hard_problem(HARD[name])))
    else:
        print(
            json.dumps(
                {"other_functions": other_functions, "many_functions": many_functions}[name]()
            )
        )
