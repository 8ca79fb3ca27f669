"""What gradients, batches and a second core cost. It runs on whatever device JAX finds, and records
it.
"""

import os

import jax
import numpy as np

import rarejax as rj
from bench.common import best_time, in_fresh_process, publish, run_parts, table
from tests.reference import aralia

KEY = jax.random.key(0)


def gradients():
    common, rare = aralia("jbd9601"), aralia("jbd9601", rare=True)
    cover = rj.system.coverage.prepare(rare)
    cases = {
        "`exact`": (common, lambda model: rj.system.exact(model)),
        "`crude`, 1e7 samples": (common, lambda model: rj.system.crude(KEY, model, 10**7)),
        "`dagger`, 1e7 samples": (common, lambda model: rj.system.dagger(KEY, model, 10**7)),
        "`coverage`, 1e5 samples": (
            rare,
            lambda model: rj.system.coverage(KEY, model, 10**5, prepared=cover),
        ),
    }
    lines = []
    for name, (model, estimator) in cases.items():
        value = jax.jit(lambda model, estimator=estimator: estimator(model).value)
        both, model = jax.jit(jax.value_and_grad(value)), jax.device_put(model)
        plain, full = (
            best_time(lambda f=f, m=model: f(m), 200 if "exact" in name else 2)
            for f in (value, both)
        )
        lines.append((name, plain * 1e3, full * 1e3, full / plain))
    publish(
        "batches-gradient",
        table(("estimator", "value (ms)", "with 533 derivatives (ms)", "ratio"), lines),
    )


def batch(count=10_000):
    structure = aralia("baobab1").structure
    numbers = 10 ** np.random.default_rng(0).uniform(-4, -2, (count, len(structure.names)))
    models = [rj.System(structure, p) for p in numbers]
    stack = rj.stack(models)
    together = best_time(lambda: rj.estimate(KEY, stack))
    apart = (
        best_time(lambda: [rj.estimate(KEY, model).value for model in models[:1000]], 1)
        * count
        / 1000
    )
    header = "parameter sets", "one call (s)", "a loop, from 1,000 calls (s)", "ratio"
    publish("batches-stack", table(header, [(f"{count:,}", together, apart, apart / together)]))


def cores():
    code = """import os
os.sched_setaffinity(0, {})
import jax, rarejax as rj
from bench.common import best_time
from tests.reference import aralia
model = aralia("baobab1")
options = dict(method="crude", rtol=None, max_evals=2e8)
print(best_time(lambda: rj.estimate(jax.random.key(0), model, **options), 4))"""
    codes = [code.format(sorted(os.sched_getaffinity(0))[:count]) for count in (1, 2)]
    # Taking turns keeps a spell of other load from falling on one side alone.
    one, two = np.min(
        [[float(in_fresh_process(code)[2]) for code in codes] for _ in range(3)], axis=0
    )
    header = "samples of `baobab1`", "one core (s)", "two cores (s)", "ratio"
    publish("batches-cores", table(header, [("2e8", one, two, one / two)]))


if __name__ == "__main__":
    run_parts(gradients, batch, cores)
