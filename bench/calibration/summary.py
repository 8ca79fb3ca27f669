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
        family, _, method, *_ = name.split("/")
        if "failed" not in cell and cell["methods"] != ["exact"]:
            groups[family, method][name] = cell
    rows = []
    for (family, method), group in groups.items():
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
            (family, f"`{method}`{note}", len(group), f"{rarest:.0e}", f"{ok / runs:.0%}", *figures)
        )
    header = (
        "family",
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
    done = [cell for cell in cells.values() if "failed" not in cell]
    return (
        f"{len(cells)} cells ({sum(cell['generated'] for cell in done)} on generated problems, "
        f"{sum(name.endswith('float32') for name in cells)} in float32). Cells that miss a target:"
        f" {broken}."
    )


def exceptions(cells):
    rows = [
        line(n, cell)
        for n, cell in cells.items()
        if faults(n, cell) or cell["ok"] < 0.9 * cell["runs"]
    ]
    header = "cell", "runs", "ok", "coverage", "bias (errors)", "relative error", "remarks"
    return table(header, rows) if rows else "There are none."
