"""Event trees written in Python, and the walk along their paths."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from rarejax.core.errors import ModelError, unknown
from rarejax.core.validation import as_float
from rarejax.event_tree.logic import MOST_PATHS, Forks, Logic, Path, unique
from rarejax.structure.combinators import any_of, not_
from rarejax.structure.gates import FALSE, TRUE, Builder, component
from rarejax.structure.structure import Structure, analysis_of

Branch: TypeAlias = "str | _Fork | _Given"
"""A sequence's name, or what `fork`, `split` or `given` returns."""
HouseValues = frozenset[Hashable]
"""The house events that are true."""


@dataclass(frozen=True, eq=False)
class _Way:
    state: str
    collected: Any
    """A `Structure`, a factor, or `None`."""
    then: Branch


@dataclass(frozen=True, eq=False)
class _Fork:
    name: str
    ways: tuple[_Way, ...]


@dataclass(frozen=True, eq=False)
class _Given:
    settings: Mapping[Hashable, bool]
    then: Branch


def fork(
    name: str, fails: Structure | str | None = None, *, success: Branch, failure: Branch
) -> Branch:
    """Fork on whether a safety function works.

    The success branch is the true negation of `fails`, so events that functions share are counted
    rightly. To link trees or to share a branch, use one result in several places.

    Args:
        name: The functional event.
        fails: The fault tree of its failure, or the name of a basic event. By default it is the
            basic event called `name`.
        success: What follows if it works: the name of a sequence, or another branch.
        failure: What follows if it fails.

    Returns:
        A branch, for `rarejax.EventTree` or for another fork.

    Examples:
        >>> import rarejax as rj
        >>> from rarejax.event_tree import fork
        >>> spray = fork("spray", rj.parallel("pump 1", "pump 2"), success="out", failure="fire")
        >>> rj.EventTree({"leak": spray}, 0.01).sequences
        (('leak', 'out'), ('leak', 'fire'))
    """
    fails = name if fails is None else fails
    if not isinstance(fails, Structure | str):
        raise ModelError(
            f"The fork {name!r} needs a Structure or a basic event's name, not {fails!r}. For a"
            f" plain probability, leave it out here and give components={{{name!r}: ...}}."
        )
    return split(name, {"success": (not_(fails), success), "failure": (fails, failure)})


def split(name: str, paths: Mapping[str, tuple[Any, Branch]]) -> Branch:
    """Fork into any number of paths. Nothing makes them exclusive or complete.

    Args:
        name: The functional event.
        paths: For each of its states, what the path collects and the branch that follows. It may
            collect a `Structure` or a basic event's name, which must then hold, a number that
            multiplies the sequence, or `None` for a bypass.

    Returns:
        A branch, for `rarejax.EventTree` or for another fork.

    Examples:
        >>> import rarejax as rj
        >>> from rarejax.event_tree import split
        >>> wind = split("wind", {"to town": (0.3, "exposure"), "to sea": (0.7, "dispersal")})
        >>> print(rj.event_tree.exact(rj.EventTree({"release": wind})).value)
        [0.3 0.7]
    """
    if not isinstance(paths, Mapping) or not paths:
        raise ModelError(f"The fork {name!r} needs a mapping with at least one path.")
    ways = []
    for state, path in paths.items():
        if not isinstance(path, tuple) or len(path) != 2:
            raise ModelError(
                f"The path {state!r} of {name!r} must be a pair like (0.3, 'fire'), not {path!r}."
            )
        collected, then = path
        if isinstance(collected, str):
            collected = any_of(collected)
        elif collected is not None and not isinstance(collected, Structure):
            collected = as_float(f"The factor of {name}.{state}", collected)
        ways.append(_Way(str(state), collected, as_branch(then)))
    return _Fork(str(name), tuple(ways))


def given(house_events: Mapping[Hashable, bool], then: Branch) -> Branch:
    """Set house events, for all the fault trees that are collected further along.

    Args:
        house_events: The value of each, by name. `rarejax.EventTree` must declare them.
        then: The branch that follows.

    Returns:
        A branch, for `rarejax.EventTree` or for a fork.

    Examples:
        >>> import rarejax as rj
        >>> from rarejax.event_tree import fork, given
        >>> no_power = rj.all_of(rj.any_of("grid", "storm"), "diesel")
        >>> power = fork("power", no_power, success="safe", failure="blackout")
        >>> initiators = {"trip": power, "gale": given({"storm": True}, power)}
        >>> tree = rj.EventTree(initiators, 0.1, house_events={"storm": False})
        >>> print(rj.event_tree.exact(tree).value)
        [0.99 0.01 0.9  0.1 ]
    """
    return _Given(as_settings(house_events), as_branch(then))


def as_branch(branch: Any) -> Branch:
    if not isinstance(branch, str | _Fork | _Given):
        raise ModelError(
            f"A branch must be a sequence's name, or come from event_tree.fork, not {branch!r}."
        )
    return branch


def as_settings(house_events: Any) -> dict[Hashable, bool]:
    if not isinstance(house_events, Mapping) or any(
        value not in (True, False) for value in house_events.values()
    ):
        raise ModelError(f"House events need a mapping to True or False, not {house_events!r}.")
    return {name: bool(value) for name, value in house_events.items()}


