"""The wait for an answer, compiling included: CPU time in a new process, with no cache on disk.

With `BESIDE=COMMIT` in the environment, each case is also run from that commit, and the ratios are
printed.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.common import ROOT, geometric_mean, publish, run_parts, table
from bench.first_answer import cases
from tests.problems.limit_state import ROWS

PROCESSES = 3

# The hard problems that every release answers, so that their times can be compared.
COMPARED = (
    "ar1_200",
    "walk_250",
    "oscillator_1000",
    "daniels_50",
    "series_200",
    "members_200",
    "weibull_60",
)


def run_case(name, tree=ROOT):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, "-P", cases.__file__, name]
    done = subprocess.run(
        command, env=environment | {"PYTHONPATH": str(tree)}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


@contextlib.contextmanager
def trees():
    """This checkout, and a copy of the commit to compare it with if there is one."""
    if not (commit := os.environ.get("BESIDE")):
        yield [ROOT]
        return
    with tempfile.TemporaryDirectory() as folder:
        (other := Path(folder) / "other").mkdir()
        (other / "tests").symlink_to(ROOT / "tests")  # Both are given the same problems.
        archive = subprocess.run(
            ["git", "archive", commit, "rarejax"], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        subprocess.run(["tar", "-x"], cwd=other, input=archive.stdout, check=True)
        yield [ROOT, other]


def first_calls():
    rows = []
    with trees() as checkouts:
        for name in cases.FIRST_CALLS:
            # The checkouts take turns, so that a busy spell slows both.
            ours, *others = np.median(
                [[run_case(name, tree) for tree in checkouts] for _ in range(PROCESSES)], 0
            )
            rows.append([name, *ours.tolist()])
            for theirs in others:
                print(
                    f"{name}: first and warm {ours.round(3)} s against {theirs.round(3)} s,",
                    end=" ",
                )
                print(f"{(theirs / ours).round(2)} times sooner", flush=True)
    publish("first-answer", table(["Case", "First call (s)", "Warm (s)"], rows))


def hard_problems():
    rows = []
    ratios = []
    with trees() as (ours, *others):
        for name in cases.HARD:
            run = run_case(name, ours)
            z = f"{run['z']:+.1f}"
            rows.append(
                [f"`{name}`", run["method"], run["status"], z, f"{run['evals']:,}", run["seconds"]]
            )
            for tree in others if name in COMPARED else ():
                theirs = run_case(name, tree)
                ratios.append(theirs["seconds"] / run["seconds"])
                print(f"{name}: {run} against {theirs}, {ratios[-1]:.3g} times sooner", flush=True)
    if ratios:
        print(f"The geometric mean is {geometric_mean(ratios):.3g} times sooner.")
    header = ["Problem", "Method", "Status", "z", "Evaluations", "First call (s)"]
    publish("hard-problems", table(header, rows))


def other_functions():
    """The ten problems beside OpenTURNS: as new functions in a running process, and warm."""
    from bench.limit_state import peer

    runs, peers = [], []
    for _ in range(PROCESSES):
        runs.append(run_case("other_functions"))
        peers.append([peer.best(ROWS[name]) for name in cases.PROBLEMS])
    new, warm = np.median([[run[name] for name in cases.PROBLEMS] for run in runs], 0).T
    edited = np.median([run["edited"] for run in runs])
    best = [
        sorted(each, key=lambda found: found[1])[PROCESSES // 2]
        for each in zip(*peers, strict=True)
    ]
    rows = [
        [name, first, again, method, seconds, seconds / first, seconds / again]
        for name, first, again, (method, seconds) in zip(
            cases.PROBLEMS, new, warm, best, strict=True
        )
    ]
    header = [
        "Problem",
        "New `g` (s)",
        "Warm (s)",
        "OpenTURNS's best",
        "Its time (s)",
        "Ratio, new",
        "Ratio, warm",
    ]
    means = [geometric_mean(row[column] for row in rows) for column in (-2, -1)]
    note = (
        f"The geometric means of the ratios are {means[0]:.3g} for a new `g` and {means[1]:.3g}"
        " warm, against"
        f" OpenTURNS {peer.ot.__version__}."
        f" After an edit to one digit of `RP22`, the answer takes {edited:.2g} s."
    )
    publish("limit-state-speed", f"{table(header, rows)}\n\n{note}")
    with trees() as checkouts:
        for tree in checkouts[1:]:
            theirs = run_case("other_functions", tree)
            ratios = np.array([theirs[name] for name in cases.PROBLEMS]).T / (new, warm)
            print(f"An edited digit is {theirs['edited'] / edited:.3g} times sooner.")
            for label, each in zip(("A new g", "A warm run"), ratios, strict=True):
                print(f"{label} is {geometric_mean(each):.3g} times sooner: {each.round(2)}")


def many_functions():
    figures = run_case("many_functions")
    header = ["Functions so far", "Resident memory (MB)", "Memory maps"]
    publish("many-functions", table(header, [figures[i] for i in (0, 1, 4, 9)]))


if __name__ == "__main__":
    run_parts(first_calls, hard_problems, other_functions, many_functions)
