"""The marginal laws of a limit state's inputs, by position or by name."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError, unknown
from rarejax.core.types import AnyArray, Float, Int
from rarejax.dist.base import Distribution, as_distribution, by_kind
from rarejax.limit_state.shapes import Flag, Points

# Up to this many inputs keep leaves of their own. More leaves would take long to compile.
_MAX_SEPARATE_LAWS = 32


class Inputs(eqx.Module):
    """The laws of the inputs, which can be indexed like the list or mapping that they came from.

    Attributes:
        names: The names in order, or `None` if the inputs were given as a list.
    """

    _laws: tuple[Distribution, ...]
    """One law for each input or, for many inputs, one array-valued law for each kind."""
    names: tuple[Hashable, ...] | None = eqx.field(static=True)
    _slots: tuple[tuple[int, int | None], ...] = eqx.field(static=True)
    """For each input, the index of its law in `_laws` and its place within that law, if any."""

    def __init__(self, inputs: Any) -> None:
        self.names = tuple(inputs) if isinstance(inputs, Mapping) else None
        laws = _scalar_laws(inputs)
        if len(laws) <= _MAX_SEPARATE_LAWS:
            self._laws = tuple(laws)
            self._slots = tuple((position, None) for position in range(len(laws)))
            return
        kinds = by_kind(laws)
        slots = {}
        for kind, (_, positions) in enumerate(kinds):
            for place, position in enumerate(positions):
                slots[position] = (kind, place)
        self._laws = tuple(law for law, _ in kinds)
        self._slots = tuple(slots[position] for position in range(len(laws)))

    def __len__(self) -> int:
        return len(self._slots)

    def __iter__(self) -> Iterator[Any]:
        """Iterate over the names, as a mapping does, or over the laws, as a list does."""
        return iter(self.values() if self.names is None else self.names)

    def __getitem__(self, name: Any) -> Distribution:
        if self.names is None:
            return self._law(name)
        if name not in self.names:
            raise unknown("input", name, self.names)
        return self._law(self.names.index(name))

    def keys(self) -> Sequence[Hashable]:
        """Return the names of the inputs, or their positions if they have no names."""
        return range(len(self)) if self.names is None else self.names

    def values(self) -> list[Distribution]:
        """Return the law of each input, in order."""
        return [self._law(position) for position in range(len(self))]

    def items(self) -> list[tuple[Hashable, Distribution]]:
        """Return the name or position of each input, with its law."""
        return list(zip(self.keys(), self.values(), strict=True))

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make these the inputs of a stack of models."""
        shape = self._laws[0].batch_shape
        return shape[:-1] if self._is_grouped else shape

    def valid(self) -> Flag:
        """Say whether every law's parameters are in range."""
        xp = namespace(self)
        return xp.all(xp.stack([law.valid() for law, _ in laws_by_kind(self)]))

    @property
    def _is_grouped(self) -> bool:
        """Whether the laws are stored as one array-valued law for each kind."""
        _, place = self._slots[0]
        return place is not None

    def _law(self, position: int) -> Distribution:
        index, place = self._slots[position]
        law = self._laws[index]
        return law if place is None else jax.tree.map(lambda leaf: leaf[..., place], law)


def laws_by_kind(inputs: Inputs) -> list[tuple[Distribution, Int[np.ndarray, " members"]]]:
    """Return an array-valued law for each kind of law, with the positions of its inputs."""
    if not inputs._is_grouped:
        return by_kind(inputs._laws)
    kind_of_input = np.array([kind for kind, _ in inputs._slots])
    return [(law, np.flatnonzero(kind_of_input == kind)) for kind, law in enumerate(inputs._laws)]


def apply_marginals(inputs: Inputs, method: str, rows: Points) -> Points:
    """Apply a method of each input's law, such as `"from_normal"`, to that input's row."""
    # One call serves all the inputs of a kind, so the program grows with the kinds alone.
    groups = [(_as_column(law), positions) for law, positions in laws_by_kind(inputs)]
    if len(groups) == 1:
        law, _ = groups[0]
        return getattr(law, method)(rows)
    parts = [getattr(law, method)(_take_rows(rows, positions)) for law, positions in groups]
    grouped_order = np.concatenate([positions for _, positions in groups])
    return _take_rows(jnp.concatenate(parts), np.argsort(grouped_order))


def as_point(inputs: Inputs, x: Float[AnyArray, " inputs"]) -> Any:
    """Return `x` as `g` takes it: itself for a list of inputs, and a dictionary for a mapping."""
    return x if inputs.names is None else dict(zip(inputs.names, x, strict=True))


def _as_column(law: Distribution) -> Distribution:
    return jax.tree.map(lambda parameter: parameter[:, None], law)


def _take_rows(array: Points, positions: Int[np.ndarray, " rows"]) -> Points:
    """Return `array[positions]`, as a slice if possible, which is cheaper than a gather."""
    if np.all(np.diff(positions) == 1):
        return array[positions[0] : positions[-1] + 1]
    return array[positions]


def _scalar_laws(inputs: Any) -> list[Distribution]:
    """Check what the user gave as `inputs`, and return one scalar law for each input."""
    if isinstance(inputs, Distribution) and len(inputs.batch_shape) == 1:
        (count,) = inputs.batch_shape
        inputs = [jax.tree.map(lambda leaf, i=i: leaf[i, ...], inputs) for i in range(count)]
    if not isinstance(inputs, Mapping | list | tuple) or not inputs:
        raise ModelError(
            "inputs must be a list or a mapping of one or more laws, such as [Normal(0, 1)], not"
            f" {inputs!r}."
        )
    named = inputs.items() if isinstance(inputs, Mapping) else enumerate(inputs)
    laws = []
    for name, value in named:
        law = as_distribution(f"Input {name!r}", value)
        if law.batch_shape:
            raise ModelError(
                f"Input {name!r} has parameters of shape {law.batch_shape}."
                " Give one law for each input."
            )
        laws.append(law)
    return laws
