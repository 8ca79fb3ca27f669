"""Every reference problem, by RESTART to 10% and by the best sampler to 5%.

Most of the time is compilation.
"""

import jax

import rarejax as rj
from bench.common import publish, table, timed
from tests.problems.repairable import model_of
from tests.reference import rows

HEADER = ["Problem", "Exact", "`restart` / exact", "s", "`sampling` / exact", "s", "Method chosen"]


def measure(row, method, rtol):
    """The run, and the cells for its ratio to the exact value and for its time."""
    options = {"measure": row["measure"], "method": method, "rtol": rtol}
    seconds, run = timed(lambda: rj.estimate(jax.random.key(0), model_of(row), **options))
    ratio = f"{run.value / row['exact']:.3f} ± {run.std_error / row['exact']:.3f}"
    if not run.ok:
        ratio += f" ({run.status})"
    return run, [ratio, round(seconds)]


if __name__ == "__main__":
    lines = []
    for row in rows("repairable"):
        _, by_restart = measure(row, "restart", rtol=0.1)
        best, by_best = measure(row, "sampling", rtol=0.05)
        lines.append([row["name"], row["exact"], *by_restart, *by_best, best.method])
        print(lines[-1], flush=True)
        jax.clear_caches()
    publish("repairable-reference", table(HEADER, lines))
