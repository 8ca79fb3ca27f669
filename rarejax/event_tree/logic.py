"""What an event tree comes to once every path has been walked, without its numbers.

A path collects formulas over the basic events, and factors. A sequence is then a sum of *terms*,

    value = Σ (the phase's fraction of the time) (the product of the factors) P(formula).

Paths that end in one sequence are alternatives, so the term of several is the union of their
formulas. But if they have been given different factors, they are different shares of the
initiator, and each is a term of its own.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rarejax.structure.gates import TRUE, Builder, Gates
from rarejax.structure.structure import Structure, analysis_of

MOST_PATHS = 100_000
"""Branches that are used again can multiply the paths without end. Public models have hundreds."""

Name = tuple[str, str]
"""An initiator, and one of its sequences."""
Forks = tuple[tuple[str, str], ...]
"""Functional events with their states, in the order met."""


class Path(NamedTuple):
    """One way through the trees, in one phase."""

    name: Name
    phase: int
    forks: Forks
    formula: int
    """The literal of all that it has collected."""
    factors: tuple[int, ...]
    share: Hashable
    """It is the same for paths that are alternatives within one share of the initiator."""


class Term(NamedTuple):
    """The positions of its parts, each among those of its kind."""

    sequence: int
    phase: int
    formula: int
    factors: tuple[int, ...]


class Initiator(NamedTuple):
    name: str
    formulas: tuple[int, ...] = ()
    """If it is itself an event of the fault trees, its formula in each phase."""


class Decision(NamedTuple):
    """A condition that chose among instructions, and must stay as it was."""

    factor: int
    held: bool


@dataclass(frozen=True, repr=False)
class Logic:
    """It is static under `jit`. Checkpoints know it by its name and the order of its fields.

    Attributes:
        structure: The basic events, and a circuit with an output for each distinct formula.
        routes: Each path's sequence and forks, for a drawing.
        groups: The sequences of each named group.
    """

    structure: Structure
    initiators: tuple[Initiator, ...]
    sequences: tuple[Name, ...]
    terms: tuple[Term, ...]
    routes: tuple[tuple[int, Forks], ...]
    groups: tuple[tuple[str, tuple[int, ...]], ...] = ()
    decisions: tuple[Decision, ...] = ()

    @classmethod
    def of(
        cls,
        builder: Builder,
        names: Sequence[Hashable],
        paths: Iterable[Path],
        sequences: Sequence[Name],
        initiating: Mapping[str, Sequence[int]],
    ) -> "Logic":
        """The logic of some paths, whose formulas are literals of `builder`.

        Args:
            names: Those of the builder's first components. It must not use any others.
            sequences: Those that the paths end in, in the order wanted.
            initiating: For an initiator that is an event, its literal in each phase.
        """
        places = {name: place for place, name in enumerate(sequences)}
        alternatives: dict[tuple[int, int, tuple[int, ...], Hashable], list[int]] = {}
        routes: dict[tuple[int, Forks], None] = {}
        for path in paths:
            key = (places[path.name], path.phase, path.factors, path.share)
            alternatives.setdefault(key, []).append(path.formula)
            routes[places[path.name], path.forks] = None

        outputs: dict[int, int] = {}

        def formula(literal: int) -> int:
            return outputs.setdefault(literal, len(outputs))

        terms = tuple(
            Term(sequence, phase, formula(builder.any_of(literals)), factors)
            for (sequence, phase, factors, _), literals in alternatives.items()
        )
        initiators = tuple(
            Initiator(name, tuple(map(formula, initiating.get(name, ()))))
            for name in dict.fromkeys(initiator for initiator, _ in sequences)
        )
        structure = Structure(names, builder.finish(outputs, len(names)))
        return cls(structure, initiators, tuple(sequences), terms, tuple(routes))

    @property
    def formulas(self) -> int:
        """How many there are."""
        return len(analysis_of(self.structure).gates.outputs)

    @cached_property
    def _hash(self) -> int:
        # JAX hashes a static field at every call, and there may be thousands of terms.
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    def __hash__(self) -> int:
        return self._hash


def structure_of_formula(structure: Structure, formula: int) -> Structure:
    """The structure whose top is one of the formulas. It is kept, and so is its diagram."""
    analysis = analysis_of(structure)

    def extract() -> Structure:
        return Structure(
            structure.names, analysis.gates.with_outputs([analysis.gates.outputs[formula]])
        )

    return analysis.memoized(("formula", formula), np.zeros(0), extract)


def names_only(names: Sequence[Hashable]) -> Structure:
    """A structure with no logic, by which numbers other than basic events can be `Components`."""
    return Structure(names, Gates(len(names), (), (TRUE,)))


def unique(name: str, taken: Mapping[str, object]) -> str:
    """`name`, or else the first of `name#2`, `name#3` and so on that is free."""
    count = 1
    free = name
    while free in taken:
        count += 1
        free = f"{name}#{count}"
    return free
