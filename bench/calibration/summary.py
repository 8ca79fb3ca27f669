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
    header = (
        "method",
        "cells",
        "least answer",
        "ok",
        "coverage",
        "least in a cell",
        "most bias (errors)",
    )
    return table(header, rows)


def overview(cells):
    broken = sum(bool(faults(name, cell)) for name, cell in cells.items())
    return f"Cells that miss a target: {broken}."


def exceptions(cells):
    rows = [
        line(n, cell)
        for n, cell in cells.items()
        if faults(n, cell) or cell["ok"] < 0.9 * cell["runs"]
    ]
    header = "cell", "runs", "ok", "coverage", "bias (errors)", "relative error", "remarks"
    if not rows:
        return ""
    return f"These miss a target, or are `ok` in under 90% of runs:\n\n{table(header, rows)}"


def report(cells):
    return "\n\n".join(filter(None, [overview(cells), by_method(cells), exceptions(cells)]))
