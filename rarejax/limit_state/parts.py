"""The parts of a series system, and the balancing of a system's margins, from the graph of `g`.

A margin that is a minimum over members, or a limit less a maximum over time or space, is

    g = min_j g_j,

and fails where any part g_j does. `core.graph.extremes` finds the parts. They only steer a sampler,
which still asks `g` itself whether a point fails, so a part that is wrong cannot bias an estimate.

The margins that a system joins by minima and maxima may be in any units, and then the values of `g`
follow whichever are smallest. `balanced` divides each by its usual size. That changes no sign, and
so no failure, but takes the units out of every search that follows those values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from rarejax.core import clock, random
from rarejax.core.cache import Cache
from rarejax.core.compiled import MOST_PROGRAMS
from rarejax.core.graph.extremes import Extreme, pieces_of
from rarejax.core.graph.nodes import Graph
from rarejax.core.graph.signs import terms_of, with_scaled_terms
from rarejax.core.keys import HostKey
from rarejax.core.record import Record
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.core.user.function import Computation, UserFunction
from rarejax.core.vectorised import Vectorised, Workload
from rarejax.limit_state.model import LimitState, as_margin
from rarejax.limit_state.numpy_model import GraphModel, HostModel, Linearisation, called
from rarejax.limit_state.shapes import Mask, PerPoint, Points
from rarejax.limit_state.standard_normal import AnyModel

ModelT = TypeVar("ModelT", bound=AnyModel)

_REWRITTEN: Cache[Computation | None] = Cache(MOST_PROGRAMS)

# Tuned: what a few hundred flat parts ask of each function. It is little, and a `g` that was
# unrolled from a Python loop takes far longer to compile with all its parts than without.
_WORKLOAD = Workload(calls=6, points=2000)

# Tuned: this many likely points give each term's usual size to about 15%, which is ample. They also
# tell the parts apart, and start their searches.
_LIKELY_POINTS = 64
# Tuned: terms whose sizes differ by less than this factor are left as they are, so that the levels
# of a subset simulation are the user's own margins. It is above the noise of those sizes.
_MAX_IMBALANCE = 2.5


def _rewritten(
    rewrite: Callable[..., Graph | None], computation: Computation, *arguments: Extreme
) -> Computation | None:
    """Return `rewrite(graph, *arguments)`, which is worked out once for each graph."""

    def make() -> Computation | None:
        with clock.compiling():
            graph = rewrite(computation.graph, *arguments)
            return None if graph is None else Computation(graph)

    return _REWRITTEN.get((rewrite, computation, arguments), make)


def _at_points(
    model: GraphModel, computation: Computation, u: Points
) -> Float[np.ndarray, "n points"]:
    """Return a vector function that takes the arguments of `g`, at each column of `u`."""
    closed_over = len(model.traced_model.function.numbers)

    def vector(shared: Sequence[Array], own: Sequence[Array]) -> list[Array]:
        return [called(computation, closed_over, shared, *own)]

    vectorised = model.vectorise(("vector", computation), vector, workload=_WORKLOAD)
    return vectorised(model.shared, [model.to_physical(u)])[0]


class Scales(Record):
    """The usual size of each of the margins that a system joins."""

    sizes: Float[AnyArray, " terms"]


def usual_scales(key: HostKey, model: HostModel) -> Scales | None:
    """Return the scales of the model's margins, if it joins several and they are out of balance."""
    # Only the sign of `g` is kept by balancing, so it must be the sign that decides failure.
    if not isinstance(model, GraphModel) or model.threshold not in (None, 0):
        return None
    terms = _rewritten(terms_of, model.traced_model.function.computation)
    if terms is None:
        return None
    model.budget.spend(_LIKELY_POINTS)
    values = _at_points(model, terms, random.normal(key, (model.dimension, _LIKELY_POINTS)))
    sizes = np.median(np.abs(values), axis=1)
    has_size = np.isfinite(sizes) & (sizes > 0)
    if not has_size.any() or sizes[has_size].max() < _MAX_IMBALANCE * sizes[has_size].min():
        return None
    return Scales(np.where(has_size, sizes, 1.0))


