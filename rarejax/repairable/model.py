"""`Repairable`: units that fail, wait for a crew and are repaired."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.types import AnyArray, Array, ArrayLike, Bool, Float, Int, PyTree, Shaped, Times
from rarejax.core.validation import as_count, one_of
from rarejax.dist import Distribution, Exponential
from rarejax.dist.base import broadcast
from rarejax.repairable import arguments
from rarejax.structure.components import Components, groups_of, names_of
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, lifetime_laws

Laws = Distribution | Components | None

MEASURES = ("unavailability", "unreliability", "mtbf", "mttf", "mdt", "expected_failures")
LONG_RUN_MEASURES = ("unavailability", "mtbf", "mdt")
MEAN_TIMES = ("mtbf", "mttf", "mdt")
PROBABILITIES = ("unavailability", "unreliability")
MISSION_MEASURES = ("unreliability", "expected_failures")


class LawGroup(NamedTuple):
    """Types whose laws are of one kind, and that law with parameter arrays over them."""

    types: tuple[int, ...]
    law: Distribution


class Repairable(Model):
    """A system whose units fail, wait for a crew, and are repaired as good as new.

    Units go on failing while the system is down, and a repair is never interrupted. A *type* is a
    component of the structure, or a group of identical units (see `from_groups`). The measures are
    `"unavailability"` (the default), `"mtbf"`, `"mdt"` (the mean down time), `"mttf"`,
    `"unreliability"` and `"expected_failures"`.

    A component with a probability in place of a life fails on demand. Whether it would work is
    drawn at the start, and afresh whenever the system is up with no repair outstanding. So it is
    failed with that probability at any time, and each new challenge is a new trial.

    Args:
        structure: The logic that says which failed components fail the system.
        life: The laws of the times to failure. Give one law for all, a mapping by name, or a list
            or an array-valued law in the order of `structure.names`. In a mapping or a list, a
            number is a probability of failure on demand.
        repair: The laws of the repair times, given in any of those ways, or `None` for no repair.
            In a mapping or a list, `None` marks a component that is never repaired. It takes no
            crew, and in the long run it has failed. One that fails on demand needs no entry.
        crews: How many units can be under repair at once. `None` means ample repair, in which no
            unit waits, and 0 means no repair.
        time: The length of the mission, for `"unreliability"` and `"expected_failures"`.
        priority: Which waiting unit a free crew takes. `None` is first come, first served. A list
            of names puts those first, in its order. `"critical"` takes the component that is in the
            smallest cut set.
        propagation: A mapping `{(a, b): p}`, or a square matrix, by which a failure of type `a`
            also fails one working unit of type `b` with probability `p`. The pairs act
            independently, and a failure so caused does not propagate further.

    Attributes:
        counts: The number of units of each type.
        required: How many of those must work.
        standby: How the spares age, for all types or for each.
        dormancy: How fast a warm spare of each type ages beside an active unit, or `None`.

    Examples:
        Two pumps in parallel share one crew.

        >>> import jax
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(1e-3)
        >>> repair = rj.dist.Exponential(1.0)
        >>> pumps = rj.Repairable(rj.parallel("a", "b"), life, repair, crews=1)
        >>> print(f"{rj.estimate(jax.random.key(0), pumps).value:.1e}")
        2.0e-06
    """

    life: Any
    repair: Any
    dormancy: Float[AnyArray, " types"] | None
    propagation: Named
    time: PyTree[Float[AnyArray, ""]]
    structure: Structure | None = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    required: tuple[int, ...] = eqx.field(static=True)
    crews: int | None = eqx.field(static=True)
    standby: str | tuple[str, ...] = eqx.field(static=True)
    priority: arguments.Priority = eqx.field(static=True)
    # It names the types, both of a structure and of groups, whose `structure` is None.
    _types: Structure = eqx.field(static=True, repr=False)

    def __init__(
        self,
        structure: Structure,
        life: Any,
        repair: Any,
        crews: int | None = None,
        time: ArrayLike | None = None,
        *,
        priority: str | Sequence[Hashable] | None = None,
        propagation: Any = None,
        _groups: arguments.Groups | None = None,
    ) -> None:
        arguments.check_structure(structure)
        self._types = structure
        self.structure = structure if _groups is None else None

        one_each = (1,) * len(structure.names)
        groups = _groups or arguments.Groups(counts=one_each, required=one_each)
        self.counts = groups.counts
        self.required = groups.required
        self.standby = groups.standby
        self.dormancy = groups.dormancy

        self.crews = None if crews is None else as_count("crews", crews, least=0)
        self.life = arguments.as_lives(structure, life, allows_demand=_groups is None)
        on_demand = arguments.fails_on_demand(structure, self.life)
        self.repair = None if crews == 0 else arguments.as_repairs(structure, repair, on_demand)
        self.priority = arguments.as_priority(structure, priority)
        self.propagation = arguments.as_propagation(structure, self.counts, propagation, on_demand)
        self.time = arguments.as_mission_time(time)

    @classmethod
    def from_groups(
        cls,
        counts: int | Sequence[int] | Int[AnyArray, " types"],
        required: int | Sequence[int] | Int[AnyArray, " types"],
        life: Any,
        repair: Any,
        crews: int | None = None,
        standby: str | Sequence[str] = "hot",
        time: ArrayLike | None = None,
        *,
        dormancy: ArrayLike | Sequence[float] | None = None,
        priority: str | Sequence[int] | None = None,
        propagation: Any = None,
    ) -> Self:
        """Build a system of groups of identical units, which works while enough of each group do.

        The types are named 0, 1, and so on.

        Args:
            counts: The number of units of each type, or one number for a single type.
            required: How many units must work, for all types or for each.
            life: The laws of the times to failure. Give one law for all, a list, an array-valued
                law, or a mapping by the number of the type.
            repair: The laws of the repair times, given in any of those ways, or `None` for no
                repair.
            crews: How many units can be under repair at once. `None` means ample repair.
            standby: How the working units beyond those required age, for all types or for each.
                A `"hot"` spare ages like an active unit, a `"cold"` one not at all, and a `"warm"`
                one `dormancy` times as fast.
            time: The length of the mission, which the measure `"unreliability"` needs.
            dormancy: For warm spares, a number above 0 and at most 1, for all types or for each.
            priority: Which waiting unit a free crew takes. `None` is first come, first served. A
                list of types puts those first, in its order. `"critical"` takes the type with the
                fewest spares left.
            propagation: A mapping `{(a, b): p}`, or a square matrix, by which a failure of type `a`
                also fails one working unit of type `b` with probability `p`.

        Returns:
            The model.

        Examples:
            One of three generators must run, and the other two are cold spares.

            >>> import jax
            >>> import rarejax as rj
            >>> life = rj.dist.Exponential(0.01)
            >>> repair = rj.dist.Exponential(1.0)
            >>> power = rj.Repairable.from_groups(3, 1, life, repair, crews=1, standby="cold")
            >>> print(f"{rj.estimate(jax.random.key(0), power).value:.1e}")
            9.9e-07
        """
        groups = arguments.as_groups(counts, required, standby, dormancy)
        types = Structure.from_cut_sets([i] for i in range(len(groups.counts)))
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
        cls,
        system: System,
        repair: Any,
        crews: int | None = None,
        time: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Add repair to a `System`, such as a fault tree that was read from a file.

        Args:
            system: A `System` whose components have lifetimes, or else plain probabilities of
                failure on demand.
            repair: The laws of the repair times. Give one law for all, a mapping by name, or a list
                or an array-valued law in the order of the structure's names.
            crews: How many units can be under repair at once. `None` means ample repair.
            time: The length of the mission. It is the system's own by default.
            **options: The constructor's `priority` and `propagation`.

        Returns:
            The model, with the system's structure and lifetimes.

        Examples:
            >>> import rarejax as rj
            >>> system = rj.System(rj.parallel("a", "b"), rj.dist.Exponential(1e-3), time=100.0)
            >>> model = rj.Repairable.from_system(system, rj.dist.Exponential(1.0), crews=1)
            >>> print(model.counts, float(model.time))
            (1, 1) 100.0
        """
        if not isinstance(system, System):
            raise ModelError(f"system must be a System, not {type(system).__name__}.")
        life = lifetime_laws(system, "A repairable component needs a lifetime.", on_demand=True)
        time = system.time if time is None else time
        return cls(system.structure, life, repair, crews, time, **options)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""
        return np.shape(jax.tree.leaves(self.life)[0])[:-1]

    def valid(self) -> Bool[Array, ""]:
        """Whether every parameter is in its range, which a traced number may not be."""
        checks = [law.valid() & jnp.all(jnp.asarray(law.support[0]) >= 0) for law in self._all_laws]
        probabilities = jnp.concatenate(
            [self._propagation_probabilities, self._demand_probabilities]
        )
        checks.append(jnp.all((probabilities >= 0) & (probabilities <= 1)))
        for value in (self.time, self.dormancy):
            if value is not None:
                checks.append(jnp.all(jnp.asarray(value) > 0))
        return jnp.all(jnp.stack(checks))

    # The members below are the model's interface to the estimators of this package alone.
    # `failed` is always the number of failed units of each type, in each lane.

    # The laws.

    def _law_groups(self, laws: Laws) -> list[LawGroup]:
        """`self.life` or `self.repair`, kind by kind, in the order of their leaves."""
        if laws is None:
            return []
        if isinstance(laws, Components):
            # The repairs may be those of only some of the types.
            type_of = [analysis_of(self._types).position(name) for name in names_of(laws)]
            return [
                LawGroup(tuple(type_of[position] for position in positions), law)
                for positions, law in groups_of(laws)
                if isinstance(law, Distribution)
            ]
        types = len(self.counts)
        return [LawGroup(tuple(range(types)), broadcast(laws, (types,)))]

    @property
    def _all_laws(self) -> list[Distribution]:
        groups = self._law_groups(self.life) + self._law_groups(self.repair)
        return [group.law for group in groups]

    def _by_type(self, laws: Laws, function: Callable[[Any], ArrayLike]) -> Float[Array, " types"]:
        """`function(law)` for each kind of law, in the order of the types. With no law it is 0."""
        groups = self._law_groups(laws)
        parts = [(types, function(law)) for types, law in groups]
        return in_type_order(jnp, parts, len(self.counts))

    @property
    def _fails_on_demand(self) -> Bool[np.ndarray, " types"]:
        return arguments.fails_on_demand(self._types, self.life)

    @property
    def _demand_probabilities(self) -> Float[AnyArray, " on_demand"]:
        """Those of the types that fail on demand, in their order."""
        groups = groups_of(self.life) if isinstance(self.life, Components) else []
        parts = [group for group in groups if not isinstance(group.data, Distribution)]
        return in_type_order(namespace(parts), parts, len(self.counts))[self._fails_on_demand]

    @property
    def _is_repaired(self) -> Bool[np.ndarray, " types"]:
        types = [each for group in self._law_groups(self.repair) for each in group.types]
        return np.isin(np.arange(len(self.counts)), types)

    @property
    def _is_lost_for_good(self) -> Bool[np.ndarray, " types"]:
        """Whether each type has a life and no repair."""
        return ~self._is_repaired & ~self._fails_on_demand

    @property
    def _has_lasting_failures(self) -> bool:
        """Whether some failure is never repaired, so that the system never returns to its start."""
        return bool(self._is_lost_for_good.any())

    @property
    def _is_uniform(self) -> bool:
        """Whether every type has a life, and either all or none are repaired."""
        is_repaired_alike = self.repair is None or self._is_repaired.all()
        return bool(is_repaired_alike and not self._fails_on_demand.any())

    def _with_full_leaves(self) -> Self:
        """The model with JAX leaves of their full shapes, which `equinox.tree_at` may have lost."""

        def is_laws(node: object) -> bool:
            return isinstance(node, Distribution | Components)

        def in_full(node: object) -> object:
            return broadcast(node, (len(self.counts),)) if isinstance(node, Distribution) else node

        model = jax.tree.map(in_full, self, is_leaf=is_laws)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)

    @property
    def _has_exponential_lives(self) -> bool:
        return all(isinstance(group.law, Exponential) for group in self._law_groups(self.life))

    @property
    def _is_markov(self) -> bool:
        """Whether the repair times are exponential too."""
        return all(isinstance(law, Exponential) for law in self._all_laws)

    # Redundancy and standby.

    @property
    def _failures_to_fail(self) -> Int[np.ndarray, " types"]:
        """How many failed units fail each type."""
        return np.array(self.counts, np.int32) - np.array(self.required, np.int32) + 1

    def _is_down(self, failed: Int[Array, "types lanes"]) -> Bool[Array, " lanes"]:
        if self.structure is None:
            return (failed >= self._failures_to_fail[:, None]).any(0)
        return analysis_of(self.structure).kernel.fails(failed > 0)

    @property
    def _standby_modes(self) -> Shaped[np.ndarray, " types"]:
        return np.broadcast_to(np.array(self.standby), (len(self.counts),))

    @property
    def _spare_ageing_rate(self) -> Float[Array, " types"]:
        """How fast a spare of each type ages, where an active unit ages at the rate 1."""
        warm = 0.0 if self.dormancy is None else self.dormancy
        modes = self._standby_modes
        return jnp.where(modes == "warm", warm, (modes == "hot").astype(float))

    def _units_at_risk(self, failed: Int[AnyArray, "types lanes"]) -> Float[Array, "types lanes"]:
        """The number of working units of each type, each spare weighted by its ageing rate."""
        working = np.array(self.counts, np.int32)[:, None] - failed
        if np.all(self._standby_modes == "hot"):
            return working.astype(float)
        active = jnp.minimum(working, np.array(self.required, np.int32)[:, None])
        return active + self._spare_ageing_rate[:, None] * (working - active)

    @property
    def _none_failed(self) -> Int[Array, "types 1"]:
        """The counts of one lane in which every unit works."""
        return jnp.zeros((len(self.counts), 1), jnp.int32)

    @property
    def _units_at_risk_when_new(self) -> Float[Array, " types"]:
        return self._units_at_risk(self._none_failed)[:, 0]

    # Crews and the queue.

    @property
    def _has_queue(self) -> bool:
        """Whether a failed unit may have to wait for a crew."""
        return bool(self._n_crews < np.dot(self.counts, self._is_repaired))

    @property
    def _n_crews(self) -> int:
        """The most repairs that can be in progress at once."""
        units = sum(self.counts)
        return units if self.crews is None else min(self.crews, units)

    @property
    def _has_dynamic_priority(self) -> bool:
        """Whether the most urgent type depends on how many units of each have failed."""
        return self.priority == "critical" and self.structure is None

    def _priority_order(self, failed: Int[Array, "types lanes"]) -> Int[Array, "types lanes"]:
        """Distinct numbers for the types. A free crew takes the waiting type with the lowest."""
        types = len(self.counts)
        if self._has_dynamic_priority:
            margin = self._failures_to_fail[:, None] - failed
            return margin * types + np.arange(types, dtype=np.int32)[:, None]
        return arguments.priority_ranks(self._types, self.priority)[:, None] + 0 * failed

    # Propagation.

    @property
    def _propagation_pairs(self) -> Int[np.ndarray, "pairs 2"]:
        """The positions of the source type and the target type of each pair."""
        pairs = [
            [analysis_of(self._types).position(name) for name in pair] for pair in self.propagation
        ]
        return np.array(pairs, np.int32).reshape(-1, 2)

    @property
    def _propagation_probabilities(self) -> Float[Array, " pairs"]:
        return jnp.stack(list(self.propagation.values())) if self.propagation else jnp.zeros(0)


