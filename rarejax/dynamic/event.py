"""`BasicEvent`: how a leaf of a dynamic fault tree fails and is repaired."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np

from rarejax.core.arrays import is_concrete, namespace
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, ArrayLike, Bool, Float
from rarejax.core.validation import as_count, as_float, require
from rarejax.dist import Distribution, Exponential
from rarejax.dist.base import as_distribution
from rarejax.dynamic.gates import as_probability
from rarejax.dynamic.logic import COLD, UNSTATED, WARM, EventNode


class BasicEvent(eqx.Module):
    """The data of one event of a `DynamicTree`.

    With neither a life nor a probability, the event fails only through a dependency.

    Args:
        life: The law of its time to failure, or with `phases` that of each phase.
        probability: The chance that it has failed from the start, as on demand.
        dormancy: The pace at which it ages as a dormant spare: 0 if cold, and 1 if hot. For an
            exponential life it is the factor on the rate. The age is kept when the spare wakes.
        phases: How many phases of wear it passes through. It fails at the end of the last.
        repair: The law of its time to repair, after which it is as new.
        threshold: How many phases it must have completed for an inspection to notice. By default
            only failure is noticed, and with 0 nothing is.

    Examples:
        >>> import rarejax as rj
        >>> diesel = rj.BasicEvent(rj.dist.Weibull(1.5, 800.0), probability=0.02, dormancy=0.1)
        >>> print(diesel.life.scale, diesel.dormancy)
        800.0 0.1
    """

    life: Distribution | None
    probability: Float[AnyArray, ""] | None
    dormancy: Float[AnyArray, ""] | None
    repair: Distribution | None
    phases: int = eqx.field(static=True)
    threshold: int = eqx.field(static=True)
    # A dormancy of 0 and a probability of 1 decide what can happen, so they are not leaves.
    _standby: str = eqx.field(static=True, repr=False)
    _starts_failed: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        life: Any = None,
        *,
        probability: Float[ArrayLike, ""] | None = None,
        dormancy: Float[ArrayLike, ""] | None = None,
        phases: int = 1,
        repair: Any = None,
        threshold: int | None = None,
    ) -> None:
        self.life = _as_time_law("life", life)
        self.repair = _as_time_law("repair", repair)
        self.phases = as_count("phases", phases)
        self.threshold = self.phases if threshold is None else as_count("threshold", threshold, 0)
        if self.phases > MOST_PHASES:
            raise ModelError(f"phases may be at most {MOST_PHASES}, not {self.phases}.")
        if self.threshold > self.phases:
            raise ModelError(f"threshold is {self.threshold}, but phases is only {self.phases}.")
        if life is None and self.phases > 1:
            raise ModelError("An event with phases needs a life, which is the law of each.")

        chance = None if probability is None else as_probability("probability", probability)
        self._starts_failed = _is_exactly(chance, 1)
        self.probability = None if self._starts_failed or _is_exactly(chance, 0) else chance

        pace = None if dormancy is None else _as_pace(dormancy)
        self._standby = UNSTATED if pace is None else COLD if _is_exactly(pace, 0) else WARM
        self.dormancy = pace if self._standby == WARM else None

    def valid(self) -> Bool[AnyArray, ""]:
        """Whether every number is in its range, even when traced."""
        xp = namespace(self)
        checks = [np.True_]
        for law in (self.life, self.repair):
            if law is not None:
                checks.append(law.valid() & xp.all(xp.asarray(law.support[0]) >= 0))
        if self.probability is not None:
            checks.append(xp.all((self.probability >= 0) & (self.probability <= 1)))
        if self.dormancy is not None:
            checks.append(xp.all((self.dormancy >= 0) & (self.dormancy < np.inf)))
        return namespace(checks).stack(checks).all()

    @property
    def _may_start_failed(self) -> bool:
        return self._starts_failed or self.probability is not None

    def _node(self, name: Hashable) -> EventNode:
        """All that the logic needs to know of this event, which is none of its numbers."""
        return EventNode(
            name=name,
            life=_kind_of(self.life),
            repair=_kind_of(self.repair),
            standby=self._standby,
            phases=self.phases,
            threshold=self.threshold,
        )


MOST_PHASES = 1000
"""Each phase is a step of a sample and a state of a chain. A `Gamma` law serves for more."""


def as_event(name: Hashable, given: Any) -> BasicEvent:
    """A law stands for the event with that life, and a number for one with that probability."""
    if isinstance(given, BasicEvent):
        return given
    try:
        if isinstance(given, Distribution) or hasattr(given, "kwds"):
            return BasicEvent(given)
        return BasicEvent(probability=given)
    except ModelError as error:
        raise ModelError(f"For {name!r}, {error}") from None


def _kind_of(law: Distribution | None) -> str | None:
    if law is None:
        return None
    return "Exponential" if isinstance(law, Exponential) else type(law).__name__


def _is_exactly(number: Float[AnyArray, ""] | None, value: float) -> bool:
    return number is not None and is_concrete(number) and bool(number == value)


def _as_pace(dormancy: Float[ArrayLike, ""]) -> Float[AnyArray, ""]:
    pace = as_float("dormancy", dormancy)
    if pace.ndim:
        raise ModelError("dormancy must be one number, not an array of them.")
    require("dormancy", pace, lambda d: (d >= 0) & (d < np.inf), "finite and not negative")
    return pace


def _as_time_law(role: str, given: Any) -> Distribution | None:
    if given is None:
        return None
    law = as_distribution(role, given)
    if law.batch_shape:
        raise ModelError(f"{role} must be one law, not an array of them.")
    least, _ = law.support
    if is_concrete(least) and least < 0:
        raise ModelError(
            f"{role} is a time, but this {type(law).__name__} can be negative."
            " Use rarejax.dist.Truncated(law, low=0)."
        )
    return law
