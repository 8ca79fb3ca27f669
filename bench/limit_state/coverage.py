"""Limit states: how often the intervals of `ok` runs hold, over 400 keys."""

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, table
from tests.limit_state.problems import ROWS, model

PROBLEMS = ("RP8", "RP111", "four_branch", "two_modes_d10", "linear_d100_beta6")
RUNS = {
    "`subset`, n = 4,000": lambda key, m: rj.limit_state.subset(key, m, 4000),
    "`cross_entropy`, n = 2,000": lambda key, m: rj.limit_state.cross_entropy(key, m, 2000),
    '`"auto"`, rtol = 0.05': lambda key, m: rj.estimate(key, m, rtol=0.05),
}


def cell(run, name, keys=400):
    exact, runs = ROWS[name]["exact"], [run(jax.random.key(k), model(name)) for k in range(keys)]
    covered = [low <= exact <= high for low, high in (r.interval() for r in runs if r.ok)]
    return f"{np.mean(covered):.1%} of {len(covered)}"


def main():
    if not ROWS:
        print("The reference problems are absent.")
        return
    jax.config.update("jax_enable_x64", True)
    rows = [[name, *(cell(run, name) for run in RUNS.values())] for name in PROBLEMS]
    publish("limit-state-coverage", table(["Problem", *RUNS], rows))


if __name__ == "__main__":
    main()
