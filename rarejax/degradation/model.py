"""A unit that wears through stages, and fails if a shock comes before its preventive repair.

The process is that of Borodina and Lukashenko (section 1), whose symbols this package keeps:

    T_i   the time in stage i             K   the stage of preventive repair, `count`
    V     the time from M to the shock    M   the first exposed stage, `exposed`
    U_K   the time of preventive repair   L   the stage after preventive repair, `restored`
    U_F   the time of repair after a failure

With S = T_M + ... + T_{K-1}, a cycle ends in failure with the probability

    p_F = P(S >= V).                                                                (equation 2)
"""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.types import Array, Bool, PyTree
from rarejax.core.validation import as_count
from rarejax.degradation.stages import StageGroup, SumVersusShock, group_by_kind
from rarejax.dist.base import Distribution, as_distribution, broadcast

Law: TypeAlias = Distribution | Any
"""A law of `rarejax.dist`, or a frozen SciPy distribution, which has no public type."""


class Degradation(Model):
    """A sum of stage times S and a shock time V. The unit fails if `S >= V`.

    All the times are independent. This form has the one measure `"probability"`, and with a
    `Constant` shock that is the tail of a sum. `from_process` describes the whole maintenance
    cycle, which the other measures need. The estimators are in `rarejax.degradation`.

    Args:
        stages: A list with the law of each exposed stage, or one law for `count` stages. Laws whose
            parameters are arrays make a stack of models, and not unequal stages.
        shock: The law of V.
        count: The number of stages, which is needed only with a single law.

    Raises:
        ModelError: If a law allows negative times.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> wear = rj.Degradation(rj.dist.Exponential(1.0), rj.dist.Constant(30.0), count=5)
        >>> result = rj.estimate(jax.random.key(0), wear, rtol=0.005)
        >>> print(f"{result.value:.0e}")
        4e-09

    References:
        A. Borodina and O. Lukashenko, A variance reduction technique for the failure probability
        estimation, section 1.

        A. V. Borodina, D. V. Efrosinin and E. V. Morozov (2017), Application of splitting to
        failure estimation in controllable degradation system, Communications in Computer and
        Information Science 700, 217-230.
    """

    stages: Distribution | tuple[Distribution, ...]
    shock: Distribution
    repair: Distribution | None
    renewal: Distribution | None
    count: int = eqx.field(static=True)
    exposed: int = eqx.field(static=True)
    restored: int = eqx.field(static=True)

    def __init__(self, stages: Law | Sequence[Law], shock: Law, count: int | None = None) -> None:
        laws, self.count = _stage_laws(stages, count)
        self.stages, self.shock = _broadcast_together((laws, _as_time("shock", shock)))
        self.repair = None
        self.renewal = None
        self.exposed = 0
        self.restored = 0

    @classmethod
    def from_process(
        cls,
        stages: Law | Sequence[Law],
        shock: Law,
        exposed: int,
        restored: int,
        repair: Law,
        renewal: Law,
        count: int | None = None,
    ) -> Self:
        """Describe the whole cycle, with preventive repair at stage K, the number of stages.

        Args:
            stages: The laws of the times in stages 0 to K - 1, or one law with `count=K`.
            shock: The law of the time to the shock, counted from entering stage `exposed`.
            exposed: M, the first stage in which a shock causes failure, from 0 to K - 1.
            restored: L, the stage to which preventive repair returns the unit, from 0 to M.
            repair: The law of the duration of a preventive repair.
            renewal: That of the repair after a failure, which returns the unit to stage 0.
            count: The number of stages, which is needed only with a single law.

        Returns:
            A model that also has the measures `"cycle_length"`, `"mttf"` and `"unavailability"`.

        Examples:
            >>> import rarejax as rj
            >>> from rarejax.dist import Constant, Weibull
            >>> unit = rj.Degradation.from_process(
            ...     Weibull(2.0, 100.0), Weibull(3.0, 4000.0), exposed=3, restored=1,
            ...     repair=Constant(5.0), renewal=Constant(200.0), count=8,
            ... )
            >>> unit.count - unit.exposed
            5
        """
        model = cls(stages, shock, count)
        exposed = as_count("exposed", exposed, least=0)
        restored = as_count("restored", restored, least=0)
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
        laws = {
            "stages": model.stages,
            "shock": model.shock,
            "repair": _as_time("repair", repair),
            "renewal": _as_time("renewal", renewal),
        }
        fields = _broadcast_together(laws) | {"exposed": exposed, "restored": restored}
        # The module is frozen, but nothing else has seen it yet.
        for name, value in fields.items():
            object.__setattr__(model, name, value)
        return model

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The shape of the stack of models, which is empty for one model."""
        return self.shock.batch_shape

    def valid(self) -> Bool[Array, ""]:
        """Whether every law has valid parameters and no negative times. It can be traced."""
        laws = [group.law for group in stage_groups(self, range(self.count))]
        laws += [law for law in (self.shock, self.repair, self.renewal) if law is not None]
        each_is_valid = [law.valid() & jnp.all(jnp.asarray(law.support[0]) >= 0) for law in laws]
        return jnp.all(jnp.stack(each_is_valid))


def exposed_count(model: Degradation) -> int:
    """K - M, the number of stages in which a shock causes failure."""
    return model.count - model.exposed


def stage_groups(model: Degradation, numbers: Sequence[int]) -> list[StageGroup]:
    """The stages with these numbers, gathered by kind of law."""
    if isinstance(model.stages, Distribution):
        return [StageGroup(model.stages, len(numbers))] if numbers else []
    return group_by_kind([model.stages[number] for number in numbers])


def failure_event(model: Degradation) -> SumVersusShock:
    return SumVersusShock.of(stage_groups(model, range(model.exposed, model.count)), model.shock)


def _as_time(name: str, value: Law) -> Distribution:
    """`value` as a law, which must not allow negative times."""
    law = as_distribution(name, value)
    least = law.support[0]
    if is_concrete(least) and np.any(np.asarray(least) < 0):
        raise ModelError(
            f"{name} is a time, but this {type(law).__name__} law reaches down to"
            f" {np.min(least):g}. Use a law on the positive numbers, or Truncated(law, low=0)."
        )
    return law


def _stage_laws(
    stages: Law | Sequence[Law], count: int | None
) -> tuple[Distribution | tuple[Distribution, ...], int]:
    """The one law that the stages share or a law for each, and the number of stages."""
    if count is not None:
        count = as_count("count", count)
    if not isinstance(stages, Sequence) or isinstance(stages, str):
        law = _as_time("stages", stages)
        if count is None:
            raise ModelError(
                "One law for the stages needs count, their number. Or give a list of laws."
            )
        return law, count

    laws = tuple(_as_time(f"stages[{index}]", law) for index, law in enumerate(stages))
    if not laws:
        raise ModelError("stages is empty. Give at least one law.")
    if count is None or count == len(laws):
        return laws, len(laws)
    if len(laws) > 1:
        raise ModelError(f"count is {count}, but stages lists {len(laws)} laws. Leave count out.")
    return laws[0], count


def _broadcast_together(laws: PyTree) -> PyTree:
    """Every law in a pytree broadcast to one shape, which is that of the stack of models."""
    flat, tree = jax.tree.flatten(laws, is_leaf=lambda node: isinstance(node, Distribution))
    shapes = {law.batch_shape for law in flat}
    if len(shapes) == 1:
        return laws
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(
            f"The laws' parameters have shapes {sorted(shapes)}, which do not broadcast."
            " Arrays make a stack of models: for unequal stages, give a list of laws."
        ) from None
    return jax.tree.unflatten(tree, [broadcast(law, shape) for law in flat])
