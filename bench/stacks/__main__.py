"""Stacks of models: their time beside a loop, their use of the device, and their calibration.

With `BESIDE=COMMIT` in the environment, `times` also runs each stack from that commit, and prints
the ratios.
"""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections import Counter
from unittest import mock

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, table
from bench.first_answer.__main__ import trees
from bench.stacks import timed
from rarejax.driver import single
from rarejax.driver.batch import planning
from rarejax.driver.batch.chunks import Mapped
from rarejax.limit_state.auto import anchors
from tests.problems import stacks

KEY = jax.random.key(0)


def times():
    def run(tree, *arguments):
        command = [sys.executable, "-P", timed.__file__, *arguments]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        return json.loads(subprocess.check_output(command, env=environment))

    rows = []
    with trees() as (ours, *others):
        for name in timed.CASES:
            first, second, loop = run(ours, name, "singly")
            rows.append([name, first, second, loop, loop / second])
            for other in others:
                theirs = np.array(run(other, name))
                print(
                    f"{name}: {first:.2f} and {second:.2f} s against {theirs.round(2)} s,", end=" "
                )
                print(f"which is {([first, second] / theirs).round(3)} of them", flush=True)
    header = (
        "Stack of 200",
        "First call (s)",
        "Second call (s)",
        "A warm loop (s)",
        "Loop over second",
    )
    publish("stacks-times", table(header, rows))


@contextlib.contextmanager
def watching():
    """Adds up the host's seconds on single members, and the rows that are wanted and are run."""
    totals = Counter()
    depth = 0

    def timing(function):
        def call(*arguments, **options):
            nonlocal depth
            start = time.process_time()
            depth += 1
            try:
                return function(*arguments, **options)
            finally:
                depth -= 1
                totals["single"] += (time.process_time() - start) * (depth == 0)

        return call

    def counting(function, tile):
        def call(mapped, places, *arguments):
            totals["wanted"] += len(places)
            totals["run"] += len(places) + -len(places) % getattr(mapped, tile)
            return function(mapped, places, *arguments)

        return call

    one_at_a_time = [
        (planning, "_job_for_each"),
        (planning, "_routed"),
        (planning, "_group_of_jobs"),
        (anchors, "survey_anchor"),
        (single, "run"),
        (single, "one_block"),
        (single, "at_once"),
    ]
    with contextlib.ExitStack() as patches:
        for owner, name in one_at_a_time:
            patches.enter_context(mock.patch.object(owner, name, timing(getattr(owner, name))))
        for name, tile in (("_compiled", "tile"), ("_on_numpy", "_numpy_tile")):
            counted = counting(getattr(Mapped, name), tile)
            patches.enter_context(mock.patch.object(Mapped, name, counted))
        yield totals


def study(problem, count, **options):
    """A row of a table: how the stack was run, and how its intervals cover."""
    stack, exact, own_options = problem(count)
    start = time.process_time()
    with watching() as totals:
        result = rj.estimate(KEY, stack, max_seconds=None, progress=False, **own_options, **options)
    seconds = time.process_time() - start
    low, high = result.interval()
    ok = result.ok
    errors = ((result.value - exact) / result.std_error)[ok]
    row = [
        f"`{problem.__name__}`",
        seconds,
        f"{totals['single'] / seconds:.1%}",
        f"{totals['wanted'] / totals['run']:.1%}",
        f"{ok.mean():.1%}",
        f"{((low <= exact) & (exact <= high))[ok].mean():.1%}",
        f"{errors.mean():+.2f}",
        f"{np.abs(errors).max():.1f}",
    ]
    print(*row, flush=True)
    return row


HEADER = (
    "Stack",
    "CPU (s)",
    "Single members",
    "Useful lanes",
    "`ok`",
    "Coverage",
    "Mean z",
    "Largest z",
)


def large():
    """Under the GPU profile, whose wide tiles are the harder to fill."""
    with rj.device_profile("gpu"):
        rows = [study(each, 10_000, rtol=0.02) for each in (stacks.fragility, stacks.wear)]
    publish("stacks-large", table(HEADER, rows))


def varied():
    problems = *stacks.LIMIT_STATES, *stacks.DEGRADATION, stacks.sampled_repairs
    publish("stacks-varied", table(HEADER, [study(each, 300, rtol=0.02) for each in problems]))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (times, large, varied)}
    for name in sys.argv[1:] or parts:
        parts[name]()
