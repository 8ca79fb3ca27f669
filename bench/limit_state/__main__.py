"""Limit states: crude sampling beside NumPy, and kriging's calls."""

import time

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, run_parts, table, timed
from tests.problems.limit_state import ROWS, function, model


def _nanoseconds_per_point(function, n):
    """The least wall and CPU nanoseconds for each point."""
    times = []
    for _ in range(4):
        start = time.process_time()
        times.append((timed(function)[0], time.process_time() - start))
    return np.min(times[1:], 0) / n * 1e9


def crude_beside_numpy(n=2**22, block=2**14):
    """Time `crude` on six lognormal inputs, against the same count written in plain NumPy."""
    m = model("RP8")
    g = function(ROWS["RP8"], np)
    rows = []
    for dtype in (np.float64, np.float32):
        mu, sigma = np.array([[law.mu, law.sigma] for law in m.inputs], dtype).T[:, :, None]

        def with_numpy(mu=mu, sigma=sigma, dtype=dtype):
            rng = np.random.default_rng(0)
            draws = (rng.standard_normal((6, block), dtype=dtype) for _ in range(n // block))
            return sum(np.count_nonzero(g(np.exp(mu + sigma * z)) <= 0) for z in draws)

        with jax.enable_x64(dtype is np.float64):
            ours = _nanoseconds_per_point(
                lambda: rj.limit_state.crude(jax.random.key(0), m, n).value, n
            )
        theirs = _nanoseconds_per_point(with_numpy, n)
        rows.append([dtype.__name__, theirs[0], ours[0], *(theirs / ours)])
    header = ["Type", "NumPy (ns a point)", "`crude` (ns a point)", "Ratio", "Ratio of CPU time"]
    publish("limit-state-crude", table(header, rows))


def kriging_calls():
    """Count the calls that `kriging` makes with its defaults, and measure its true error."""
    rows = []
    for name, keys in (("four_branch", 9), ("lognormal_RS_correlated", 3)):
        runs = [rj.estimate(jax.random.key(k), model(name), method="kriging") for k in range(keys)]
        errors = np.abs([r.value / ROWS[name]["exact"] - 1 for r in runs])
        calls = int(np.median([r.n_evals for r in runs]))
        ok = sum(r.ok for r in runs)
        rows.append(
            [
                name,
                ROWS[name]["exact"],
                calls,
                f"{np.median(errors):.1%}",
                f"{errors.max():.1%}",
                f"{ok} of {keys}",
            ]
        )
    header = ["Problem", "Probability", "Median calls", "Median error", "Worst error", "`ok`"]
    publish("limit-state-kriging", table(header, rows))


if __name__ == "__main__":
    run_parts(crude_beside_numpy, kriging_calls)
