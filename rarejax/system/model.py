"""`System`: a structure whose components fail independently."""

from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.errors import ModelError, listing
from rarejax.core.host import outside_trace
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Array, ArrayLike, Bool, Float, Int
from rarejax.core.validation import as_float, require
from rarejax.dist import Distribution
from rarejax.structure.components import Components, Group, gather, groups_of, map_groups, regrouped
from rarejax.structure.structure import Structure
from rarejax.system.open_psa_formulas.deviates import Deviates
from rarejax.system.open_psa_formulas.formulas import Formulas
from rarejax.system.open_psa_formulas.operations import PERIODIC_TESTS
from rarejax.system.open_psa_formulas.time_dependence import time_dependence
from rarejax.system.restored import Restored, as_formulas


class WithBasicEvents(Model):
    """The base of the models that an Open-PSA file can give: `System` and `EventTree`."""

    components: eqx.AbstractVar[Components]
    _deviates: eqx.AbstractVar[Deviates | None]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""
        return np.shape(jax.tree.leaves(self.components)[0])[:-1]


class System(WithBasicEvents):
    """A fault tree, block diagram or network, with its components' data.

    The components fail independently. `rarejax.estimate` gives the probability that the system has
    failed, and if its components have lifetimes, its mean life too. Among lifetimes, a plain
    probability is that of having failed from the start, as on demand. A safety function has the
    measures `"pfd"` and `"pfh"`. The estimators are in `rarejax.system`, `rarejax.lifetime` and
    `rarejax.safety`.

    Args:
        structure: The logic, from `series`, `any_of` and the like, or from a `Structure` method.
        components: Probabilities of failure, lifetime laws, or components that are `ProofTested`
            or `Monitored`. Give a mapping by name, one for all, or an array or array-valued law in
            the order of `structure.names`.
        time: When the probability of failure is wanted, if any component has a lifetime.
        parameters: The named numbers that the formulas of an Open-PSA file use.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> logic = rj.series("tank", rj.parallel("pump 1", "pump 2"))
        >>> pump = rj.dist.Exponential(rate=1e-6)
        >>> plant = rj.System(logic, {"tank": 1e-9, "pump 1": pump, "pump 2": pump}, time=100)
        >>> print(f"{rj.estimate(jax.random.key(0), plant).value:.2e}")
        1.10e-08
    """

    structure: Structure = eqx.field(static=True)
    components: Components
    time: Float[AnyArray, ""] | None
    parameters: Named
    _deviates: Deviates | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        structure: Structure,
        components: Any,
        time: Float[ArrayLike, ""] | None = None,
        *,
        parameters: Mapping[str, Float[ArrayLike, ""]] | None = None,
        _deviates: Deviates | None = None,
    ) -> None:
        if not isinstance(structure, Structure):
            raise ModelError(
                "structure must be a Structure, such as rarejax.series('A', 'B'), not"
                f" {structure!r}."
            )
        if not structure.names:
            raise ModelError("The structure has no components.")
        self.structure = structure
        self.components = gather(structure, components)
        self._deviates = _deviates
        self.parameters = Named(
            {name: as_float(name, value) for name, value in (parameters or {}).items()}
        )
        self.time = None if time is None else as_time(time)
        for group in groups_of(self.components):
            names = [structure.names[position] for position in group.positions]
            check_group(group.data, names, self.parameters)

    def valid(self) -> Bool[Array, ""]:
        """Whether every law is valid and every probability is between 0 and 1, even when traced."""
        checks = checks_of_groups(self.components)
        if self.time is not None or not needs_time(self):
            p = self.probabilities()
            checks.append(jnp.all((p >= 0) & (p <= 1)))
            checks.append(jnp.all(jnp.asarray(0 if self.time is None else self.time) >= 0))
        return jnp.all(jnp.stack(checks)) if checks else jnp.bool_(True)

    def probabilities(
        self, time: Float[ArrayLike, ""] | None = None
    ) -> Float[Array, " components"]:
        """Each component's probability of having failed, in the order of `structure.names`.

        Args:
            time: The time by which, instead of the model's `time`.
        """
        p, _ = failed_and_working(self, time)
        return p


def checks_of_groups(components: Components) -> list[Bool[AnyArray, ""]]:
    """Whether the parameters of each group that has some are in their ranges."""
    groups = (group.data for group in groups_of(components))
    return [data.valid() for data in groups if isinstance(data, Distribution | Restored)]


def with_formulas(components: Components) -> Components:
    """The components, with those that are tested or monitored as formulas."""
    groups = [
        Group(positions, as_formulas(data) if isinstance(data, Restored) else data)
        for positions, data in groups_of(components)
    ]
    return regrouped(components, groups)


