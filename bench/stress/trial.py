"""One generated problem, run once."""

import time

import jax
import numpy as np

import rarejax as rj
from rarejax.core.estimate import error_model_of
from tests.problems.stress import generate

RTOL = 0.05

# Rounding, and the accuracy of a reference that is a quadrature, are not held against a run.
SLACK = 1e-6

# A sample is all but constant if its own scatter is under this fraction of its error. The rest is
# the allowance for what it has not seen, so its interval covers nearly always.
CONSTANT_BELOW = 0.5


def _scatter_over_error(result):
    error_model = error_model_of(result)
    return error_model.error / error_model.total_error if error_model.total_error else 0.0


def run(family, seed, method):
    """What the run showed, as plain data. Lengths are in units of the exact answer."""
    problem = generate(family, seed)
    model = problem.model()
    exact = float(problem.exact(model) if callable(problem.exact) else problem.exact)
    trial = {"family": family, "seed": seed, "kind": problem.name, "exact": exact}

    start = time.perf_counter()
    try:
        options = {"rtol": RTOL, "method": method, **problem.options}
        result = rj.estimate(jax.random.key(seed), model, progress=False, **options)
    except Exception as error:
        return trial | {"status": "error", "method": repr(error)[:200], "seconds": 0.0}

    low, high = (np.asarray(end).item() / exact for end in result.interval())
    value = np.asarray(result.value).item() / exact
    error = np.asarray(result.std_error).item() / exact
    return trial | {
        "status": str(result.status),
        "method": result.method,
        "seconds": time.perf_counter() - start,
        "value": value,
        "error": error,
        "z": float((value - 1) / np.hypot(error, SLACK)),
        "is_constant": bool(_scatter_over_error(result) < CONSTANT_BELOW),
        "covers": low <= 1 + SLACK and high >= 1 - SLACK,
    }
