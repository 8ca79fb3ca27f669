"""Villén-Altamirano's three tables, and RESTART's speed beside a scalar C program."""

import time

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, table, timed
from bench.repairable import scalar
from rarejax.dist import Exponential

KEY, REPAIR = jax.random.key(0), Exponential(1.0)
groups = rj.Repairable.from_groups


def one_type(n):
    return groups(n, 1, Exponential(1e-3), REPAIR, 1)


def three_types(n):
    return groups([n] * 3, 2, Exponential([0.01, 0.015, 0.0002]), REPAIR)


def six_types(extra):
    counts, life = (
        np.array([4, 3, 5, 10, 10, 10]) + extra,
        Exponential([0.0015, 0.0025, 0.0025, *[0.002] * 3]),
    )
    return groups(counts, [1, 1, 1, 5, 5, 5], life, REPAIR, 1)


def product_form(model):
    """The unavailability with one crew and equal repair rates, where a state weighs N! Π C(n, k)
    ρ^k.
    """

    def weight(tops):
        product = np.ones(1)
        for n, top, rate in zip(model.counts, tops, model.life.rate, strict=True):
            low, high = top
            terms = np.cumprod([1.0, *(rate * np.arange(n, 0, -1) / np.arange(1, n + 1))])
            product = np.convolve(
                product, terms * ((low <= np.arange(n + 1)) & (np.arange(n + 1) < high))
            )
        return product @ np.cumprod([1.0, *range(1, len(product))])

    fatal, anything = model._fatal, (0, np.inf)
    parts = [
        [(0, d) for d in fatal[:i]] + [(fatal[i], np.inf)] + [anything] * (len(fatal) - i - 1)
        for i in range(len(fatal))
    ]
    return sum(map(weight, parts)) / weight([anything] * len(fatal))


def work(result):
    """The events that a relative error of 10% takes."""
    return float(np.sum(result.details._events) * (result.rel_error / 0.1) ** 2)


def growth(name, build, sizes):
    rows, first = [], None
    for n in sizes:
        model = build(n)
        exact = float(rj.repairable.exact(model).value)
        run = rj.estimate(KEY, model, method="restart", importance="remaining", rtol=0.07)
        d, costs = run.details, np.array([work(run), (1 - np.log(run.details.probability)) ** 2])
        first = costs if first is None else first
        measured = f"{run.value:.2e} ± {run.rel_error:.0%}"
        rows.append(
            [n, exact, measured, d.f_T, d.f_R, d.f_V_f_O, d.gain, costs[0], *(costs / first)]
        )
    header = [
        "n",
        "Exact",
        "RESTART",
        "f_T",
        "f_R",
        "f_V f_O",
        "Gain",
        "Events for 10%",
        "Cost ratio",
        "(1 - ln P)² ratio",
    ]
    publish(name, table(header, rows))


def functions():
    rows = []
    for extra in (0, 1, 6, 11, 16):
        model = six_types(extra)
        exact, cells = product_form(model), []
        for importance in ("remaining", "fraction", "auto"):
            run = rj.estimate(
                KEY, model, method="restart", importance=importance, rtol=0.1, max_evals=15_000_000
            )
            cells.append(
                f"{run.value / exact:.2f} ± {run.rel_error:.0%}, {work(run):.1e}"
                + ("" if run.ok else f" ({run.status})")
            )
        rows.append([f"+{extra}", float(exact), *cells])
    publish(
        "repairable-table-3", table(["Units", "Exact", "`remaining`", "`fraction`", "`auto`"], rows)
    )


def speed():
    rows = []
    for n in (8, 12, 16, 20):
        model = three_types(n)
        _, error, events, seconds = scalar.restart(model, 3e7)
        prepared = rj.repairable.restart.prepare(model)

        def block(i, model=model, prepared=prepared):
            return int(
                rj.repairable.restart(jax.random.key(i), model, 100_000, prepared=prepared).n_evals
            )

        block(0)
        start = time.process_time()
        each = 1 / sum(map(block, (1, 2))) * (time.process_time() - start)
        cold, warm = (
            timed(lambda m=model: rj.estimate(KEY, m, method="sampling"))[0] for _ in range(2)
        )
        times = seconds * (error / 0.01) ** 2, warm, cold
        rows.append(
            [n, 1e9 * seconds / events, 1e9 * each, each * events / seconds, *map(float, times)]
        )
    header = [
        "n",
        "C, ns an event",
        "rarejax, ns an event",
        "Ratio",
        "C to 1%, s",
        "`sampling` to 1%, s",
        "The same with compiling, s",
    ]
    publish("repairable-speed", table(header, rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    speed()
    growth("repairable-table-1", one_type, (5, 10, 15, 20))
    growth("repairable-table-2", three_types, (8, 12, 16, 20))
    functions()
