"""Boolean equations that may refer to one another, and the static structure that solves them.

Dependencies can form cycles, in which nothing fails unless something outside the cycle does. That
is the least solution, which is reached by starting from false and going round until nothing new
can follow.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from rarejax.dynamic.logic import START, Logic
from rarejax.structure.gates import FALSE, TRUE, Builder, component, negation
from rarejax.structure.structure import Structure


class _Variable(NamedTuple):
    number: int
    is_true: bool = True


class Equations:
    """A *term* is `True`, `False`, a variable, or the name of an equation.

    Attributes:
        variables: What each variable stands for, as its maker described it.
    """

    def __init__(self) -> None:
        self.variables: list[tuple] = []
        self._numbers: dict[Hashable, int] = {}
        self._votes: dict[Hashable, tuple[int, Sequence[Hashable]]] = {}

    def variable(self, meaning: tuple) -> _Variable:
        if meaning not in self._numbers:
            self._numbers[meaning] = len(self.variables)
            self.variables.append(meaning)
        return _Variable(self._numbers[meaning])

    def define(self, name: Hashable, k: int, terms: Sequence[Hashable]) -> Hashable:
        """Say that `name` holds if at least `k` of the terms do. It may have been used already."""
        self._votes[name] = (k, terms)
        return name

    def at_least(self, k: int, terms: Iterable[Hashable]) -> Hashable:
        return self.define(("unnamed", len(self._votes)), k, list(terms))

    def any_of(self, terms: Iterable[Hashable]) -> Hashable:
        return self.at_least(1, terms)

    def all_of(self, terms: Iterable[Hashable]) -> Hashable:
        terms = list(terms)
        return self.at_least(len(terms), terms)

    def one_of(self, meanings: Sequence[tuple]) -> list[Hashable]:
        """Terms of which exactly one holds, with a variable for each of `meanings` and one more.

        Term j holds if variable j is the first that is true, and the last term if none is.
        """
        terms = []
        none_so_far: Hashable = True
        for meaning in meanings:
            variable = self.variable(meaning)
            terms.append(self.all_of([none_so_far, variable]))
            none_so_far = self.all_of([none_so_far, variable._replace(is_true=False)])
        return [*terms, none_so_far]

    def through_dependencies(self, logic: Logic, node: int) -> list[Hashable]:
        """The terms by which dependencies fail a node. They refer to `failed(trigger)`."""
        terms = []
        for j in logic.dependencies_on[node]:
            trigger, _, has_coin, _ = logic.dependencies[j]
            coin = self.variable(("coin", j)) if has_coin else True
            terms.append(self.all_of([True if trigger == START else failed(trigger), coin]))
        return terms

    def _in_order(self, target: Hashable) -> tuple[list[Hashable], int]:
        """The equations that `target` needs, each after its terms, and how many close a cycle."""
        order = []
        is_finished: dict[Hashable, bool] = {}
        closing = set()
        pending = [(target, False)]
        while pending:
            name, is_expanded = pending.pop()
            if is_expanded:
                is_finished[name] = True
                order.append(name)
            elif name in is_finished:
                if not is_finished[name]:
                    closing.add(name)
            elif not isinstance(name, bool | _Variable):
                is_finished[name] = False
                pending.append((name, True))
                pending += [(term, False) for term in reversed(self._votes[name][1])]
        return order, len(closing)

    def structure(self, target: Hashable, *, negated: bool = False) -> Structure:
        """The structure, over the variables by number, that fails when `target` holds."""
        # A structure needs a component, even if it is constant.
        count = max(len(self.variables), 1)
        builder = Builder(count)
        solved: dict[Hashable, int] = {}

        def literal(term: Hashable) -> int:
            if isinstance(term, bool):
                return TRUE if term else FALSE
            if isinstance(term, _Variable):
                own = component(term.number)
                return own if term.is_true else negation(own)
            return solved.get(term, FALSE)

        # Each pass that changes anything makes one more of the closing equations true.
        order, closing = self._in_order(target)
        for _ in range(closing + 1):
            for name in order:
                k, terms = self._votes[name]
                solved[name] = builder.at_least(k, map(literal, terms))
        top = literal(target)
        return Structure(range(count), builder.finish([negation(top) if negated else top]))


def failed(node: int) -> Hashable:
    """The name of the equation for a node's having failed."""
    return "failed", node
