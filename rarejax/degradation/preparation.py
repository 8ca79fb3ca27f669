"""What the estimators work out about a model before they sample it: their `prepared` option."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import float_type, is_concrete, namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.host import memoized
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.degradation.model import Degradation, failure_event
from rarejax.degradation.splitting_tree import Factors, GivenFactors, as_factors
from rarejax.degradation.tail_tables import TailTables, tabulate
from rarejax.degradation.time_at_risk import TimeProposal, time_proposal
from rarejax.degradation.twisting import Twist, adaptive_twist, exponential_twist

Result = TypeVar("Result")


class Preparation(eqx.Module):
    """The twists of a model, and what a pilot showed of conditional Monte Carlo on it.

    The twists are `None` if no stage is random. The last four fields come from the pilot, and are
    `None` if there was none.

    Attributes:
        twist: The adaptive twist.
        exponential: The exponential twist, if it was asked for.
        time_proposal: For the time at risk, if the model has a maintenance cycle.
        log_p: The pilot's estimate of the log of the failure probability.
        weights: The weights of the pilot's failures, which sum to 1.
        ratios: For each of `pilot.INTEGRANDS`, its value at those failures over p.
        near_step: Whether the integrand of the longest stage is often nearly a step.
    """

    twist: Twist | None = None
    exponential: Twist | None = None
    time_proposal: TimeProposal | None = None
    log_p: Float[AnyArray, ""] = None
    weights: Float[AnyArray, " failures"] = None
    ratios: Float[AnyArray, "integrands failures"] = None
    near_step: Bool[AnyArray, ""] = None

    @property
    def variances(self) -> Float[AnyArray, " integrands"]:
        """The relative variance of one observation of each integrand."""
        # If Z is the probability of failure given something, E[Z ** 2] = p E[Z | failure].
        return namespace(self).maximum((self.weights * self.ratios).sum(-1) - 1, 0.0)


class SplittingPreparation(eqx.Module):
    """The `prepared` option of `splitting` and `combined`.

    Attributes:
        factors: The number of copies that are made on entering each exposed stage.
        conditional: What `combined` needs at the leaves.
    """

    factors: Factors = eqx.field(static=True)
    conditional: Preparation | None = None

    def factors_to_use(self, model: Degradation, given: GivenFactors | None) -> Factors:
        """The caller's factors if there are any, and otherwise the prepared ones."""
        # An array is traced by this point, so it cannot set a shape. `prepare` has already read it.
        if given is None or eqx.is_array(given):
            return as_factors(model, self.factors)
        return as_factors(model, given)


def as_preparation(prepared: object, method: str) -> Preparation:
    if not isinstance(prepared, Preparation):
        raise ModelError(f"prepared must come from {method}.prepare(model).")
    return prepared


def set_up(function: Callable[..., Result], model: Degradation, *static: Hashable) -> Result:
    """`function(model, *static)`, without a gradient, and memoized if the numbers are concrete."""
    if not is_concrete(model):
        return function(stop_gradient(model), *static)
    # Concrete work is done at once, even within a caller's `jit`, in the precision of the run.
    with jax.core.eval_context(), np.errstate(over="ignore"):
        on_host = jax.tree.map(lambda leaf: np.array(leaf, float_type()), model)
        return memoized(function, on_host, *static)


def prepare_twists(model: Degradation, *, exponential: bool = False) -> Preparation:
    """The adaptive twist, and the exponential one if it is asked for."""
    return set_up(_twists, model, exponential)


def _twists(model: Degradation, exponential: bool) -> Preparation:
    preparation, tables = _tables_and_adaptive_twist(model)
    if not exponential or tables is None:
        return preparation
    return replace(preparation, exponential=_exponential_twist(model, tables))


@staged
def _tables_and_adaptive_twist(model: Degradation) -> tuple[Preparation, TailTables | None]:
    event = failure_event(model)
    if not event.groups:
        return Preparation(), None
    tables = tabulate(event)
    return from_tables(model, tables), tables


def from_tables(model: Degradation, tables: TailTables) -> Preparation:
    """The adaptive twist that these tables give."""
    event = failure_event(model)
    proposal = None if model.repair is None else time_proposal(event, tables)
    return Preparation(adaptive_twist(event, tables), time_proposal=proposal)


@staged
def _exponential_twist(model: Degradation, tables: TailTables) -> Twist:
    return exponential_twist(failure_event(model), tables)
