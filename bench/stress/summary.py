"""The table of a set of trials."""

import itertools

import numpy as np

from bench.common import table

# A run that is this much more precise than was asked for drew a sample that is all but constant.
# Its interval is the allowance for what it has not seen, so it covers nearly always.
CONSTANT_BELOW = 0.1

HEADER = "Problems", "`ok`", "Not constant", "Of those, cover", "RMS z", "Worst z", "Median time"


def is_constant(trial):
    return abs(trial["value"] - 1) < CONSTANT_BELOW * trial["error"] and trial["error"] < 1e-3


def row(name, trials):
    good = [trial for trial in trials if trial["status"] == "ok"]
    varying = [trial for trial in good if not is_constant(trial)]
    cells = [name, f"{len(trials):,}", f"{len(good) / len(trials):.1%}", f"{len(varying):,}"]
    if varying:
        z = np.array([trial["z"] for trial in varying])
        coverage = np.mean([trial["covers"] for trial in varying])
        cells += [f"{coverage:.1%}", f"{np.sqrt(np.mean(z**2)):.2f}", f"{max(z, key=abs):+.1f}"]
    else:
        cells += ["", "", ""]
    return [*cells, f"{np.median([trial['seconds'] for trial in trials]):.2f} s"]


def by(field, trials):
    """A row for each value of `field`, and one for all the trials."""
    ordered = sorted(trials, key=lambda trial: trial[field])
    groups = itertools.groupby(ordered, key=lambda trial: trial[field])
    rows = [row(f"`{name}`", list(group)) for name, group in groups]
    return table((field.capitalize(), *HEADER), [*rows, row("All", trials)])


def line(trial):
    text = f"{trial['family']} {trial['seed']} {trial['kind']} {trial['exact']:.2e}"
    text += f" {trial['method']} {trial['status']} {trial['seconds']:.1f} s"
    if "z" in trial:
        text += f" ratio {trial['value']:.4f} ± {trial['error']:.2g} z {trial['z']:+.1f}"
    return text
