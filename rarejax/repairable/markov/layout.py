"""All that a chain depends on, which is none of the model's numbers.

A chain counts the failed units of each *class*. A class is one type, or several components that are
interchangeable: they have the same rates and the same place in every gate.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from rarejax.core.types import Bool, Float, Int
from rarejax.repairable.arguments import priority_ranks
from rarejax.repairable.model import Repairable
from rarejax.structure.gates import node_of
from rarejax.structure.on_host import fails_on_host
from rarejax.structure.structure import analysis_of

_LARGEST_LOG_COUNT = 300.0  # Far beyond any budget, and short of an overflow.


@dataclass(frozen=True, eq=False)
class Layout:
    """The classes of a chain.

    Attributes:
        model: The system, of which only the static fields are read.
        classes: The types of each class. Any other type works throughout, unless it is `lost`.
        lost: The types that are failed throughout.
    """

    model: Repairable
    classes: tuple[tuple[int, ...], ...]
    lost: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: Repairable, *, in_long_run: bool) -> "Layout":
        """That with a class for each type. In the long run, what is never repaired has failed."""
        has_life = ~model._fails_on_demand
        is_lost = has_life & ~model._is_repaired & in_long_run
        classes = tuple((each,) for each in np.flatnonzero(has_life & ~is_lost).tolist())
        return cls(model, classes, tuple(np.flatnonzero(is_lost).tolist()))

    def _sums(self, by_type: Sequence[int]) -> Int[np.ndarray, " classes"]:
        return np.array([sum(by_type[each] for each in types) for types in self.classes])

    @cached_property
    def first_types(self) -> Int[np.ndarray, " classes"]:
        return np.array([types[0] for types in self.classes])

    @cached_property
    def counts(self) -> Int[np.ndarray, " classes"]:
        return self._sums(self.model.counts)

    @cached_property
    def required(self) -> Int[np.ndarray, " classes"]:
        return self._sums(self.model.required)

    @cached_property
    def is_repaired(self) -> Bool[np.ndarray, " classes"]:
        return self.model._is_repaired[self.first_types]

    @cached_property
    def has_queue(self) -> bool:
        return bool(self.model._n_crews < self.counts @ self.is_repaired)

    @cached_property
    def keeps_order(self) -> bool:
        """Whether the order of arrival in the queue is part of a state."""
        return self.has_queue and self.model.priority is None and self.is_repaired.sum() > 1

    @cached_property
    def pairs(self) -> list[tuple[int, int, int]]:
        """Each pair of the propagation that acts here: its number, its source and its target."""
        class_of = {types[0]: number for number, types in enumerate(self.classes)}
        return [
            (pair, class_of[source], class_of[target])
            for pair, (source, target) in enumerate(self.model._propagation_pairs.tolist())
            if source in class_of and target in class_of
        ]

    @cached_property
    def patterns(self) -> Bool[np.ndarray, "patterns on_demand"]:
        """Every outcome of the components that fail on demand. In the first, they all work."""
        count = int(self.model._fails_on_demand.sum())
        return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)

    def urgency(
        self, failed: Int[np.ndarray, "states classes"]
    ) -> Int[np.ndarray, "*states classes"]:
        """A free crew takes the waiting class for which this is least, and then the first."""
        if self.model._has_dynamic_priority:
            return self.counts - self.required - failed
        return priority_ranks(self.model._types, self.model.priority)[self.first_types]

    def is_down(
        self, failed: Int[np.ndarray, "states classes"], pattern: Int[np.ndarray, " states"]
    ) -> Bool[np.ndarray, " states"]:
        model = self.model
        if model.structure is None:
            return np.asarray((failed > self.counts - self.required).any(1) | bool(self.lost))
        by_component = np.zeros((len(model.counts), len(failed)), bool)
        by_component[list(self.lost)] = True
        by_component[model._fails_on_demand] = self.patterns[pattern].T
        for types, count in zip(self.classes, failed.T, strict=True):
            by_component[list(types)] = np.arange(len(types))[:, None] < count
        return fails_on_host(model.structure, by_component)

    def states_by_level(self, *, absorbing: bool) -> Float[np.ndarray, " levels"]:
        """About how many states have each number of failed units. If `absorbing`, at most."""
        # Without a queue, the coefficients of the product over the classes of 1 + x + ... + x^count
        # count them. Each x^j / j! in place of x^j counts the orders of arrival instead, over k!.
        log_count = np.zeros(1)
        is_cut_short = absorbing and self.model.structure is None
        for count in self.counts - self.required * is_cut_short:
            j = np.arange(count + 1)
            terms = np.full((count + 1, len(log_count) + count), -np.inf)
            for each, log_weight in zip(j, -gammaln(j + 1) * self.keeps_order, strict=True):
                terms[each, each : each + len(log_count)] = log_count + log_weight
            log_count = np.logaddexp.reduce(terms)
        k = np.arange(len(log_count))
        crews = np.minimum(k, self.model._n_crews)
        if self.keeps_order:
            # The order among those under repair does not matter.
            log_count += gammaln(k + 1) - gammaln(np.minimum(crews, len(self.classes)) + 1)
        elif self.has_queue:
            # Any of the classes that have failed may be under repair.
            choices = np.minimum(k, len(self.classes))
            log_count += [
                math.log(max(math.comb(a, min(b, a)), 1))
                for a, b in zip(choices, crews, strict=True)
            ]
        log_count += math.log(2) * self.model._fails_on_demand.sum()
        return np.exp(np.minimum(log_count, _LARGEST_LOG_COUNT))

    def lumped(self, rates: Float[np.ndarray, "2 types"]) -> "Layout":
        """With each set of interchangeable components as one class, given their rates."""
        model = self.model
        if model.structure is None or model.priority is not None:
            return self
        uses: dict[int, list[Hashable]] = defaultdict(list)
        gates = analysis_of(model.structure).gates.merged()
        for node, (_, args) in gates.items():
            for arg in args:
                uses[node_of(arg) - 1].append((node, arg & 1))
        for each in (node_of(gates.top) - 1, *model._propagation_pairs.ravel().tolist()):
            uses[each].append(("unlike any other", each))

        alike: dict[Hashable, list[int]] = defaultdict(list)
        for (each,) in self.classes:
            alike[*rates[:, each].tolist(), *uses[each]].append(each)
        return replace(self, classes=tuple(map(tuple, alike.values())))

    def independent_parts(self) -> list["Layout"]:
        """Parts that share nothing, and any of which fails the system. There may be only one."""
        model = self.model
        is_coherent = model.structure is None or model.structure.coherent
        if self.has_queue or model._fails_on_demand.any() or self.lost or not is_coherent:
            return [self]
        linked = [set(types) for types in self.classes] + self._alternatives()
        linked += [set(pair) for pair in model._propagation_pairs.tolist()]
        part_of: dict[int, set[int]] = {}
        for together in linked:
            part = together.union(*(part_of.get(each, ()) for each in together))
            part_of |= dict.fromkeys(part, part)

        classes: dict[int, list[tuple[int, ...]]] = defaultdict(list)
        for types in self.classes:
            classes[min(part_of[types[0]])].append(types)
        return [replace(self, classes=tuple(each)) for each in classes.values()]

    def _alternatives(self) -> list[set[int]]:
        """The components under each argument of the top gate if it is an OR, or else under it."""
        if self.model.structure is None:
            return []
        gates = analysis_of(self.model.structure).gates.positive
        below: list[set[int]] = [set(), *({index} for index in range(gates.n))]
        for node in gates.nodes:
            below.append(set().union(*(below[child] for child in gates.children(node))))
        top = node_of(gates.top)
        is_or = gates.is_gate(top) and gates[top][0] == 1
        return [below[node] for node in (gates.children(top) if is_or else [top])]
