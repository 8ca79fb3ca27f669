"""Reference problems with exact answers, for tests and benchmarks. README.md gives their origin.

The numbers are in this folder. The public Open-PSA files are under another licence, so they are
optional: `RAREJAX_OPEN_PSA` names the folder that holds them.
"""

import json
import math
import os
import zlib
from pathlib import Path
from typing import NamedTuple

import networkx
import scipy.stats

import rarejax as rj

_HERE = Path(__file__).resolve().parent
_BESIDE_THE_CHECKOUT = _HERE.parents[2] / "shared" / "reference" / "open-psa"
OPEN_PSA = Path(os.environ.get("RAREJAX_OPEN_PSA", _BESIDE_THE_CHECKOUT))
_GALILEO_BESIDE = _BESIDE_THE_CHECKOUT.with_name("dynamic-trees")
DYNAMIC_TREES = Path(os.environ.get("RAREJAX_DYNAMIC_TREES", _GALILEO_BESIDE))
EVENT_TREES = OPEN_PSA.parent / "event-trees"


def rows(name):
    """The problems in one file."""
    return json.loads((_HERE / f"{name}.json").read_text())


def open_psa_rows(name):
    """Those that need the public files, or none without them, which skips a parametrised test."""
    return rows(name) if OPEN_PSA.exists() else []


def row_id(row):
    return row["name"] if isinstance(row, dict) else None


def law(spec):
    if spec["dist"] == "constant":
        return rj.dist.Constant(spec["params"]["value"])
    return rj.dist.from_scipy(getattr(scipy.stats, spec["dist"])(**spec["params"]))


def aralia(name, rare=False):
    """An industrial tree, with its own probabilities or those of `exact_rare`."""
    model = rj.read(OPEN_PSA / "aralia" / f"{name}.xml")
    powers = [-6 + 3 * zlib.crc32(event.encode()) / 2**32 for event in model.structure.names]
    return rj.System(model.structure, [10**power for power in powers]) if rare else model


def network(row):
    return rj.Structure.from_graph(
        getattr(networkx, row["networkx"])(*row["args"]), row["terminals"]
    )


class DynamicAnswer(NamedTuple):
    """A trusted value of a dynamic tree, which lies between `low` and `high` but for its error."""

    measure: str
    time: float | None
    low: float
    high: float
    std_error: float = 0.0
    is_rare: bool = False


def dynamic_rows():
    """The public Galileo files with their answers, or none without them."""
    path = DYNAMIC_TREES / "dft.json"
    return json.loads(path.read_text())["models"] if path.exists() else []


def dynamic_answers(row):
    for kind, given in row["unreliability"].items():
        low, high = given["oracle"] if given["value"] is None else [given["value"]] * 2
        error = given.get("standard_error", 0.0)
        yield DynamicAnswer("unreliability", given["time"], low, high, error, kind == "rare")
    for measure in ("mttf", "unavailability"):
        value = row.get(measure, {}).get("value")
        if value is not None:
            value = math.inf if value == "infinite" else value
            yield DynamicAnswer(measure, None, value, value)