def balanced(model: ModelT, scales: Scales | None) -> ModelT:
    """Return a model that fails at the same points, with each margin in units of its scale."""
    if scales is None:
        return model
    if isinstance(model, GraphModel):
        return GraphModel(balanced(model.traced_model, scales), model.budget)  # type: ignore[return-value]
    assert isinstance(model, LimitState)
    traced = model.traced()
    computation = _rewritten(with_scaled_terms, traced.function.computation)
    assert computation is not None
    function = UserFunction((scales.sizes, *traced.function.numbers), computation)
    return traced._with(function=function)


class Parts:
    """The margins g_j on standard normal space. A point costs one call, for any or all of them."""

    def __init__(self, model: GraphModel, computation: Computation) -> None:
        self.model = model
        self._computation = computation

    def margins(self, u: Points) -> Float[np.ndarray, "parts points"]:
        """Return the margin of every part at every point."""
        self.model.budget.spend(u.shape[1])
        return as_margin(_at_points(self.model, self._computation, u), self.model.threshold)

    def own_margins(self, part: Int[np.ndarray, " points"], u: Points) -> PerPoint:
        """Return the margin at each point of the part that is named for it."""
        return self.margins(u)[part, np.arange(len(part))]

    def linearise(self, part: Int[np.ndarray, " points"], u: Points, mask: Mask) -> Linearisation:
        """Return `own_margins` and their gradients, which are NaN outside `mask`."""
        self.model.budget.spend(int(mask.sum()))
        g = np.full(len(part), np.nan)
        gradient = np.full(u.shape, np.nan)
        live = slice(None) if mask.all() else mask
        derivative = self.derivative()
        assert derivative is not None
        g[live], gradient[:, live] = self.model.with_gradient(
            derivative, u[:, live], part[live].astype(float)
        )
        return Linearisation(g, gradient, mask.sum())

    def derivative(self) -> Vectorised | None:
        """Return the value and gradient of one part, or `None` if JAX cannot differentiate it."""
        computation = self._computation
        closed_over = len(self.model.traced_model.function.numbers)

        def one_part(shared: Sequence[Array], x: Float[Array, " inputs"], part: Array) -> Array:
            values = called(computation, closed_over, shared, x)
            return jnp.where(jnp.arange(len(values)) == part, values, 0.0).sum()

        return self.model.differentiate(
            ("part", computation), one_part, extra_numbers=1, workload=_WORKLOAD
        )


class FoundParts(NamedTuple):
    """The parts of a model, and where to start the search of each.

    Attributes:
        parts: Their margins.
        numbers: Those that are distinct, and are not constant.
        likely_points: A sample of the inputs' own law.
        nearest_point: The column of that sample at which each is nearest to failing.
    """

    parts: Parts
    numbers: Int[np.ndarray, " distinct"]
    likely_points: Points
    nearest_point: Int[np.ndarray, " distinct"]


def find_parts(key: HostKey, model: HostModel) -> FoundParts | None:
    """Return the parts of a model that is a series system of two or more."""
    if not isinstance(model, GraphModel):
        return None
    extreme = Extreme.LEAST if model.threshold is None else Extreme.GREATEST
    computation = _rewritten(pieces_of, model.traced_model.function.computation, extreme)
    if computation is None:
        return None
    parts = Parts(model, computation)
    u = random.normal(key, (model.dimension, _LIKELY_POINTS))
    margins = np.nan_to_num(parts.margins(u), nan=np.inf, posinf=np.inf)

    _, distinct = np.unique(margins, axis=0, return_index=True)
    numbers = np.sort(distinct)
    numbers = numbers[margins[numbers].min(1) < margins[numbers].max(1)]
    if len(numbers) < 2 or parts.derivative() is None:
        return None
    return FoundParts(parts, numbers, u, margins[numbers].argmin(1))
