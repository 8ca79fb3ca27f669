"""Building and calling the baseline, a scalar RESTART in C."""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class ScalarRun(NamedTuple):
    unavailability: float
    relative_error: float
    events: float
    cpu_seconds: float


@functools.cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_suffix(".c")
        target = Path(folder) / "scalar.so"
        subprocess.run(["gcc", "-O2", "-shared", "-fPIC", source, "-o", target, "-lm"], check=True)
        return ctypes.CDLL(str(target))


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def restart(model, events):
    """Run about that many events, with the best retrials. All types must have equal redundancy."""
    counts = np.array(model.counts, np.int32)
    failures_to_fail = model.counts[0] - model.required[0] + 1
    failure_rates = np.array(model.life.rate, float)
    repair_rates = np.array(model.repair.rate, float)

    # P_i is about the probability that i failures of one type come before its repairs undo them.
    k = np.arange(1, failures_to_fail)[:, None]
    first_failure = counts * failure_rates / (counts @ failure_rates)
    next_failures = (counts - k) * failure_rates / (k * repair_rates)
    P = np.cumprod(np.vstack([first_failure, next_failures]), 0).sum(1)
    p = np.append(1.0, P[1:] / P[:-1])
    retrials = np.concatenate([[1, 1], np.round(1 / np.sqrt(p[1:-1] * p[2:]))]).astype(np.int32)
    cycles = int(events / (1 + 1.5 * np.cumprod(retrials[1:].astype(float)) @ P[:-1]))

    sums = np.zeros(6)
    function = library().restart
    start = time.thread_time()
    function(
        len(counts),
        failures_to_fail,
        *map(pointer, (counts, retrials, failure_rates, repair_rates)),
        ctypes.c_uint64(1),
        ctypes.c_int64(cycles),
        pointer(sums),
    )
    seconds = time.thread_time() - start
    x, y, xx, xy, yy, events = sums
    relative_error = np.sqrt(xx / x**2 - 2 * xy / (x * y) + yy / y**2)
    return ScalarRun(x / y, relative_error, events, seconds)
