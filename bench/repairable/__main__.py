"""Villén-Altamirano's three tables, and RESTART's speed beside a scalar C program."""

import time

import jax
import numpy as np

import rarejax as rj
from bench.common import publish, table, timed
from bench.repairable import scalar
from rarejax.dist import Exponential

KEY = jax.random.key(0)
REPAIR = Exponential(1.0)
groups = rj.Repairable.from_groups


def one_type(n):
    return groups(n, 1, Exponential(1e-3), REPAIR, crews=1)


def three_types(n):
    return groups([n] * 3, 2, Exponential([0.01, 0.015, 0.0002]), REPAIR)


def six_types(extra):
    counts = np.array([4, 3, 5, 10, 10, 10]) + extra
    life = Exponential([0.0015, 0.0025, 0.0025, 0.002, 0.002, 0.002])
    return groups(counts, [1, 1, 1, 5, 5, 5], life, REPAIR, crews=1)


def product_form(model):
    """The unavailability with one crew and repair rates of 1.

    A state with k failed units of each type, and N in all, has the weight `N! Π C(n, k) ρ^k`.
    """

    def weight(ranges):
        """The weight of the states in which each type's k is in its range."""
        by_total = np.ones(1)
        for n, (low, high), rate in zip(model.counts, ranges, model.life.rate, strict=True):
            k = np.arange(n + 1)
            terms = np.cumprod([1.0, *(rate * np.arange(n, 0, -1) / k[1:])])
            by_total = np.convolve(by_total, terms * ((low <= k) & (k < high)))
        return by_total @ np.cumprod([1.0, *range(1, len(by_total))])

    limits = np.array(model.counts) - model.required + 1
    up = [(0, limit) for limit in limits]
    down = [(limit, np.inf) for limit in limits]
    either = [(0, np.inf)] * len(limits)
    # Sum over the first type that is down.
    failed = sum(weight([*up[:i], down[i], *either[i + 1 :]]) for i in range(len(limits)))
    return failed / weight(either)


def events_for_ten_percent(result):
    """The events that a relative error of 10% takes."""
    return float(np.sum(result.details._events) * (result.rel_error / 0.1) ** 2)


def growth_of_cost(name, build, sizes):
    rows = []
    first_costs = None
    for n in sizes:
        model = build(n)
        exact = float(rj.repairable.exact(model).value)
        run = rj.estimate(KEY, model, method="restart", importance="remaining", rtol=0.07)
        details = run.details
        events = events_for_ten_percent(run)
        costs = np.array([events, (1 - np.log(details.probability)) ** 2])
        if first_costs is None:
            first_costs = costs
        measured = f"{run.value:.2e} ± {run.rel_error:.0%}"
        factors = [details.f_T, details.f_R, details.f_V_f_O, details.gain]
        rows.append([n, exact, measured, *factors, events, *(costs / first_costs)])
    header = ["n", "Exact", "RESTART", "f_T", "f_R", "f_V f_O", "Gain", "Events for 10%"]
    header += ["Cost ratio", "(1 - ln P)² ratio"]
    publish(name, table(header, rows))


def importance_functions():
    rows = []
    for extra in (0, 1, 6, 11, 16):
        model = six_types(extra)
        exact = product_form(model)
        row = [f"+{extra}", float(exact)]
        for importance in ("remaining", "fraction", "auto"):
            run = rj.estimate(
                KEY, model, method="restart", importance=importance, rtol=0.1, max_evals=15_000_000
            )
            cell = (
                f"{run.value / exact:.2f} ± {run.rel_error:.0%}, {events_for_ten_percent(run):.1e}"
            )
            row.append(cell if run.ok else f"{cell} ({run.status})")
        rows.append(row)
    header = ["Units", "Exact", "`remaining`", "`fraction`", "`auto`"]
    publish("repairable-table-3", table(header, rows))


def seconds_per_event(model):
    """The CPU time of an event of RESTART, once it is compiled."""
    prepared = rj.repairable.restart.prepare(model)

    def events_of_block(seed):
        result = rj.repairable.restart(jax.random.key(seed), model, 100_000, prepared=prepared)
        return int(result.n_evals)

    events_of_block(0)
    start = time.process_time()
    events = events_of_block(1) + events_of_block(2)
    return (time.process_time() - start) / events


def seconds_to_one_percent(model):
    seconds, _ = timed(lambda: rj.estimate(KEY, model, method="sampling"))
    return float(seconds)


def speed():
    rows = []
    for n in (8, 12, 16, 20):
        model = three_types(n)
        in_c = scalar.restart(model, 3e7)
        c_per_event = in_c.cpu_seconds / in_c.events
        c_to_one_percent = float(in_c.cpu_seconds * (in_c.relative_error / 0.01) ** 2)
        per_event = seconds_per_event(model)
        with_compiling = seconds_to_one_percent(model)
        compiled = seconds_to_one_percent(model)
        of_events = [1e9 * c_per_event, 1e9 * per_event, per_event / c_per_event]
        rows.append([n, *of_events, c_to_one_percent, compiled, with_compiling])
    header = ["n", "C, ns an event", "rarejax, ns an event", "Ratio", "C to 1%, s"]
    header += ["`sampling` to 1%, s", "The same with compiling, s"]
    publish("repairable-speed", table(header, rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    speed()
    growth_of_cost("repairable-table-1", one_type, (5, 10, 15, 20))
    growth_of_cost("repairable-table-2", three_types, (8, 12, 16, 20))
    importance_functions()
