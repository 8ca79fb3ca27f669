"""Building and calling the scalar baseline."""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


@functools.cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_suffix(".c"), Path(folder) / "scalar.so"
        subprocess.run(["gcc", "-O2", "-shared", "-fPIC", source, "-o", target, "-lm"], check=True)
        return ctypes.CDLL(str(target))


def restart(model, events):
    """`(unavailability, relative error, events, CPU seconds)` of about that many events, with the
    best retrials.
    """
    counts, fatal = np.array(model.counts, np.int32), model.counts[0] - model.required[0] + 1
    fail, mend = (np.array(law.rate, float) for law in (model.life, model.repair))
    k = np.arange(1, fatal)[:, None]
    reach = np.cumprod(
        np.vstack([counts * fail / (counts @ fail), (counts - k) * fail / (k * mend)]), 0
    ).sum(1)
    p = np.append(1.0, reach[1:] / reach[:-1])
    retrials = np.concatenate([[1, 1], np.round(1 / np.sqrt(p[1:-1] * p[2:]))]).astype(np.int32)
    cycles = int(events / (1 + 1.5 * np.cumprod(retrials[1:].astype(float)) @ reach[:-1]))
    sums = np.zeros(6)
    pointers = [
        array.ctypes.data_as(ctypes.c_void_p) for array in (counts, retrials, fail, mend, sums)
    ]
    function, start = library().restart, time.thread_time()
    function(
        len(counts), fatal, *pointers[:4], ctypes.c_uint64(1), ctypes.c_int64(cycles), pointers[4]
    )
    seconds = time.thread_time() - start
    x, y, xx, xy, yy, events = sums
    return x / y, np.sqrt(xx / x**2 - 2 * xy / (x * y) + yy / y**2), events, seconds
