"""The components' lifetimes. A law that allows negative times means a component that has failed at
time 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, fusion_barrier
from rarejax.core.errors import ModelError
from rarejax.dist import Distribution
from rarejax.structure.components import Components, map_groups
from rarejax.structure.gates import FALSE, Gates
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, lifetime_laws


def check_structure(structure: Structure) -> None:
    analysis_of(structure).require_coherent(
        "A lifetime", "Its probability at a time, measure='probability', does not."
    )
    form = analysis_of(structure).form
    if isinstance(form, SetList):
        immortal = bool(np.any(form.sizes == 0)) if form.paths else not len(form)
    else:
        immortal = isinstance(form, Gates) and form.top == FALSE
    if immortal:
        raise ModelError("This structure never fails, so its lifetime is infinite.")


def laws_of(model: System) -> Components:
    check_structure(model.structure)
    return lifetime_laws(model, "A system has a lifetime only if every component has one.")


def upright(law: Distribution) -> Distribution:
    """With members along the first axis, to broadcast against samples."""
    return jax.tree.map(lambda leaf: leaf[:, None], law)


def each(laws: Components, function: Callable[[Distribution, np.ndarray], Any]) -> Any:
    """`function(upright law, positions)`, as arrays `(components, samples)`."""
    transposed = map_groups(
        laws, lambda law, at: jax.tree.map(jnp.transpose, function(upright(law), at))
    )
    return jax.tree.map(jnp.transpose, transposed)


def group_draw(key: Key, law: Distribution, at: np.ndarray, size: int) -> Array:
    return jnp.maximum(law.sample(jax.random.fold_in(key, at[0]), (len(at), size)), 0.0)


def draw(key: Key, laws: Components, size: int) -> Array:
    return fusion_barrier(each(laws, lambda law, at: group_draw(key, law, at, size)))


def inner_laws(laws: Components) -> list[Distribution]:
    """Every group's law, and those it is made from."""
    found = list(laws._groups)
    for law in found:
        found += [law.law] if hasattr(law, "law") else []
    return found
