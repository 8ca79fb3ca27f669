"""The components' lifetime laws.

A law that allows negative times means a component that may have failed at time 0. So does a
plain probability, which is `OnDemand`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier
from rarejax.core.errors import ModelError, listing
from rarejax.core.types import Array, Bool, Float, Int, Key, PyTree
from rarejax.dist import Distribution
from rarejax.lifetime.on_demand import OnDemand
from rarejax.structure.components import Components, groups_of, map_groups, regrouped
from rarejax.structure.gates import FALSE, Gates
from rarejax.structure.on_host import fails_on_host
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, lifetime_laws, with_formulas
from rarejax.system.open_psa_formulas.formulas import Formulas


def check_structure(structure: Structure) -> None:
    """Refuse a structure that has no finite lifetime."""
    analysis = analysis_of(structure)
    analysis.require_coherent(
        "A lifetime", "Its probability at a time, measure='probability', does not."
    )
    form = analysis.form
    if isinstance(form, SetList) and form.paths:
        never_fails = bool(np.any(form.sizes == 0))  # An empty path set always works.
    elif isinstance(form, SetList):
        never_fails = len(form) == 0
    else:
        never_fails = isinstance(form, Gates) and form.top == FALSE
    if never_fails:
        raise ModelError("This structure never fails, so its lifetime is infinite.")


def laws_of(model: System) -> Components:
    """The components' laws, if the system has a lifetime."""
    check_structure(model.structure)
    laws = lifetime_laws(model, "A system's lifetime needs those of its parts.", on_demand=True)
    groups = [
        group if isinstance(group.data, Distribution) else group._replace(data=OnDemand(group.data))
        for group in groups_of(laws)
    ]
    return regrouped(laws, groups)


def on_demand(model: System) -> Bool[np.ndarray, " components"]:
    """Which components have a probability that is the same at any time."""
    is_on_demand = np.zeros(len(model.structure.names), bool)
    for positions, data in groups_of(with_formulas(model.components)):
        if isinstance(data, Formulas):
            is_on_demand[[positions[member] for member in data.without_time()]] = True
        elif not isinstance(data, Distribution):
            is_on_demand[list(positions)] = True
    return is_on_demand


def check_mean_is_finite(model: System) -> None:
    """Refuse a system that the components which fail on demand can keep working for ever."""
    is_on_demand = on_demand(model)
    if not is_on_demand.any() or is_on_demand.all():
        return
    if not fails_on_host(model.structure, ~is_on_demand[:, None])[0]:
        names = listing((model.structure.names[i] for i in np.flatnonzero(is_on_demand)), 5)
        raise ModelError(
            f"The mean life is infinite. If those with plain probabilities ({names}) work at the"
            " start, the system never fails. Give them lifetimes, or ask for times= or quantiles=."
        )


def as_column(law: Distribution) -> Distribution:
    """A group's law with its members along the first axis, to broadcast against samples."""
    return jax.tree.map(lambda leaf: leaf[:, None], law)


def map_laws(
    laws: Components, function: Callable[[Distribution, Int[np.ndarray, " members"]], PyTree]
) -> PyTree:
    """`function(law as a column, positions)` of each group, with a row for every component."""

    # `map_groups` joins along the last axis.
    def transposed(law: Distribution, positions: Int[np.ndarray, " members"]) -> PyTree:
        return jax.tree.map(jnp.transpose, function(as_column(law), positions))

    return jax.tree.map(jnp.transpose, map_groups(laws, transposed))


def draw_group(
    key: Key, law: Distribution, positions: Int[np.ndarray, " members"], size: int
) -> Float[Array, "members size"]:
    """One group's rows of `draw_lifetimes`, which the gradient draws again to differentiate."""
    group_key = jax.random.fold_in(key, positions[0])
    return jnp.maximum(law.sample(group_key, (len(positions), size)), 0.0)


def draw_lifetimes(key: Key, laws: Components, size: int) -> Float[Array, "components size"]:
    times = map_laws(laws, lambda law, positions: draw_group(key, law, positions, size))
    return fusion_barrier(times)


def inner_laws(laws: Components) -> list[Distribution]:
    """Every group's law, and those that it is made from by shifting or truncating."""
    found = [group.data for group in groups_of(laws)]
    for law in found:  # This also visits the laws that it appends.
        if hasattr(law, "law"):
            found.append(law.law)
    return found
