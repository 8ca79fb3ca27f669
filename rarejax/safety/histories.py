"""The components of a system as functions of time, and the instants at which they jump.

A *part* is something that jumps or has a kink on a schedule of its own: a periodic test or an
inequality within a formula, or a lifetime law, at the ends of its support. A component may have
several parts, such as the failures that a test finds and those that wait for an overhaul.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float
from rarejax.dist import Distribution
from rarejax.structure.components import groups_of, map_groups
from rarejax.system.model import System, with_formulas
from rarejax.system.open_psa_formulas.formulas import Formulas
from rarejax.system.open_psa_formulas.over_time import FormulasOverTime, Schedules

Time = Float[AnyArray, ""]


class States(NamedTuple):
    """Those of the components, along the first axis."""

    p: Float[Array, " components *times"]
    q: Float[Array, " components *times"]
    w: Float[Array, " components *times"] | None
    """The failure intensities, if they are wanted."""


class Histories:
    """The states of one model's components at any time."""

    def __init__(self, model: System, *, with_intensities: bool) -> None:
        self._components = with_formulas(model.components)
        self._with_intensities = with_intensities
        self._groups = {
            group.positions: (
                FormulasOverTime(group.data, model.parameters, with_intensities)
                if isinstance(group.data, Formulas)
                else group.data
            )
            for group in groups_of(self._components)
        }

    def schedules(self) -> Schedules:
        """Those of all the parts, group by group."""
        return jax.tree.map(
            lambda *arrays: jnp.concatenate(arrays), *map(_schedules, self._groups.values())
        )

    def at(self, times: Float[Array, " times"]) -> States:
        def at_one_time(time: Time) -> States:
            return self._joined(
                {name: self._state(data, time) for name, data in self._groups.items()}
            )

        return jax.vmap(at_one_time, out_axes=-1)(times)

    def across(self, before: Time, after: Time, shares: Float[Array, "cases parts"]) -> States:
        """The states between two close times, when each part has made some share of its jump."""

        def of_case(share: Float[Array, " parts"]) -> States:
            states = {}
            first = 0
            for positions, data in self._groups.items():
                count = len(_schedules(data).first)
                states[positions] = self._blend(data, before, after, share[first : first + count])
                first += count
            return self._joined(states)

        return jax.vmap(of_case, out_axes=-1)(shares)

    def _joined(self, by_group: dict[tuple[int, ...], States]) -> States:
        return map_groups(self._components, lambda _, members: by_group[tuple(members.tolist())])

    def _state(self, data: Any, time: Time) -> States:
        if isinstance(data, FormulasOverTime):
            p, w = data.at(time)
            return States(p, 1 - p, w)
        if isinstance(data, Distribution):
            w = data.pdf(time) if self._with_intensities else None
            return States(data.cdf(time), data.sf(time), w)
        p = jnp.asarray(data)
        return States(p, 1 - p, jnp.zeros_like(p) if self._with_intensities else None)

    def _blend(self, data: Any, before: Time, after: Time, share: Float[Array, " parts"]) -> States:
        if isinstance(data, FormulasOverTime):
            p, w = data.across(before, after, share)
            return States(p, 1 - p, w)
        if not isinstance(data, Distribution):
            return self._state(data, before)
        ends = self._state(data, before), self._state(data, after)
        return jax.tree.map(lambda old, new: old + share * (new - old), *ends)


def _schedules(data: Any) -> Schedules:
    if isinstance(data, FormulasOverTime):
        return data.schedules()
    if not isinstance(data, Distribution):
        return Schedules(jnp.zeros((0, 2)), jnp.zeros((0, 2)))
    ends = jnp.stack([jnp.broadcast_to(end, data.batch_shape) for end in data.support], axis=1)
    return Schedules(ends.astype(float), jnp.full(ends.shape, np.inf))
