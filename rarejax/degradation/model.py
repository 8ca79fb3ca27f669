"""A unit that wears through stages and races a shock to its preventive repair.

The process is that of Borodina and Lukashenko, "A Variance Reduction Technique for the Failure
Probability Estimation".
"""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, is_concrete
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.validation import as_count
from rarejax.degradation.stages import Group, grouped
from rarejax.dist.base import Distribution, as_distribution, broadcast


class Degradation(Model):
    """The race between a sum of stage times S and a shock time V. The unit fails if `S >= V`.

    Args:
        stages: The laws of the exposed stages, or one law for `count` independent stages.
        shock: The law of V. With a `Constant`, the failure probability is the tail of the sum.
        count: The number of stages, needed with a single law.

    `from_process` describes the whole maintenance cycle, which the measures other than
    `"probability"` need.
    """

    stages: Distribution | tuple[Distribution, ...]
    shock: Distribution
    repair: Distribution | None
    renewal: Distribution | None
    count: int = eqx.field(static=True)
    exposed: int = eqx.field(static=True)
    restored: int = eqx.field(static=True)

    def __init__(self, stages: Any, shock: Any, count: int | None = None) -> None:
        laws, self.count = _stage_laws(stages, count)
        self.stages, self.shock = _one_shape((laws, _time("shock", shock)))
        self.repair = self.renewal = None
        self.exposed = self.restored = 0

    @classmethod
    def from_process(
        cls,
        stages: Any,
        shock: Any,
        exposed: int,
        restored: int,
        repair: Any,
        renewal: Any,
        count: int | None = None,
    ) -> Self:
        """The whole cycle, with preventive repair at stage K, the number of stages.

        Args:
            stages: The laws of the times in stages 0 to K - 1, or one law with `count=K`.
            shock: The time to the shock, counted from entering stage `exposed`.
            exposed: M, the first stage in which a shock causes failure.
            restored: L, the stage to which preventive repair returns the unit.
            repair: The duration of a preventive repair.
            renewal: The duration of the repair after a failure, which returns the unit to stage 0.
            count: The number of stages, needed with a single law.
        """
        model = cls(stages, shock, count)
        exposed = as_count("exposed", exposed, 0)
        restored = as_count("restored", restored, 0)
        if exposed >= model.count:
            raise ModelError(
                f"exposed must be below the number of stages, {model.count}, not {exposed}."
                " Stages count from 0."
            )
        if restored > exposed:
            raise ModelError(
                f"restored must be at most exposed, {exposed}, not {restored}:"
                " every cycle passes through that stage."
            )
        laws = _one_shape(
            (model.stages, model.shock, _time("repair", repair), _time("renewal", renewal))
        )
        names = ("stages", "shock", "repair", "renewal", "exposed", "restored")
        for name, value in zip(names, (*laws, exposed, restored), strict=True):
            object.__setattr__(model, name, value)
        return model

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return self.shock.batch_shape

    def valid(self) -> Array:
        laws = [group.law for group in self._groups(range(self.count))]
        laws += [law for law in (self.shock, self.repair, self.renewal) if law is not None]
        return jnp.all(
            jnp.stack([law.valid() & jnp.all(jnp.asarray(law.support[0]) >= 0) for law in laws])
        )

    def _groups(self, numbers: Sequence[int]) -> list[Group]:
        """The stages with these numbers, gathered by kind of law."""
        if isinstance(self.stages, Distribution):
            return [Group(self.stages, len(numbers))] if numbers else []
        return grouped([self.stages[number] for number in numbers])


def _time(name: str, value: Any) -> Distribution:
    law = as_distribution(name, value)
    least = law.support[0]
    if is_concrete(least) and np.any(np.asarray(least) < 0):
        raise ModelError(
            f"{name} is a time, but this {type(law).__name__} law reaches down to"
            f" {np.min(least):g}. "
            "Use a law on the positive numbers, or Truncated(law, low=0)."
        )
    return law


def _stage_laws(stages: Any, count: int | None) -> tuple[Any, int]:
    count = None if count is None else as_count("count", count)
    if not isinstance(stages, Sequence) or isinstance(stages, str):
        law = _time("stages", stages)
        if count is None:
            raise ModelError(
                "One law for the stages needs count, their number. Or give a list of laws."
            )
        return law, count
    laws = tuple(_time(f"stages[{index}]", law) for index, law in enumerate(stages))
    if not laws:
        raise ModelError("stages is empty. Give at least one law.")
    if count in (None, len(laws)):
        return laws, len(laws)
    if len(laws) > 1:
        raise ModelError(f"count is {count}, but stages lists {len(laws)} laws. Leave count out.")
    return laws[0], count


def _one_shape(laws: Any) -> Any:
    """Every law broadcast to one shape, that of the stack of models."""
    flat, tree = jax.tree.flatten(laws, is_leaf=lambda node: isinstance(node, Distribution))
    shapes = {law.batch_shape for law in flat}
    if len(shapes) == 1:
        return laws
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(
            f"The laws' parameters have shapes {sorted(shapes)}, which do not broadcast."
            " Arrays make a stack of "
            "models: for unequal stages, give a list of laws."
        ) from None
    return jax.tree.unflatten(tree, [broadcast(law, shape) for law in flat])
