"""Limit states: every reference problem, generated ones, and how often intervals hold over 400 keys.

It takes about a quarter of an hour. Name `reference`, `generated` or `coverage` to run only those.
"""

import sys

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, table
from bench.problems.limit_state import DIMENSIONS, GENERATORS
from tests.limit_state.problems import ROWS, model

PROBLEMS = ("RP8", "RP111", "four_branch", "two_modes_d10", "linear_d100_beta6")
RUNS = {
    "`subset`, n = 4,000": lambda key, m: rj.limit_state.subset(key, m, 4000),
    "`cross_entropy`, n = 2,000": lambda key, m: rj.limit_state.cross_entropy(key, m, 2000),
    '`"auto"`, rtol = 0.05': lambda key, m: rj.estimate(key, m, rtol=0.05),
}


def covered(runs, answers):
    ends = [(*run.interval(), exact) for run, exact in zip(runs, answers, strict=True) if run.ok]
    return f"{np.mean([low <= exact <= high for low, high, exact in ends]):.1%} of {len(ends)}"


def reference():
    rows = []
    for name, row in ROWS.items():
        r = rj.estimate(jax.random.key(0), model(name), rtol=0.02)
        errors = f"{r.rel_error:.1%}", f"{(r.value - row['exact']) / r.std_error:+.1f}"
        status = rj.Status(int(r.status))
        rows.append([name, model(name).dimension, row["exact"], r.method, status, *errors, f"{r.n_evals:,}"])
    header = ["Problem", "Inputs", "Exact", "Method", "Status", "Relative error", "Errors off", "Calls"]
    publish("limit-state-reference", table(header, rows))


def generated(count=40):
    rows = []
    for generator in GENERATORS:
        for d in DIMENSIONS:
            problems = [generator(seed, d) for seed in range(1000, 1000 + count)]
            runs = [rj.estimate(jax.random.key(k), p.model(), rtol=0.02) for k, p in enumerate(problems)]
            answers = [p.exact for p in problems]
            off = max(
                abs(r.value - exact) / r.std_error for r, exact in zip(runs, answers, strict=True) if r.ok
            )
            calls = f"{int(np.median([r.n_evals for r in runs])):,}"
            rows.append([generator.__name__, d, covered(runs, answers), f"{off:.1f}", calls])
    header = [
        "Kind",
        "Inputs",
        f"`ok` intervals that hold, in {count} problems",
        "Most errors off",
        "Median calls",
    ]
    publish("limit-state-generated", table(header, rows))


def coverage(keys=400):
    rows = []
    for name in PROBLEMS:
        runs = ([run(jax.random.key(k), model(name)) for k in range(keys)] for run in RUNS.values())
        rows.append([name, *(covered(results, [ROWS[name]["exact"]] * keys) for results in runs)])
    publish("limit-state-coverage", table(["Problem", *RUNS], rows))


def main():
    jax.config.update("jax_enable_x64", True)
    studies = {
        study.__name__: study for study in ((reference, generated, coverage) if ROWS else (generated,))
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()
