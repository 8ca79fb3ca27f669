"""Reference problems with exact answers, for tests and benchmarks. README.md gives their origin.

The numbers are in this folder. The public Open-PSA files are under another licence, so they are
optional: `RAREJAX_OPEN_PSA` names the folder that holds them.
"""

import json
import os
import zlib
from pathlib import Path

import networkx
import scipy.stats

import rarejax as rj

_HERE = Path(__file__).resolve().parent
_BESIDE_THE_CHECKOUT = _HERE.parents[2] / "shared" / "reference" / "open-psa"
OPEN_PSA = Path(os.environ.get("RAREJAX_OPEN_PSA", _BESIDE_THE_CHECKOUT))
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