def needs_time(model: WithBasicEvents) -> bool:
    """Whether any component has a law or a formula, instead of a plain probability."""
    return not all(hasattr(group.data, "dtype") for group in groups_of(model.components))


def has_tests(model: System) -> bool:
    """Whether some component is tested periodically as the model's time goes by."""
    groups = groups_of(with_formulas(model.components))
    codes = [group.data.code for group in groups if isinstance(group.data, Formulas)]
    return any(
        code.operations[slot - code.first_operation].op in PERIODIC_TESTS.values()
        for code in codes
        for slot in time_dependence(code).jumping
    )


def deviates_of(model: Model) -> Deviates | None:
    """The uncertainty that the model's files stated, if any."""
    return model._deviates if isinstance(model, WithBasicEvents) else None


def failed_and_working(
    model: System, time: Float[ArrayLike, ""] | None = None
) -> tuple[Float[Array, " components"], Float[Array, " components"]]:
    """The probabilities p of having failed and q of working, each with its own digits."""
    time = model.time if time is None else time
    if time is None and needs_time(model):
        raise ModelError(
            "Some components have lifetimes, so a probability needs a time. Give System a time=."
        )
    return probabilities_of(model.components, model.parameters, time)


def probabilities_of(
    components: Components, parameters: Named, time: Float[ArrayLike, ""] | None
) -> tuple[Float[Array, " components"], Float[Array, " components"]]:
    """The same, for components that belong to any model."""

    def of_group(data: Any, _: Int[np.ndarray, " members"]) -> tuple[Array, Array]:
        if isinstance(data, Distribution):
            return data.cdf(time), data.sf(time)
        if isinstance(data, Formulas):
            p = data.probabilities(parameters, time)
        else:
            p = jnp.asarray(data)
        return p, 1 - p

    return map_groups(with_formulas(components), of_group)


_staged_failed_and_working = staged(failed_and_working)


def failed_and_working_on_host(
    model: System, time: Float[ArrayLike, ""] | None = None
) -> tuple[Float[np.ndarray, " components"], Float[np.ndarray, " components"]] | None:
    """The same in float64, for preparing a method, or `None` if the numbers are traced."""
    if not is_concrete((model, time)):
        return None
    model, time = to_host((model, None if time is None else as_float("time", time)))
    if not needs_time(model):
        # Plain probabilities are all in one group, in the structure's order.
        p = groups_of(model.components)[0].data
        return p, 1 - p
    return outside_trace(lambda: _staged_failed_and_working(model, time))


def lifetime_laws(model: System, purpose: str, *, on_demand: bool = False) -> Components:
    """The components, with every group a `Distribution`.

    If components may fail `on_demand`, a group may be an array of plain probabilities instead,
    though not every one. `purpose` is the sentence that opens the error for any other component.
    """
    with_law: list[Group] = []
    plain: list[Group] = []
    for group in groups_of(with_formulas(model.components)):
        if not isinstance(group.data, Formulas):
            (with_law if isinstance(group.data, Distribution) else plain).append(group)
            continue
        for members, law in group.data.lifetimes(model.parameters):
            with_law.append(Group(tuple(group.positions[member] for member in members), law))
        if members := group.data.without_time():
            p = group.data.probabilities(model.parameters, 1.0)[np.array(members)]
            plain.append(Group(tuple(group.positions[member] for member in members), p))

    groups = with_law + plain if on_demand and with_law else with_law
    found = {position for group in groups for position in group.positions}
    lacking = [name for position, name in enumerate(model.structure.names) if position not in found]
    if lacking:
        raise ModelError(f"{purpose} Give a law from rarejax.dist for {listing(lacking, 5)}.")
    return regrouped(model.components, groups)


def as_time(time: Float[ArrayLike, ""]) -> Float[AnyArray, ""]:
    array = as_float("time", time)
    if array.ndim:
        raise ModelError("time must be one number. For a curve, pass times= to the estimator.")
    require("time", array, lambda t: (t >= 0) & (t < np.inf), "finite and not negative")
    return array


def check_group(data: Any, names: list[Hashable], parameters: Named) -> None:
    if isinstance(data, Formulas):
        missing = [name for name in data.code.parameters if name not in parameters]
        if missing:
            raise ModelError(
                f"The components' formulas need the parameters {listing(missing)}."
                " Give parameters=."
            )
    elif hasattr(data, "dtype") and is_concrete(data):
        p = np.asarray(data)
        out_of_range = np.flatnonzero(~((p >= 0) & (p <= 1)))
        if len(out_of_range):
            first = out_of_range[0]
            raise ModelError(
                f"The probability of {names[first]!r} must be between 0 and 1, not {p[first]:g}."
            )
