"""The table of a set of trials."""

import itertools

import numpy as np

from bench.common import table

HEADER = "Problems", "`ok`", "Not constant", "Of those, cover", "RMS z", "Worst z", "Median time"


def row(name, trials):
    good = [trial for trial in trials if trial["status"] == "ok"]
    varying = [trial for trial in good if not trial["is_constant"]]
    cells = [name, f"{len(trials):,}", f"{len(good) / len(trials):.1%}", f"{len(varying):,}"]
    if varying:
        z = np.array([trial["z"] for trial in varying])
        coverage = np.mean([trial["covers"] for trial in varying])
        cells += [f"{coverage:.1%}", f"{np.sqrt(np.mean(z**2)):.2f}"]
    else:
        cells += ["", ""]
    cells.append(f"{max((trial['z'] for trial in good), key=abs, default=0):+.1f}")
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