class _Collected(NamedTuple):
    """All that a path has met so far."""

    true_house_events: HouseValues
    forks: Forks = ()
    formulas: tuple[int, ...] = ()
    factors: tuple[int, ...] = ()
    shares: tuple[int, ...] = ()
    """A serial number for each time that it took a factor."""


class Walk:
    """The paths of some initiators' branches.

    Attributes:
        factors: The numbers that they collect, by name.
    """

    def __init__(
        self,
        initiators: Mapping[str, Branch],
        house_events: Mapping[Hashable, bool],
        constraint: Structure | None,
    ) -> None:
        self.factors: dict[str, Any] = {}
        self._initiators = initiators
        self._house_events = house_events
        self._constraint = constraint
        ways = _ways_below(list(initiators.values()))
        trees = [way.collected for _, way in ways if isinstance(way.collected, Structure)]
        trees += [] if constraint is None else [constraint]
        mentioned = dict.fromkeys(name for tree in trees for name in tree.names)
        for name in house_events.keys() - mentioned.keys():
            raise unknown("house event", name, mentioned)
        self._names = [name for name in mentioned if name not in house_events]
        self._literals = {name: component(place) for place, name in enumerate(self._names)}
        self._builder = Builder(len(self._names))
        self._embedded: dict[tuple[int, HouseValues], int] = {}
        self._serials = itertools.count()

        self._factor_of: dict[_Way, int] = {}
        for name, way in ways:
            if way.collected is not None and not isinstance(way.collected, Structure):
                self._factor_of[way] = len(self.factors)
                self.factors[unique(f"{name}.{way.state}", self.factors)] = way.collected

    def logic(self, phases: Sequence[Mapping[Hashable, bool]]) -> Logic:
        """The logic, with the house events that each phase sets."""
        declared = self._set(frozenset(), self._house_events)
        every_path = (
            path
            for initiator, branch in self._initiators.items()
            for phase, settings in enumerate(phases)
            for path in self._paths(initiator, phase, branch, self._set(declared, settings))
        )
        paths = list(itertools.islice(every_path, MOST_PATHS + 1))
        if len(paths) > MOST_PATHS:
            raise ModelError(f"The event tree has more than the limit of {MOST_PATHS:,} paths.")
        sequences = list(dict.fromkeys(path.name for path in paths))
        return Logic.of(self._builder, self._names, paths, sequences, initiating={})

    def _set(self, true: HouseValues, settings: Mapping[Hashable, bool]) -> HouseValues:
        for name in settings.keys() - self._house_events.keys():
            raise ModelError(
                f"{unknown('house event', name, self._house_events)} Declare each in house_events=."
            )
        return true.difference(settings).union(name for name, value in settings.items() if value)

    def _formula(self, tree: Structure, true: HouseValues) -> int:
        key = (id(tree), true)
        if key not in self._embedded:
            inputs = [
                self._literals.get(name, TRUE if name in true else FALSE) for name in tree.names
            ]
            self._embedded[key] = self._builder.embed(analysis_of(tree).gates, inputs)
        return self._embedded[key]

    def _paths(
        self, initiator: str, phase: int, start: Branch, true: HouseValues
    ) -> Iterator[Path]:
        always = [] if self._constraint is None else [self._formula(self._constraint, true)]
        stack = [(start, _Collected(true))]
        while stack:
            branch, so_far = stack.pop()
            if isinstance(branch, _Given):
                now_true = self._set(so_far.true_house_events, branch.settings)
                stack.append((branch.then, so_far._replace(true_house_events=now_true)))
            elif isinstance(branch, _Fork):
                stack += [(way.then, self._along(branch, way, so_far)) for way in branch.ways[::-1]]
            else:
                formula = self._builder.all_of([*so_far.formulas, *always])
                yield Path(
                    (initiator, branch), phase, so_far.forks, formula, so_far.factors, so_far.shares
                )

    def _along(self, fork: _Fork, way: _Way, so_far: _Collected) -> _Collected:
        so_far = so_far._replace(forks=(*so_far.forks, (fork.name, way.state)))
        if isinstance(way.collected, Structure):
            formula = self._formula(way.collected, so_far.true_house_events)
            return so_far._replace(formulas=(*so_far.formulas, formula))
        if way.collected is None:
            return so_far
        return so_far._replace(
            factors=(*so_far.factors, self._factor_of[way]),
            shares=(*so_far.shares, next(self._serials)),
        )


def _ways_below(starts: list[Branch]) -> list[tuple[str, _Way]]:
    """Each way out of each distinct fork, with the fork's name, from the top of the page down."""
    ways = []
    seen = set()
    stack = starts[::-1]
    while stack:
        branch = stack.pop()
        if isinstance(branch, str) or branch in seen:
            continue
        seen.add(branch)
        if isinstance(branch, _Given):
            stack.append(branch.then)
        else:
            ways += [(branch.name, way) for way in branch.ways]
            stack += [way.then for way in branch.ways[::-1]]
    return ways
