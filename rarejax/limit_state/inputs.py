"""The marginal laws of a limit state's inputs, by position or by name."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, namespace
from rarejax.core.errors import ModelError, unknown
from rarejax.dist.base import Distribution, as_distribution, by_kind

_APART = 32  # Up to this many inputs keep leaves of their own. More would take long to compile.


class Inputs(eqx.Module):
    """Laws that can be indexed like the list or mapping they came from."""

    _laws: tuple[Distribution, ...]
    """One law for each input or, for many inputs, one array-valued law for each kind."""
    names: tuple[Hashable, ...] | None = eqx.field(static=True)
    """In order, or `None` for a list."""
    _slots: tuple[tuple[int, int | None], ...] = eqx.field(static=True)
    """For each input, its law's index in `_laws` and its place within that law, if any."""

    def __init__(self, inputs: Any) -> None:
        self.names = tuple(inputs) if isinstance(inputs, Mapping) else None
        laws = _scalar_laws(inputs)
        if len(laws) <= _APART:
            self._laws = tuple(laws)
            self._slots = tuple((i, None) for i in range(len(laws)))
            return
        kinds = by_kind(laws)
        self._laws = tuple(law for law, _ in kinds)
        slots = {
            i: (kind, place) for kind, (_, at) in enumerate(kinds) for place, i in enumerate(at)
        }
        self._slots = tuple(slots[i] for i in range(len(laws)))

    def __len__(self) -> int:
        return len(self._slots)

    def __iter__(self) -> Iterator[Any]:
        """The names, as a mapping gives, or the laws, as a list does."""
        return iter(self.values() if self.names is None else self.names)

    def __getitem__(self, name: Any) -> Distribution:
        if self.names is None:
            return self._law(name)
        if name not in self.names:
            raise unknown("input", name, self.names)
        return self._law(self.names.index(name))

    def keys(self) -> Sequence[Hashable]:
        return range(len(self)) if self.names is None else self.names

    def values(self) -> list[Distribution]:
        return [self._law(i) for i in range(len(self))]

    def items(self) -> list[tuple[Hashable, Distribution]]:
        return list(zip(self.keys(), self.values(), strict=True))

    def _law(self, position: int) -> Distribution:
        index, place = self._slots[position]
        return (
            self._laws[index]
            if place is None
            else jax.tree.map(lambda x: x[..., place], self._laws[index])
        )

    @property
    def stack_shape(self) -> tuple[int, ...]:
        shape = self._laws[0].batch_shape
        return shape if self._slots[0][1] is None else shape[:-1]

    def valid(self) -> Array:
        xp = namespace(self)
        return xp.all(xp.stack([law.valid() for law, _ in self._groups()]))

    def _groups(self) -> list[tuple[Distribution, np.ndarray]]:
        """An array-valued law for each kind, with the positions of its inputs."""
        if self._slots[0][1] is None:
            return by_kind(self._laws)
        index = np.array([index for index, _ in self._slots])
        return [(law, np.flatnonzero(index == i)) for i, law in enumerate(self._laws)]

    def _apply(self, method: str, rows: Array) -> Array:
        """A method of each law on its own row of `rows`, which has shape (inputs, points)."""
        groups = [(jax.tree.map(lambda x: x[:, None], law), where) for law, where in self._groups()]
        if len(groups) == 1:
            return getattr(groups[0][0], method)(rows)
        parts = jnp.concatenate([getattr(law, method)(_rows(rows, where)) for law, where in groups])
        return _rows(parts, np.argsort(np.concatenate([where for _, where in groups])))

    def _point(self, x: Array) -> Any:
        """`x` as `g` takes it: itself for a list, and a dictionary of its rows for a mapping."""
        return x if self.names is None else dict(zip(self.names, x, strict=True))


def _rows(array: Array, where: np.ndarray) -> Array:
    return array[where[0] : where[-1] + 1] if np.all(np.diff(where) == 1) else array[where]


def _scalar_laws(inputs: Any) -> list[Distribution]:
    if isinstance(inputs, Distribution) and len(inputs.batch_shape) == 1:
        inputs = [
            jax.tree.map(lambda x, i=i: x[i, ...], inputs) for i in range(inputs.batch_shape[0])
        ]
    if not isinstance(inputs, Mapping | list | tuple) or not inputs:
        raise ModelError(
            "inputs must be a list or a mapping of one or more laws, such as [Normal(0, 1)], not"
            f" {inputs!r}."
        )
    laws = []
    for name, value in inputs.items() if isinstance(inputs, Mapping) else enumerate(inputs):
        laws.append(as_distribution(f"Input {name!r}", value))
        if laws[-1].batch_shape:
            raise ModelError(
                f"Input {name!r} has parameters of shape {laws[-1].batch_shape}."
                " Give one law for each input."
            )
    return laws
