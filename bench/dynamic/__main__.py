"""`python -m bench.dynamic [reference] [bounds] [storm] [precision]`.

The trees are not in this repository (see tests/reference/README.md). For `storm`, set
`RAREJAX_STORM_PYTHON` to a Python that has `stormpy`.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, table
from tests.reference import DYNAMIC_TREES, dynamic_answers, dynamic_rows

STORM_SECONDS = 20  # The limit in storm.py.


def run(row, measure, mission, **options):
    """The CPU seconds of reading a tree and of a first call, and the result."""
    start = time.process_time()
    model = rj.read(DYNAMIC_TREES / row["file"], time=mission)
    key = jax.random.key(sum(row["file"].encode()))
    result = rj.estimate(key, model, measure=measure, progress=False, **options)
    return time.process_time() - start, result


def errors_off(result, answer):
    """How far the result is outside the answer's bounds, in their standard errors together."""
    gap = result.value - np.clip(result.value, answer.low, answer.high)
    return gap / np.hypot(result.std_error, answer.std_error)


def reference():
    exact_gaps = []
    sampled = []
    forced = []
    for row in dynamic_rows():
        name = Path(row["file"]).stem
        for answer in dynamic_answers(row):
            seconds, result = run(row, answer.measure, answer.time)
            if result.method != "exact" or answer.std_error:
                when = "" if answer.time is None else f" at {answer.time:g}"
                figures = f"{result.value:.5g}", f"{result.rel_error:.2%}", result.status
                off = f"{errors_off(result, answer):+.1f}"
                sampled.append((name, answer.measure + when, result.method, *figures, off, seconds))
                print(*sampled[-1], flush=True)
            elif answer.low == np.inf:
                exact_gaps.append(0.0 if result.status == rj.Status.INFINITE else np.inf)
            else:
                exact_gaps.append(
                    abs(result.value / np.clip(result.value, answer.low, answer.high) - 1)
                )
            if answer.is_rare:
                seconds, result = run(
                    row, answer.measure, answer.time, method="sampling", rtol=0.05
                )
                forced.append(
                    (name, result.ok, errors_off(result, answer), result.n_evals, seconds)
                )
                print(*forced[-1], flush=True)
        jax.clear_caches()

    _, is_ok, off, steps, seconds = map(np.array, zip(*forced, strict=True))
    header = "tree", "measure", "method", "value", "error", "status", "errors off", "CPU s"
    publish(
        "dynamic-reference",
        f'`"auto"` gives {len(exact_gaps)} of the trusted values exactly, and the largest relative'
        f" difference is {max(exact_gaps):.0e}. These are the rest, and those whose reference is"
        f" itself sampled:\n\n{table(header, sampled)}\n\n"
        f'With `method="sampling", rtol=0.05` at the rare times, {is_ok.sum()} of {len(is_ok)}'
        f" trees are `ok`, and the farthest is {abs(off).max():.1f} standard errors off."
        " A first call takes"
        f" {np.median(seconds):.1f} CPU s at the median and {seconds.max():.1f} at most, nearly all"
        f" of it compiling. The most steps are {steps.max():,}.",
    )


def bounds():
    """The trees whose references are only bounds, to an error that is small beside those."""
    rows = []
    for row in dynamic_rows():
        for answer in (each for each in dynamic_answers(row) if each.low < each.high):
            _, result = run(row, answer.measure, answer.time, rtol=0.002)
            figures = f"{result.value:.4g}", f"{result.rel_error:.2%}", result.status
            stated = f"{answer.low:.4g} to {answer.high:.4g}"
            rows.append((Path(row["file"]).stem, f"{answer.time:g}", *figures, stated))
    publish("dynamic-bounds", table(("tree", "time", "value", "error", "status", "bounds"), rows))


def _by_storm(row, times):
    script = Path(__file__).with_name("storm.py")
    command = [os.environ["RAREJAX_STORM_PYTHON"], "-I", script, DYNAMIC_TREES / row["file"]]
    done = subprocess.run([*command, *map(str, times)], capture_output=True, text=True)
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    if done.returncode > 0 and "MemoryError" not in done.stderr:
        raise RuntimeError(done.stderr)
    return None


def storm():
    """The unreliability at both times of each benchmark and large tree that Storm accepts."""
    chosen = [
        row
        for row in dynamic_rows()
        if row["group"] in ("benchmark", "large")
        and row["storm"]["modular"]["status"] != "rejected"
    ]
    run(dynamic_rows()[1], "unreliability", 1.0)  # Neither tool's imports are timed.
    rows = []
    ours_by_tree = []
    theirs_by_tree = []
    for row in chosen:
        times = [each["time"] for each in row["unreliability"].values()]
        seconds, results = zip(*(run(row, "unreliability", each) for each in times), strict=True)
        assert all(result.ok and result.rel_error <= 0.01 for result in results)
        peer = _by_storm(row, times)
        ours_by_tree.append(sum(seconds))
        theirs_by_tree.append(np.nan if peer is None else peer["seconds"])
        if peer is None:
            of_peer = "unfinished", ""
        else:
            gaps = np.array(peer["values"]) / [result.value for result in results] - 1
            of_peer = peer["seconds"], f"{abs(gaps).max():.0e}"
        methods = ", ".join(dict.fromkeys(result.method for result in results))
        rows.append((Path(row["file"]).stem, row["n_events"], methods, sum(seconds), *of_peer))
        print(*rows[-1], flush=True)

    ours = np.array(ours_by_tree)
    theirs = np.array(theirs_by_tree)
    finished = ~np.isnan(theirs)
    header = "tree", "events", "method", "rarejax (CPU s)", "Storm (CPU s)", "relative difference"
    publish(
        "dynamic-storm",
        f"{table(header, rows)}\n\nIn all, rarejax takes {ours.sum():.1f} s. Storm takes"
        f" {theirs[finished].sum():.1f} s for the {finished.sum()} trees that it finishes,"
        f" for which rarejax takes {ours[finished].sum():.1f} s. It was stopped on the other"
        f" {(~finished).sum()} at {STORM_SECONDS} s or 4 GB each.",
    )


def precision():
    """The unavailability of `ftpp_2_2_repair` to 0.1%, within the default budget."""
    (row,) = (row for row in dynamic_rows() if "ftpp_2_2_repair" in row["file"])
    rows = []
    for method in ("auto", "sampling"):
        start = time.perf_counter()
        seconds, result = run(row, "unavailability", None, method=method, rtol=0.001)
        figures = f"{result.value:.6g}", f"{result.rel_error:.1e}", result.status
        rows.append((f"`{method}`", result.method, *figures, time.perf_counter() - start, seconds))
    header = "asked for", "method", "value", "relative error", "status", "seconds", "CPU s"
    publish("dynamic-precision", table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (reference, bounds, storm, precision)}
    if not DYNAMIC_TREES.exists():
        print("The public Galileo files are absent. See tests/reference/README.md.")
        parts = {}
    if "RAREJAX_STORM_PYTHON" not in os.environ and parts.pop("storm", None):
        print("Set RAREJAX_STORM_PYTHON to compare with Storm.")
    for name in sys.argv[1:] or parts:
        if name in parts:
            parts[name]()
