"""`Repairable`: units that fail, wait for a crew and are repaired."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.validation import as_count, as_float, one_of, require
from rarejax.dist import Distribution, Exponential
from rarejax.dist.base import broadcast
from rarejax.repairable import arguments
from rarejax.structure.components import Components
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import lifetime_laws

MEASURES = ("unavailability", "unreliability", "mtbf", "mttf")
Kinds = list[tuple[tuple[int, ...], Distribution]]
"""Laws with array parameters, each with the types that it describes."""


class Repairable(Model):
    """A system whose units are as good as new after repair, and go on failing while it is down.

    A *type* is a component of the structure, or a group of identical units (see `from_groups`).

    Args:
        structure: The logic.
        life: The laws of the times to failure: a mapping by name, one for all, or a list or
            array-valued law in the order of `structure.names`.
        repair: The laws of the repair times, given in the same ways, or `None` for no repair.
        crews: How many units can be under repair at once. `None` is as many as have failed.
        time: The length of the mission, for the measure `"unreliability"`.
        priority: Whom a free crew takes. `None` is first come, first served. A list of names puts
            those first, in its order. `"critical"` takes the type closest to failing the system.
        propagation: `{(a, b): p}`: a failure of type `a` takes one working unit of type `b` with
            it, with probability `p`. The pairs act independently, and a unit so taken takes no
            others.
    """

    life: Any
    repair: Any
    dormancy: Array | None
    propagation: Named
    time: Array
    structure: Structure | None = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    required: tuple[int, ...] = eqx.field(static=True)
    crews: int | None = eqx.field(static=True)
    standby: str | tuple[str, ...] = eqx.field(static=True)
    priority: str | tuple[Any, ...] | None = eqx.field(static=True)
    _types: Structure = eqx.field(static=True, repr=False)

    def __init__(
        self,
        structure: Structure,
        life: Any,
        repair: Any,
        crews: int | None = None,
        time: Any = None,
        *,
        priority: str | Sequence[Any] | None = None,
        propagation: Any = None,
        _groups: Any = None,
    ) -> None:
        arguments.check_structure(structure)
        ones = (1,) * len(structure.names)
        self._types = structure
        self.structure = None if _groups else structure
        self.counts, self.required, self.standby, self.dormancy = _groups or (
            ones,
            ones,
            "hot",
            None,
        )
        self.crews = None if crews is None else as_count("crews", crews, 0)
        self.life = arguments.laws(structure, life, "life")
        self.repair = (
            None if repair is None or crews == 0 else arguments.laws(structure, repair, "repair")
        )
        self.priority = arguments.priority(structure, priority)
        self.propagation = arguments.propagation(structure, self.counts, propagation)
        self.time = None if time is None else as_float("time", time)
        if self.time is not None:
            if self.time.ndim:
                raise ModelError("time must be one number. For several, use rarejax.sweep.")
            require("time", self.time, lambda t: (t > 0) & (t < np.inf), "positive and finite")

    @classmethod
    def from_groups(
        cls,
        counts: Any,
        required: Any,
        life: Any,
        repair: Any,
        crews: int | None = None,
        standby: str | Sequence[str] = "hot",
        time: Any = None,
        *,
        dormancy: Any = None,
        priority: str | Sequence[int] | None = None,
        propagation: Any = None,
    ) -> Self:
        """The system that works while `required[i]` of the `counts[i]` units of every type `i`
        work.

        Types are named 0, 1, ... `standby` says how the working units beyond those required age,
        for all types or for each: `"hot"` like the others, `"cold"` not at all, and `"warm"` at
        `dormancy` times the pace. `propagation` may be a square matrix. The other arguments are
        those of the constructor.
        """
        groups = arguments.groups(counts, required, standby, dormancy)
        types = Structure.from_cut_sets([i] for i in range(len(groups[0])))
        return cls(
            types,
            life,
            repair,
            crews,
            time,
            priority=priority,
            propagation=propagation,
            _groups=groups,
        )

    @classmethod
    def from_system(
        cls, system: Any, repair: Any, crews: int | None = None, time: Any = None, **options: Any
    ) -> Self:
        """With the structure, the lifetimes and by default the time of a `System`, such as one from
        a file.
        """
        if not hasattr(system, "_lifetimes"):
            raise ModelError(f"system must be a System, not {type(system).__name__}.")
        life = lifetime_laws(system, "A repairable component needs a lifetime.")
        return cls(
            system.structure, life, repair, crews, system.time if time is None else time, **options
        )

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return np.shape(jax.tree.leaves(self.life)[0])[:-1]

    def valid(self) -> Array:
        checks = [
            law.valid() & jnp.all(jnp.asarray(law.support[0]) >= 0) for _, law in self._all_kinds
        ]
        checks.append(jnp.all((self._chances >= 0) & (self._chances <= 1)))
        checks += [jnp.all(jnp.asarray(x) > 0) for x in (self.time, self.dormancy) if x is not None]
        return jnp.all(jnp.stack(checks))

    # What follows is for the estimators. Arrays have types along the first axis, and trajectories
    # after it.

    def _kinds(self, laws: Any) -> Kinds:
        if isinstance(laws, Components):
            return list(zip(laws._layout.members, laws._groups, strict=True))
        return (
            []
            if laws is None
            else [(tuple(range(len(self.counts))), broadcast(laws, (len(self.counts),)))]
        )

    def _in_full(self) -> Self:
        """With JAX leaves of their full shapes, which one replaced by `equinox.tree_at` may lack."""

        def full(node: Any) -> Any:
            return broadcast(node, (len(self.counts),)) if isinstance(node, Distribution) else node

        model = jax.tree.map(
            full, self, is_leaf=lambda node: isinstance(node, Distribution | Components)
        )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)

    @property
    def _all_kinds(self) -> Kinds:
        return self._kinds(self.life) + self._kinds(self.repair)

    def _by_type(self, laws: Any, function: Any) -> Array:
        """`function(law)`, an array over the members of each kind, joined in the order of the
        types.
        """
        kinds = self._kinds(laws)
        parts = [jnp.broadcast_to(function(law), (len(members),)) for members, law in kinds]
        return jnp.concatenate(parts)[np.argsort(np.concatenate([members for members, _ in kinds]))]

    @property
    def _memoryless_lives(self) -> bool:
        return all(isinstance(law, Exponential) for _, law in self._kinds(self.life))

    @property
    def _markov(self) -> bool:
        return all(isinstance(law, Exponential) for _, law in self._all_kinds)

    @property
    def _queues(self) -> bool:
        """Whether a failed unit may have to wait for a crew."""
        return self.repair is not None and self.crews is not None and self.crews < sum(self.counts)

    @property
    def _crews(self) -> int:
        return sum(self.counts) if self.crews is None else min(self.crews, sum(self.counts))

    @property
    def _fatal(self) -> np.ndarray:
        """How many failed units fail each type."""
        return np.array(self.counts, np.int32) - np.array(self.required, np.int32) + 1

    @property
    def _modes(self) -> np.ndarray:
        return np.broadcast_to(np.array(self.standby), (len(self.counts),))

    @property
    def _spare_pace(self) -> Array:
        """How fast a spare of each type ages."""
        warm = 0.0 if self.dormancy is None else self.dormancy
        return jnp.where(self._modes == "warm", warm, (self._modes == "hot").astype(float))

    def _exposure(self, failed: Array) -> Array:
        """The number of working units of each type, spares counting at their pace."""
        working = np.array(self.counts, np.int32)[:, None] - failed
        if np.all(self._modes == "hot"):
            return working.astype(float)
        active = jnp.minimum(working, np.array(self.required, np.int32)[:, None])
        return active + self._spare_pace[:, None] * (working - active)

    @property
    def _idle_exposure(self) -> Array:
        """`_exposure` while every unit works."""
        return self._exposure(jnp.zeros((len(self.counts), 1), jnp.int32))[:, 0]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [
            (analysis_of(self._types).position(a), analysis_of(self._types).position(b))
            for a, b in self.propagation
        ]

    @property
    def _chances(self) -> Array:
        return jnp.stack(list(self.propagation.values())) if self.propagation else jnp.zeros(0)

    def _urgency(self, failed: Array) -> Array:
        """Distinct whole numbers. Under a priority rule, a free crew takes the waiting type with
        the least.
        """
        size = len(self.counts)
        if self.priority == "critical" and self.structure is None:
            return (self._fatal[:, None] - failed) * size + np.arange(size, dtype=np.int32)[:, None]
        return arguments.ranks(self._types, self.priority)[:, None] + 0 * failed

    def _down(self, failed: Array) -> Array:
        if self.structure is None:
            return (failed >= self._fatal[:, None]).any(0)
        return analysis_of(self.structure).kernel.fails(failed > 0)


def check_measure(model: Repairable, measure: str) -> None:
    one_of("measure", measure, MEASURES)
    if measure == "unreliability" and model.time is None:
        raise ModelError("Unreliability is over a mission. Give the Repairable a time=.")
    if model.repair is None and measure in ("unavailability", "mtbf"):
        raise ModelError(
            f"Without repair there is no steady state, and so no {measure}."
            " Ask for measure='unreliability' or 'mttf'."
        )
