"""Walking every path from an initiating event to a sequence.

A branch runs its instructions in order, and then forks, goes on at a named branch, or ends in a
sequence. Each path of a fork has its own copy of all that has been met. A sequence's instructions
run on arrival, and if they name another tree, the walk goes on at its start.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from rarejax.event_tree.logic import MOST_PATHS
from rarejax.io import limits
from rarejax.io.open_psa.definitions import Definition
from rarejax.io.open_psa.elements import content, only_child
from rarejax.io.open_psa.event_trees.catalogue import (
    BRANCH,
    COLLECTS,
    FUNCTIONAL_EVENT,
    RULE,
    SEQUENCE,
    TREE,
    Catalogue,
)
from rarejax.io.open_psa.event_trees.instructions import Collected, Interpreter, State
from rarejax.io.open_psa.spelling import SETTINGS
from rarejax.io.open_psa.values import Value
from rarejax.io.place import Place
from rarejax.io.xml import Element

_Pending: TypeAlias = "tuple[Element, _Pending] | None"
"""The elements still to run, as a linked list, whose tail the paths of a fork can share."""

_CURE = "Named branches, links and rules that are used again multiply them."


class _Walker(NamedTuple):
    state: State
    pending: _Pending
    tree: str = ""
    sequence: Definition | None = None
    """The one whose instructions are running."""
    link: Definition | None = None


def _before(elements: list[Element], pending: _Pending = None) -> _Pending:
    for element in reversed(elements):
        pending = (element, pending)
    return pending


class Walk:
    """The walks of one model, which count against one limit.

    Attributes:
        conditions: Each condition of an `if` that depends on the model's numbers, with its place.
        visited: The trees that some path has entered.
    """

    def __init__(self, catalogue: Catalogue, interpreter: Interpreter) -> None:
        self.conditions: dict[Value, Place] = {}
        self.visited: set[Definition] = set()
        self._catalogue = catalogue
        self._interpreter = interpreter
        self._serials = itertools.count()
        self._steps = 0
        self._paths = 0

    def after(self, instructions: list[Element], state: State) -> State:
        """The state after instructions that do not fork, such as those of a phase."""
        walker = _Walker(state, _before(instructions))
        while walker.pending is not None:
            (walker,) = self._step(walker)
        return walker.state

    def paths(self, tree: Definition, state: State) -> Iterator[tuple[Definition, State]]:
        """Each path's sequence and its last state, from the top of the tree down."""
        stack = [self._at_start(tree, state)]
        while stack:
            walker = stack.pop()
            if walker.pending is not None:
                stack += reversed(self._step(walker))
            elif walker.link is not None:
                stack.append(self._at_start(walker.link, walker.state))
            else:
                assert walker.sequence is not None
                self._paths += 1
                limits.check(self._paths, MOST_PATHS, "paths", tree.element.place, _CURE)
                yield walker.sequence, walker.state

    def _at_start(self, tree: Definition, state: State) -> _Walker:
        self.visited.add(tree)
        position = state.position._replace(first_in_tree=len(state.position.forks))
        pending = _before(self._catalogue.body(tree))
        return _Walker(state._replace(position=position), pending, tree.name)

    def _step(self, walker: _Walker) -> list[_Walker]:
        """What follows the next element."""
        assert walker.pending is not None
        element, rest = walker.pending
        state = walker.state
        # A step copies what the path holds, so a long path makes each step count for more.
        self._steps += (
            1 + (len(state.collected) + len(state.settings) + len(state.position.forks)) // 64
        )
        limits.check(
            self._steps, limits.INSTRUCTIONS, "steps along its paths", element.place, _CURE
        )
        walker = walker._replace(pending=rest)

        if element.tag == "fork":
            return [self._along(walker, element, path) for path in content(element)]
        if element.tag in SETTINGS:
            return [walker._replace(state=self._interpreter.after_setting(state, element))]
        if element.tag in COLLECTS:
            return [self._collecting(walker, element)]
        if element.tag == TREE:
            return [self._linking(walker, element)]
        if element.tag in (SEQUENCE, BRANCH, RULE):
            definition = self._catalogue.resolve(element, walker.tree)
            if element.tag == SEQUENCE:
                walker = walker._replace(sequence=definition)
            return [walker._replace(pending=_before(self._catalogue.body(definition), rest))]
        inner = self._chosen(element, state) if element.tag == "if" else content(element)
        return [walker._replace(pending=_before(inner, rest))]

    def _along(self, walker: _Walker, fork: Element, path: Element) -> _Walker:
        position = walker.state.position
        forks = (*position.forks, (fork[FUNCTIONAL_EVENT], path["state"]))
        state = walker.state._replace(position=position._replace(forks=forks))
        return walker._replace(state=state, pending=_before(content(path)))

    def _collecting(self, walker: _Walker, instruction: Element) -> _Walker:
        state = walker.state
        share = None
        if instruction.tag == "collect-expression":
            # A sequence's own factor is the same for all its paths, and does not tell them apart.
            share = next(self._serials) if walker.sequence is None else instruction
        element = only_child(instruction, instruction.tag.removeprefix("collect-"))
        collected = Collected(element, state.settings, state.position, share)
        return walker._replace(state=state._replace(collected=(*state.collected, collected)))

    def _linking(self, walker: _Walker, link: Element) -> _Walker:
        if walker.sequence is None or walker.link is not None:
            raise link.place.error(
                "A link to an <event-tree> belongs in a sequence, and only once."
            )
        return walker._replace(link=self._catalogue.resolve(link))

    def _chosen(self, instruction: Element, state: State) -> list[Element]:
        condition, then, *otherwise = content(instruction)
        value = self._interpreter.measure(condition, state.settings, state.position).value
        if not value.is_constant or value.is_uncertain:
            self.conditions.setdefault(value, instruction.place)
        return [then] if value.number != 0 else otherwise
