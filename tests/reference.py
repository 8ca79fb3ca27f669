"""The reference problems, for tests and benchmarks. They are optional and live beside the checkout."""

import json
import zlib
from pathlib import Path

import networkx
import scipy.stats

import rarejax as rj

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "reference"


def rows(name):
    """The problems in one file, or none where the folder is absent, which skips a parametrised test."""
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else []


def row_id(row):
    return row["name"] if isinstance(row, dict) else None


def law(spec):
    if spec["dist"] == "constant":
        return rj.dist.Constant(spec["params"]["value"])
    return rj.dist.from_scipy(getattr(scipy.stats, spec["dist"])(**spec["params"]))


def aralia(name, rare=False):
    """An industrial tree, with its own probabilities or those of `exact_rare`."""
    model = rj.read(FOLDER / "open-psa" / "aralia" / f"{name}.xml")
    powers = [-6 + 3 * zlib.crc32(event.encode()) / 2**32 for event in model.structure.names]
    return rj.System(model.structure, [10**power for power in powers]) if rare else model


def network(row):
    return rj.Structure.from_graph(getattr(networkx, row["networkx"])(*row["args"]), row["terminals"])
