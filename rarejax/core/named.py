"""A mapping that is a pytree and keeps its order."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax

from rarejax.core.errors import unknown


class Named(Mapping[Any, Any]):
    """An immutable mapping in the order given. JAX sorts the keys of plain dictionaries."""

    def __init__(self, items: Mapping[Any, Any] | Iterable[tuple[Hashable, Any]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self._items:
            raise unknown("name", name, self._items)
        return self._items[name]

    def __contains__(self, name: object) -> bool:
        return name in self._items

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"Named({self._items!r})"


jax.tree_util.register_pytree_with_keys(
    Named,
    lambda named: ([(jax.tree_util.DictKey(k), v) for k, v in named.items()], tuple(named)),
    lambda names, values: Named(zip(names, values, strict=True)),
)
