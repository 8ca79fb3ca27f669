"""The importance functions Phi on which `restart` and `splitting` set their thresholds.

Two are Villén-Altamirano's (the slides "Importance function" I and III). With fc_i the number of
failed units in the minimal cut set i, of size c_i, and cl the least of those sizes,

    "remaining":  Phi = cl - min over i of (c_i - fc_i),
    "fraction":   Phi = max over i of fc_i / c_i.

For a group of n_i units of which r_i must work, c_i is `n_i - r_i + 1`. Neither function knows the
rates. The default, `"auto"`, does: it is the log of an approximate committor.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, ArrayLike, Float, Int
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.cut_set_approximation import cut_set_matrix
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import ImportanceFunction
from rarejax.repairable.simulators.ctmc import repair_order
from rarejax.simulation.lanes import min_rows
from rarejax.simulation.process import State
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.thresholds import GRID_CELLS, Thresholds, grid_edges

IMPORTANCE_NAMES = ("auto", "remaining", "fraction")
UserImportance = Callable[[Int[Array, " types"]], ArrayLike]
Importance = str | UserImportance

# Derived: these keep the grid from having no width, and a log finite at the end of a mission.
_NARROWEST_GRID = 1e-3
_LEAST_FRACTION_LEFT = 1e-9


def user_argument(model: Repairable) -> jax.ShapeDtypeStruct:
    """What a user's own importance function takes: the number of failed units of each type."""
    return jax.ShapeDtypeStruct((len(model.counts),), np.int32)


def importance_of_counts(
    function: Importance,
    model: Repairable,
    committor: CommittorApproximation,
    failed: Int[Array, "types lanes"],
) -> Float[Array, " lanes"]:
    """Phi, from the numbers of failed units alone."""
    if callable(function):
        values = jnp.asarray(jax.vmap(stop_gradient(function), 1)(failed))
        if values.shape != failed.shape[1:]:
            raise ModelError(
                "importance must take the vector of failed counts and return one number."
            )
        return values.astype(float)
    if function == "auto":
        return _log(committor.value(model, failed))

    members, c = cut_set_matrix(model)
    fc = failed.astype(float) if model.structure is None else members @ failed.astype(float)
    if function == "remaining":
        return c.min() - min_rows(c[:, None] - fc)
    return -min_rows(-fc / c[:, None])


def _log(V: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    # With a longer formula than XLA's own logarithm, it would hand this small job to other threads.
    return jnp.log(jnp.maximum(V, jnp.finfo(V.dtype).tiny))


def _log_committor(
    model: Repairable, committor: CommittorApproximation, scheme: ReplicationScheme, state: State
) -> Float[Array, " lanes"]:
    """The function `"auto"`, which also uses the order of the queue or the time left if it can."""
    failed = state.inner.failed
    order = None if scheme.is_mission else repair_order(model, state.inner)
    if order is not None:
        return _log(committor.value_given_order(model, failed, order))
    log_V = _log(committor.value(model, failed))
    if scheme.is_mission and model.repair is None:
        # Each failure still needed comes with a probability in proportion to the time left.
        fraction_left = jnp.maximum(1 - state.clock / model.time, _LEAST_FRACTION_LEFT)
        return log_V + committor.ratios(model, failed).failures_needed * jnp.log(fraction_left)
    return log_V


class SplittingLevels(eqx.Module):
    """An importance function, with the cells and retrials of `simulation.thresholds` over it.

    Attributes:
        edges: The values of Phi between each cell and the next.
        cumulative_retrials: The r of each cell.
        function: The name of the importance function, or `"custom"`.
        is_grid: Whether the edges are an even grid, and not the user's thresholds.
        custom: The user's own function, as a `UserFunction`.
    """

    edges: Float[AnyArray, " cells-1"]
    cumulative_retrials: Float[AnyArray, " cells"]
    function: str = eqx.field(static=True)
    is_grid: bool = eqx.field(static=True)
    custom: UserImportance | None = None

    @classmethod
    def without_retrials(
        cls,
        function: Importance,
        model: Repairable,
        committor: CommittorApproximation,
        thresholds: Float[AnyArray, " thresholds"] | None,
    ) -> Self:
        """Cells between the `thresholds`, or else a grid from the new system to the failed one."""
        name = function if isinstance(function, str) else "custom"
        custom = None if isinstance(function, str) else function
        if thresholds is not None:
            return cls(thresholds, jnp.ones(len(thresholds) + 1), name, False, custom)

        most_failed = model.counts if callable(function) else model._failures_to_fail
        extremes = jnp.asarray(np.array([[0, count] for count in most_failed], np.int32))
        low, high = importance_of_counts(function, model, committor, extremes)
        # The log of a probability ends at 0.
        high = jnp.maximum(0.0 if function == "auto" else high, low + _NARROWEST_GRID)
        return cls(grid_edges(low, high), jnp.ones(GRID_CELLS), name, True, custom)

    @property
    def thresholds(self) -> Thresholds:
        return Thresholds(self.edges, self.cumulative_retrials, evenly_spaced=self.is_grid)

    def importance_function(
        self, model: Repairable, committor: CommittorApproximation, scheme: ReplicationScheme
    ) -> ImportanceFunction:
        """Phi, as a function of a simulator's state."""

        def Phi(state: State) -> Float[Array, " lanes"]:
            if self.function == "auto":
                return _log_committor(model, committor, scheme, state)
            function = self.custom or self.function
            return importance_of_counts(function, model, committor, state.inner.failed)

        return Phi
