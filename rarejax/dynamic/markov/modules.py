"""Splitting a tree into dynamic modules that share nothing, and the static logic above them.

A module holds everything that one of its dynamic gates or rules depends on. It may have several
*outputs*, as when the gates that share a spare feed different static gates. Its chain then gives
their joint law, and the static logic reads that through variables of its own.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Bool
from rarejax.dynamic.equations import Equations, failed
from rarejax.dynamic.logic import (
    PRIORITY_AND,
    PRIORITY_OR,
    SPARE,
    START,
    Logic,
    closure,
    connected_parts,
)

# What is asked of the top: whether it has ever failed, or whether it is failed at one time or in
# the long run.
FIRST_FAILURE = "first failure"
INSTANT = "instant"
LONG_RUN = "long run"


class Shape(NamedTuple):
    """All that a module's chain depends on. Modules that are alike have equal shapes.

    Attributes:
        logic: The module alone, with its nodes numbered afresh and with no names.
        outputs: The nodes that the static logic reads.
        fatal: Further outputs, any of which fails the top. The chain ends there.
        has_entry: Whether state 0 stands before the start, and leads to each way of starting.
    """

    logic: Logic
    outputs: tuple[int, ...]
    fatal: tuple[int, ...]
    has_entry: bool


class Module(NamedTuple):
    """A shape, and the numbers that its nodes, dependencies and inspections have in the tree."""

    shape: Shape
    nodes: tuple[int, ...]
    dependencies: tuple[int, ...]
    inspections: tuple[int, ...]

    @property
    def events(self) -> tuple[int, ...]:
        return self.nodes[: len(self.shape.logic.events)]


class Split(NamedTuple):
    """The modules, and the nodes outside them that matter to the top."""

    modules: tuple[Module, ...]
    static: tuple[int, ...]

    @property
    def is_one_chain(self) -> bool:
        return not self.static


def split(logic: Logic, question: str, *, whole: bool = False) -> Split:
    """With `whole`, everything that matters is one module."""
    ties = _ties(logic)
    needed = closure([logic.top], ties.__getitem__)
    # One coin decides all the dependents of a dependency, so they stay together.
    for each in logic.dependencies:
        together = [node for node in each.dependents if node in needed and each.has_coin]
        for node in together:
            ties[node] += together

    seeds = needed if whole else needed & _needing_a_chain(logic, question)
    dynamic = closure(seeds, ties.__getitem__)
    parts = connected_parts(sorted(dynamic), ((a, b) for a in dynamic for b in ties[a]))

    # A static gate over one module alone joins it, which leaves fewer outputs.
    part_of = {node: number for number, part in enumerate(parts) for node in part}
    for node in sorted(needed - dynamic):
        owners = {part_of.get(each) for each in logic.inputs(node)}
        if len(owners) == 1 and None not in owners and not logic.dependencies_on[node]:
            part_of[node] = part_of[logic.inputs(node)[0]]
            parts[part_of[node]].add(node)

    static = sorted(needed - part_of.keys())
    read = {logic.top, *(each for node in static for each in logic.causes(node))}
    fatal = logic.alternatives(logic.top) if question == FIRST_FAILURE else set()
    modules = [
        _module(logic, part, (part & read) - fatal, part & read & fatal, question) for part in parts
    ]
    return Split(tuple(modules), tuple(static))


def _ties(logic: Logic) -> list[list[int]]:
    """For each node, the others that must be followed if it is."""
    ties = [logic.causes(node) for node in logic.nodes]
    for events in logic.maintained_together:
        for event in events:
            ties[event] += events
    for restriction in logic.restrictions:
        for node in closure(restriction.inputs, logic.inputs_and_rivals):
            ties[node] += restriction.inputs
    return ties


def _needing_a_chain(logic: Logic, question: str) -> set[int]:
    """The nodes whose state does not follow from a formula, or from the states of their inputs."""
    found = set(logic.gates_of_kind(PRIORITY_AND, PRIORITY_OR, SPARE))
    found.update(node for each in logic.restrictions for node in each.inputs)
    found.update(event for events in logic.maintained_together for event in events)
    found.update(event for event in range(len(logic.events)) if logic.wakers[event])
    if question == LONG_RUN:
        # Events with no randomness at all would keep in step, and so are not independent.
        return found | {
            event
            for event in logic.renewed
            if logic.dependencies_on[event]
            or logic.events[event].life == logic.events[event].repair == "Constant"
        }
    found.update(event for event, kind in enumerate(logic.events) if kind.phases > 1)
    if question == INSTANT:
        return found | logic.renewed
    # Outages must overlap to fail an AND or a vote, but the first one fails an OR.
    gates = (node for node in logic.restorable if not logic.is_event(node))
    return found | {gate for gate in gates if not logic.is_or(gate)}


def _module(
    logic: Logic, part: set[int], outputs: set[int], fatal: set[int], question: str
) -> Module:
    nodes = sorted(part)
    new = {node: number for number, node in enumerate(nodes)} | {START: START}

    def within(some: Sequence[int]) -> tuple[int, ...]:
        return tuple(new[node] for node in some if node in part)

    dependencies = {j: each for j, each in enumerate(logic.dependencies) if within(each.dependents)}
    inspections = {j: each for j, each in enumerate(logic.inspections) if within(each.events)}
    alone = Logic(
        events=tuple(logic.events[i]._replace(name=None) for i in nodes if logic.is_event(i)),
        gates=tuple(
            logic.gate(node)._replace(inputs=within(logic.inputs(node)), name=None)
            for node in nodes
            if not logic.is_event(node)
        ),
        top=len(nodes) - 1,
        dependencies=tuple(
            each._replace(trigger=new[each.trigger], dependents=within(each.dependents), name=None)
            for each in dependencies.values()
        ),
        restrictions=tuple(
            each._replace(inputs=within(each.inputs))
            for each in logic.restrictions
            if within(each.inputs)
        ),
        crews=tuple(
            each._replace(events=within(each.events)) for each in logic.crews if within(each.events)
        ),
        inspections=tuple(
            each._replace(events=within(each.events), name=None) for each in inspections.values()
        ),
        wakers=tuple(within(logic.wakers[node]) for node in nodes),
    )
    shape = Shape(alone, within(sorted(outputs)), within(sorted(fatal)), question != LONG_RUN)
    return Module(shape, tuple(nodes), tuple(dependencies), tuple(inspections))


def static_logic(
    logic: Logic, parts: Split, patterns: Sequence[Bool[np.ndarray, "patterns outputs"]]
) -> Equations:
    """The equations of the static nodes, given the patterns that each module's outputs can take.

    The *outcomes* of a module are that it has ended fatally, and then each of its patterns. The
    variables are `("event", i)`, `("coin", j)` and `("outcome", module, number)`.
    """
    equations = Equations()
    for number, (module, own_patterns) in enumerate(zip(parts.modules, patterns, strict=True)):
        meanings = [("outcome", number, each) for each in range(len(own_patterns))]
        is_fatal, *has_pattern = equations.one_of(meanings)
        for output in module.shape.fatal:
            equations.define(failed(module.nodes[output]), 1, [is_fatal])
        for output, is_failed in zip(module.shape.outputs, own_patterns.T, strict=True):
            terms = [has_pattern[each] for each in np.flatnonzero(is_failed)]
            equations.define(failed(module.nodes[output]), 1, terms)

    for node in parts.static:
        by_itself: Hashable
        if logic.is_event(node):
            by_itself = logic.events[node].life is not None and equations.variable(("event", node))
        else:
            by_itself = equations.at_least(logic.gate(node).k, map(failed, logic.inputs(node)))
        equations.define(failed(node), 1, [by_itself, *equations.through_dependencies(logic, node)])
    return equations
