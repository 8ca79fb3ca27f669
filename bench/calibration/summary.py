"""Judging the cells, and the tables in docs/."""

import math
from collections import defaultdict

import numpy as np

from bench.common import table


def faults(name, cell):
    """Which promises the cell breaks."""
    found = []
    if "failed" in cell:
        return [cell["failed"]]
    if name.split("/")[2] in ("auto", "sampling") and cell["ok"] < 0.95 * cell["runs"]:
        found.append("seldom ok")
    if cell["ok"] and not cell["approximate"]:
        if cell["coverage"] < 0.92 - 2 * math.sqrt(0.92 * 0.08 / cell["ok"]):
            found.append("coverage")
        if abs(cell["z"]) > 4:
            found.append("bias")
    return found


def line(name, cell):
    if "failed" in cell:
        return name, "", "", "", "", "", cell["failed"]
    figures = (
        [f"{cell['coverage']:.1%}", f"{cell['z']:+.1f}", f"{cell['error']:.2g}"]
        if cell["ok"]
        else [""] * 3
    )
    remarks = [*faults(name, cell), *cell["statuses"], *["approximate"] * cell["approximate"]]
    return name, cell["runs"], f"{cell['ok'] / cell['runs']:.0%}", *figures, ", ".join(remarks)


def by_method(cells):
    groups = defaultdict(dict)
    for name, cell in cells.items():
        _, _, method, *_ = name.split("/")
        if "failed" not in cell and cell["methods"] != ["exact"]:
            groups[method][name] = cell
    rows = []
    for method, group in groups.items():
        judged = [cell for cell in group.values() if cell["ok"]]
        runs, ok = (sum(cell[field] for cell in group.values()) for field in ("runs", "ok"))
        figures = [""] * 3
        if judged:
            pooled = np.average(
                [cell["coverage"] for cell in judged], weights=[cell["ok"] for cell in judged]
            )
            least = min((cell["coverage"] for cell in judged if cell["ok"] >= 30), default=math.nan)
            figures = [
                f"{pooled:.1%}",
                f"{least:.1%}",
                f"{max(abs(cell['z']) for cell in judged):.1f}",
            ]
        note = " (approximate)" * any(cell["approximate"] for cell in group.values())
        rarest = min((cell["exact"] for cell in judged), default=math.nan)
        rows.append(
            (f"`{method}`{note}", len(group), f"{rarest:.0e}", f"{ok / runs:.0%}", *figures)
        )
    return rows


def _rows_in(text):
    """The rows of the tables in a report, by their first cells, without the headers."""
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return {row[0]: row for row in rows if row[0] not in ("method", "cell", "---")}


def report(cells, earlier=""):
    """The tables of these cells, with an `earlier` report's rows for any other methods."""
    measured = {name.split("/")[2] for name in cells}
    kept = _rows_in(earlier)
    methods = {
        name: row
        for name, row in kept.items()
        if "/" not in name and name.split("`")[1] not in measured
    }
    methods = {row[0]: row for row in by_method(cells)} | methods
    exceptions = [
        row for name, row in kept.items() if "/" in name and name.split("/")[2] not in measured
    ]
    exceptions += [
        line(name, cell)
        for name, cell in cells.items()
        if faults(name, cell) or cell["ok"] < 0.9 * cell["runs"]
    ]

    header = (
        "method",
        "cells",
        "least answer",
        "ok",
        "coverage",
        "least in a cell",
        "most bias (errors)",
    )
    text = table(header, methods.values())
    if not exceptions:
        return f"{text}\n\nNo cell misses a target."
    header = "cell", "runs", "ok", "coverage", "bias (errors)", "relative error", "remarks"
    title = "These miss a target, or are `ok` in under 90% of runs:"
    return f"{text}\n\n{title}\n\n{table(header, exceptions)}"