def in_type_order(
    xp: Any, parts: Sequence[tuple[Sequence[int], ArrayLike]], types: int
) -> Float[AnyArray, " types"]:
    """One array from the values of some sets of types, with 0 for the types in none."""
    listed = [each for members, _ in parts for each in members]
    missing = np.setdiff1d(np.arange(types), listed)
    values = [xp.broadcast_to(value, (len(members),)) for members, value in parts]
    if len(missing):
        values.append(xp.zeros(len(missing)))
    return xp.concatenate(values)[np.argsort([*listed, *missing])]


def with_time(model: Repairable, time: Float[AnyArray, ""]) -> Repairable:
    """The model with a mission of this length."""
    time = namespace(time).asarray(time)
    return eqx.tree_at(lambda model: model.time, model, time, is_leaf=lambda node: node is None)


def check_measure(model: Repairable, measure: str, times: Times | None = None) -> None:
    """Refuse a measure that is unknown, or that this model does not have at these `times`."""
    one_of("measure", measure, MEASURES)
    if times is not None:
        if measure in MEAN_TIMES:
            raise ModelError(
                f"The {measure} is not a function of time. Leave out times=, or ask for"
                " measure='unavailability', measure='unreliability' or measure='expected_failures'."
            )
    elif measure in MISSION_MEASURES and model.time is None:
        raise ModelError(
            f"The measure {measure!r} is over a mission. Give the Repairable a time=, or pass"
            " times=."
        )
    elif model.repair is None and measure in LONG_RUN_MEASURES:
        raise ModelError(
            f"Without repair there is no steady state, and so no {measure}."
            " Ask for measure='unreliability' or 'mttf'."
        )
