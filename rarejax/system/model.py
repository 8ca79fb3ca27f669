"""`System`: a structure whose components fail independently and are not repaired."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, is_concrete, to_host
from rarejax.core.errors import ModelError, listing
from rarejax.core.host import outside_trace
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.staged import staged
from rarejax.core.validation import as_float, require
from rarejax.dist import Distribution
from rarejax.structure.components import Components, Layout, gather
from rarejax.structure.structure import Structure
from rarejax.system.formulas import Formulas


class System(Model):
    """A fault tree, block diagram or network, with its components' data.

    Args:
        structure: The logic.
        components: Probabilities of failure or lifetime laws: a mapping by name, one for all, or an
            array or array-valued law in the order of `structure.names`.
        time: When the probability of failure is wanted, if any component has a lifetime.
        parameters: The named numbers that the formulas of an Open-PSA file use.
    """

    structure: Structure = eqx.field(static=True)
    components: Components
    time: Array | None
    parameters: Named
    _deviates: Any = eqx.field(static=True, repr=False)

    def __init__(
        self,
        structure: Structure,
        components: Any,
        time: Any = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        _deviates: Any = None,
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
        self.time = None if time is None else as_float("time", time)
        if self.time is not None:
            if self.time.ndim:
                raise ModelError(
                    "time must be one number. For a curve, pass times= to the estimator."
                )
            require("time", self.time, lambda t: (t >= 0) & (t < np.inf), "finite and not negative")
        for group, members in zip(
            self.components._groups, self.components._layout.members, strict=True
        ):
            _check_group(group, [structure.names[i] for i in members], self.parameters)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return np.shape(jax.tree.leaves(self.components)[0])[:-1]

    def valid(self) -> Array:
        checks = [
            group.valid() for group in self.components._groups if isinstance(group, Distribution)
        ]
        if self.time is not None or not self._needs_time:
            p = self.probabilities()
            checks += [
                jnp.all((p >= 0) & (p <= 1)),
                jnp.all(jnp.asarray(0 if self.time is None else self.time) >= 0),
            ]
        return jnp.all(jnp.stack(checks)) if checks else jnp.bool_(True)

    def probabilities(self, time: Any = None) -> Array:
        """Each component's probability of having failed by `time`, in the order of
        `structure.names`.
        """
        return self._both(time)[0]

    @property
    def _needs_time(self) -> bool:
        return not all(hasattr(group, "dtype") for group in self.components._groups)

    def _both(self, time: Any = None) -> tuple[Array, Array]:
        """The probabilities of having failed and of working, each with its own digits."""
        time = self.time if time is None else time
        if time is None and self._needs_time:
            raise ModelError(
                "Some components have lifetimes, so a probability needs a time."
                " Give System a time=."
            )

        def both(group: Any, _: np.ndarray) -> tuple[Array, Array]:
            if isinstance(group, Distribution):
                return group.cdf(time), group.sf(time)
            p = (
                group.probabilities(self.parameters, time)
                if isinstance(group, Formulas)
                else jnp.asarray(group)
            )
            return p, 1 - p

        return self.components._each(both)

    def _on_host(self, time: Any = None) -> tuple[np.ndarray, np.ndarray] | None:
        """`_both` in float64, for preparing a method, or `None` if the numbers are traced."""
        if not is_concrete((self, time)):
            return None
        model, time = to_host((self, None if time is None else as_float("time", time)))
        if not self._needs_time:
            p = model.components._groups[0]
            return p, 1 - p
        return outside_trace(lambda: _staged_both(model, time))

    def _lifetimes(self, purpose: str) -> Components:
        """The components with every group a `Distribution`. `purpose` opens the error if one has no
        lifetime.
        """
        layout = self.components._layout
        pairs = []
        lacking = list[int]()
        for members, group in zip(layout.members, self.components._groups, strict=True):
            if isinstance(group, Distribution):
                pairs.append((members, group))
            elif not isinstance(group, Formulas):
                lacking += members
            elif bad := group.without_lifetime():
                lacking += [members[j] for j in bad]
            else:
                pairs += [
                    (tuple(members[j] for j in js), law)
                    for js, law in group.lifetimes(self.parameters)
                ]
        if lacking:
            names = listing((self.structure.names[i] for i in lacking), 5)
            raise ModelError(
                f"{purpose} Give a law from rarejax.dist, not a plain probability, for {names}."
            )
        return Components(
            Layout(self.structure, layout.order, tuple(m for m, _ in pairs)), [g for _, g in pairs]
        )


_staged_both = staged(System._both)


def _check_group(group: Any, names: list[Any], parameters: Mapping[str, Array]) -> None:
    if isinstance(group, Formulas):
        if missing := [name for name in group.code.parameters if name not in parameters]:
            raise ModelError(
                f"The components' formulas need the parameters {listing(missing)}."
                " Give parameters=."
            )
    elif not isinstance(group, Distribution) and is_concrete(group):
        p = np.asarray(group)
        for j in np.flatnonzero(~((p >= 0) & (p <= 1)))[:1]:
            raise ModelError(
                f"The probability of {names[j]!r} must be between 0 and 1, not {p[j]:g}."
            )
