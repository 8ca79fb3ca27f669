"""The speed of rarejax on your GPU, beside the same machine's CPU. It prints two tables.

With no GPU, the CPU runs the GPU's programs in its place. That checks the benchmark, and says
nothing about a GPU.
"""

import argparse
import contextlib
import time

import jax
import numpy as np

import rarejax as rj
from bench.common import machine, table
from tests.census import MAIN_SAMPLERS
from tests.problems import stacks

CPU = jax.devices("cpu")[:1]
HAS_GPU = jax.default_backend() != "cpu"
GPU = jax.local_devices()[:1]
COLUMNS = {"CPU": (False, "float64"), "GPU": (True, "float64"), "GPU in float32": (True, "float32")}


def timed(seed, model, on_gpu, dtype, **options):
    """The seconds on the clock, and the result."""
    shaped = rj.device_profile("gpu") if on_gpu else contextlib.nullcontext()
    options |= {"devices": GPU if on_gpu else CPU, "dtype": dtype, "progress": False}
    with shaped:
        start = time.perf_counter()
        result = rj.estimate(jax.random.key(seed), model, **options)
        return time.perf_counter() - start, result


def samplers(seconds):
    rows = []
    for name, (model, method, options) in MAIN_SAMPLERS.items():
        row = [f"`{name.replace(' ', '.')}`"]
        rates = []
        for column in COLUMNS.values():
            asked = {"method": method, "rtol": None, **options}
            first, _ = timed(0, model(), *column, max_seconds=1e-3, **asked)
            warm, result = timed(1, model(), *column, max_seconds=seconds, **asked)
            rates.append(result.n_evals / warm)
            row.append(f"{rates[-1]:.2g} ({first:.1f} s)")
        rows.append([*row, rates[1] / rates[0], rates[2] / rates[0]])
    print("\nEvaluations a second, and in brackets the wait for a first block\n")
    print(table(("Sampler", *COLUMNS, "GPU over CPU", "In float32"), rows), flush=True)


def studies(members):
    rows = []
    for problem in (stacks.fragility, stacks.wear):
        stack, exact, _ = problem(members)
        row = [f"`{problem.__name__}`"]
        for column in COLUMNS.values():
            first, _ = timed(0, stack, *column, max_seconds=None)
            second, result = timed(1, stack, *column, max_seconds=None)
            low, high = result.interval()
            covered = np.mean(result.ok & (low <= exact) & (exact <= high))
            row.append(f"{first:.1f} s, {second:.1f} s, {covered:.1%}")
        rows.append(row)
    print(f"\nStacks of {members:,} to 1%: first call, second call, and members that are covered\n")
    print(table(("Stack", *COLUMNS), rows), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="of sampling, in each cell")
    parser.add_argument("--members", type=int, default=10_000, help="of each stack")
    arguments = parser.parse_args()
    print(machine())
    if not HAS_GPU:
        print("JAX has no GPU, so the columns for one are of its programs on this CPU.")
    samplers(arguments.seconds)
    studies(arguments.members)
