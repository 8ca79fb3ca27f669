"""Every reference problem by RESTART to 10% and by the best sampler to 5%. Most of the time is
compilation.
"""

import jax

import rarejax as rj
from bench.common import publish, table, timed
from tests.reference import rows
from tests.repairable.answers import model_of


def cells(row, method, rtol):
    options = {"measure": row["measure"], "method": method, "rtol": rtol}
    seconds, run = timed(lambda: rj.estimate(jax.random.key(0), model_of(row), **options))
    ratio = f"{run.value / row['exact']:.3f} ± {run.std_error / row['exact']:.3f}"
    return [ratio + ("" if run.ok else f" ({run.status})"), round(seconds), run.method]


if __name__ == "__main__":
    lines = []
    for row in rows("repairable"):
        lines.append(
            [
                row["name"],
                row["exact"],
                *cells(row, "restart", 0.1)[:2],
                *cells(row, "sampling", 0.05),
            ]
        )
        print(lines[-1], flush=True)
        jax.clear_caches()
    if lines:
        header = [
            "Problem",
            "Exact",
            "`restart` / exact",
            "s",
            "`sampling` / exact",
            "s",
            "Method chosen",
        ]
        publish("repairable-reference", table(header, lines))
