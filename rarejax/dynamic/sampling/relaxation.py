"""A static tree that fails whenever the dynamic one does, and seldom otherwise.

It says which sets of events could fail the top in some order:

- A priority AND is an AND, and a priority OR is its first input.
- A dependent fails by itself or with its trigger. A node in a sequence needs the one before it.
- A spare gate fails if each input has failed or has gone to another gate.

Two gates cannot both take a spare from each other. So each shared spare has an *owner*, which is
drawn at random, and which gets the spare if it comes to need it. A mutual exclusion likewise has an
owner, which is the only input that can fail.
"""

from collections.abc import Hashable

import equinox as eqx
import numpy as np

from rarejax.core.cache import Cache
from rarejax.core.types import AnyArray, Float, Int
from rarejax.dynamic.equations import Equations, failed
from rarejax.dynamic.logic import PRIORITY_AND, PRIORITY_OR, SEQUENCE, SPARE, Logic
from rarejax.structure.diagram import Walk
from rarejax.structure.structure import Structure, analysis_of


class Guide(eqx.Module):
    """The decision diagram of the relaxation. It is what `importance_sampling.prepare` returns.

    Attributes:
        walk: The diagram, with no modules, so that states can be drawn from it.
        variables: Where each of its variables is among the events, the coins and the owners.
        candidates: For each variable that draws an owner, among how many it is still to choose.
        logic: The logic for which this was made.
    """

    walk: Walk
    variables: Int[AnyArray, " variables"]
    candidates: Int[AnyArray, "owners 1"]
    logic: Logic = eqx.field(static=True)

    @property
    def owners(self) -> Float[AnyArray, "owners 1"]:
        """The probability of each of those variables."""
        return 1 / self.candidates


def _draw_owner(equations: Equations, of: Hashable, candidates: int) -> list[Hashable]:
    """A term for each candidate. Each variable knows among how many its own is still to choose."""
    return equations.one_of([("owner", of, left) for left in range(candidates, 1, -1)])


def _is_lost(gate: int, position: int) -> Hashable:
    """The name of the equation for a spare gate's being unable to use one input."""
    return "lost", gate, position


def _define_spares(logic: Logic, equations: Equations) -> None:
    for node, gates in enumerate(logic.users):
        if not gates:
            continue
        positions = [logic.inputs(gate).index(node) for gate in gates]
        owners = _draw_owner(equations, ("spare", node), len(gates))
        takes = [
            equations.all_of([owns, *(_is_lost(gate, before) for before in range(position))])
            for gate, position, owns in zip(gates, positions, owners, strict=True)
        ]
        for own, (gate, position) in enumerate(zip(gates, positions, strict=True)):
            others = takes[:own] + takes[own + 1 :]
            equations.define(_is_lost(gate, position), 1, [failed(node), *others])


def _permissions(logic: Logic, equations: Equations) -> list[list[Hashable]]:
    """For each node, what the restrictions require before it can fail."""
    required: list[list[Hashable]] = [[] for _ in logic.nodes]
    for number, (kind, inputs) in enumerate(logic.restrictions):
        if kind == SEQUENCE:
            terms = [True, *map(failed, inputs[:-1])]
        else:
            terms = _draw_owner(equations, ("exclusion", number), len(inputs))
        for node, term in zip(inputs, terms, strict=True):
            # What a node's own failure brings about is no condition on it.
            if kind != SEQUENCE or not _is_under_predecessor(logic, inputs, node):
                required[node].append(term)
    return required


def _is_under_predecessor(logic: Logic, sequence: tuple[int, ...], node: int) -> bool:
    return node in logic.below(sequence[: sequence.index(node)])


def relaxation(logic: Logic) -> tuple[Structure, list[tuple]]:
    """The static structure, and what each of its components stands for."""
    equations = Equations()
    _define_spares(logic, equations)
    required = _permissions(logic, equations)
    for node in logic.nodes:
        by_itself: Hashable
        if logic.is_event(node):
            by_itself = logic.events[node].life is not None and equations.variable(("event", node))
        else:
            kind, inputs, k, _ = logic.gate(node)
            if kind == SPARE:
                by_itself = equations.all_of(_is_lost(node, each) for each in range(len(inputs)))
            elif kind == PRIORITY_OR:
                by_itself = failed(inputs[0])
            else:
                k = len(inputs) if kind == PRIORITY_AND else k
                by_itself = equations.at_least(k, map(failed, inputs))
        somehow = equations.any_of([by_itself, *equations.through_dependencies(logic, node)])
        equations.define(failed(node), 1 + len(required[node]), [somehow, *required[node]])
    return equations.structure(failed(logic.top)), equations.variables


_GUIDES: Cache[Guide] = Cache(8)


def guide_of(logic: Logic, max_nodes: int) -> Guide:
    def build() -> Guide:
        structure, meanings = relaxation(logic)
        owners = [each for each in meanings if each[0] == "owner"]
        rows: list[Hashable] = [("event", event) for event in range(len(logic.events))]
        rows += [("coin", j) for j in range(len(logic.dependencies))]
        place = {meaning: row for row, meaning in enumerate([*rows, *owners])}
        return Guide(
            walk=analysis_of(structure).diagram(max_nodes, split=False).walk,
            variables=np.array([place[each] for each in meanings] or [0], np.int32),
            candidates=np.array([left for _, _, left in owners], np.int32).reshape(-1, 1),
            logic=logic,
        )

    return _GUIDES.get((logic, max_nodes), build)
