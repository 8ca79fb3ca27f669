"""What the samplers derive from a structure on the host: a small diagram, cut sets and a depth."""

import functools
import itertools

import numpy as np

from rarejax.repairable.model import Repairable
from rarejax.structure import cut_sets
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.diagram import CompiledDiagram, Diagram
from rarejax.structure.dominant_cut_sets import costs_of
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, analysis_of

BUDGET = 500_000
_SMALL = 400
_LARGEST = 20_000
_LOSS = 0.003


def likeliest(structure: Structure, q: np.ndarray, most: int) -> list[tuple[int, ...]]:
    """Cut sets by position, from a quick search if the diagram is too large."""
    try:
        return list(
            itertools.islice(
                cut_sets.best_first(analysis_of(structure).minimal_sets(BUDGET), -np.log(q)), most
            )
        )
    except DiagramTooLarge:
        cubes = analysis_of(structure).dominant_cut_sets(costs_of(q, 1 - q), most)
        return [tuple(a >> 1 for a in cube if not a & 1) for cube in cubes]


def _of_sets(structure: Structure, sets: list[tuple[int, ...]]) -> Diagram:
    members = np.fromiter(itertools.chain.from_iterable(sets), np.int32)
    starts = np.cumsum([0, *map(len, sets)], dtype=np.int64)
    return analysis_of(
        Structure(structure.names, SetList(len(structure.names), members, starts, False))
    ).diagram(BUDGET)


def guiding_diagram(structure: Structure, q: np.ndarray | None) -> CompiledDiagram:
    """The structure's diagram, or a smaller one of the cut sets that hold nearly all the
    probability.
    """
    whole = (
        analysis_of(structure).diagram(BUDGET)
        if analysis_of(structure).diagram_fits(BUDGET)
        else None
    )
    if whole is not None and len(whole) <= (_LARGEST if q is None else _SMALL):
        return whole.compiled
    chances = np.full(len(structure.names), 1e-3) if q is None else np.maximum(q, 1e-300)

    def shrink() -> CompiledDiagram:
        sets = likeliest(structure, chances, 8192)
        best = None
        truth = None if whole is None else whole.compiled.on_host(chances, 1 - chances)
        for most in (32, 128, 512, 2048, 8192):
            try:
                part = _of_sets(structure, sets[:most])
            except DiagramTooLarge:
                if best is None:
                    raise
                break
            if best is not None and len(part) > min(
                _LARGEST, np.inf if whole is None else len(whole)
            ):
                break
            best = part
            if (
                truth is not None
                and best.compiled.on_host(chances, 1 - chances) > (1 - _LOSS) * truth
            ):
                return best.compiled
        assert best is not None
        return (whole if whole is not None and len(whole) <= _LARGEST else best).compiled

    return analysis_of(structure).memoized("guide", chances, shrink)


@functools.lru_cache(maxsize=64)
def _smallest(structure: Structure) -> list[tuple[int, ...]]:
    return likeliest(structure, np.full(len(structure.names), 1e-3), 1024)


def cut_matrix(model: Repairable) -> tuple[np.ndarray, np.ndarray]:
    """Which types are in each of the smallest cut sets, and how many failed units complete it."""
    if model.structure is None:
        return np.eye(len(model.counts)), model._fatal.astype(float)
    sets = _smallest(model.structure) or [tuple(range(len(model.counts)))]
    matrix = np.zeros((len(sets), len(model.counts)))
    for row, members in zip(matrix, sets, strict=True):
        row[list(members)] = 1
    return matrix, matrix.sum(1)


def depth(model: Repairable) -> int:
    """A generous count of the failures that it takes to fail the system."""
    return int(cut_matrix(model)[1].max())
