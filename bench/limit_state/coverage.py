"""Limit states: every reference problem, and how often intervals hold over 400 keys."""

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, run_parts, table
from tests.problems.limit_state import ROWS, model

PROBLEMS = ("RP8", "RP111", "four_branch", "two_modes_d10", "linear_d100_beta6")
RUNS = {
    "`subset`, n = 4,000": lambda key, m: rj.limit_state.subset(key, m, 4000),
    "`cross_entropy`, n = 2,000": lambda key, m: rj.limit_state.cross_entropy(key, m, 2000),
    '`"auto"`, rtol = 0.05': lambda key, m: rj.estimate(key, m, rtol=0.05),
}


def covered(runs, answers):
    """The share of the `ok` runs whose interval holds the answer, as a cell of the table."""
    ends = [(*run.interval(), exact) for run, exact in zip(runs, answers, strict=True) if run.ok]
    return f"{np.mean([low <= exact <= high for low, high, exact in ends]):.1%} of {len(ends)}"


def reference():
    """Run the automatic choice once on every reference problem."""
    rows = []
    for name, row in ROWS.items():
        r = rj.estimate(jax.random.key(0), model(name), rtol=0.02)
        errors = f"{r.rel_error:.1%}", f"{(r.value - row['exact']) / r.std_error:+.1f}"
        status = rj.Status(int(r.status))
        rows.append(
            [name, model(name).dimension, row["exact"], r.method, status, *errors, f"{r.n_evals:,}"]
        )
    header = [
        "Problem",
        "Inputs",
        "Exact",
        "Method",
        "Status",
        "Relative error",
        "Errors off",
        "Calls",
    ]
    publish("limit-state-reference", table(header, rows))


def coverage(keys=400):
    """Count how often the 95% intervals of three methods hold, on five problems."""
    rows = []
    for name in PROBLEMS:
        runs = ([run(jax.random.key(k), model(name)) for k in range(keys)] for run in RUNS.values())
        rows.append([name, *(covered(results, [ROWS[name]["exact"]] * keys) for results in runs)])
    publish("limit-state-coverage", table(["Problem", *RUNS], rows))


if __name__ == "__main__":
    run_parts(reference, coverage)
