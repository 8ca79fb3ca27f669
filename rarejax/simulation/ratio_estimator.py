"""From the sums of an engine to an estimate, its error and its gradient.

A measure is the mean reward of a replication, or a ratio of the mean reward and the mean time (see
`replication`). The groups of `sums.count_groups` are the independent observations, and the error of
a ratio is the delta method's.

An engine runs in a `while_loop`, which JAX cannot differentiate in reverse mode, and its output is
a step function of the parameters anyway. So when a gradient is asked for, the engine is run with
scores, and the gradients that it accumulates are attached to the two means.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import ceil_div
from rarejax.core.blocks import stream_counted
from rarejax.core.gradients import nan_gradient, with_custom_jacobian, with_gradient_of
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean, Ratio, Summary
from rarejax.core.types import AnyArray, Array, Float, Int, Key, PyTree
from rarejax.simulation.replication import OF_MISSIONS
from rarejax.simulation.scores import count_parameters, unstack_gradients
from rarejax.simulation.sums import Sums
from rarejax.simulation.unseen_failures import UnseenFailureSummary

Simulate = Callable[..., tuple[Sums, PyTree]]
"""`simulate(parameters, key, size, *arguments, scored=...)` makes a process and runs an engine.

It returns the sums of `size` replications and the engine's diagnostics. Over blocks, the Booleans
among those are joined by or, and the numbers are added. It must close over no traced number.
"""


class Run(NamedTuple):
    """The merged blocks of a run.

    Attributes:
        summary: The estimate and its error, for `core.estimate.from_summary`.
        events: How many events were simulated.
        diagnostics: What the engine returned beside its sums.
    """

    summary: UnseenFailureSummary
    events: Float[Array, ""]
    diagnostics: PyTree


class _Block(NamedTuple):
    sample: Moments | Ratio
    events: Float[Array, ""]
    seen: Float[Array, " causes"]
    time: Float[Array, ""]
    diagnostics: PyTree


def run_replications(
    simulate: Simulate,
    key: Key,
    parameters: PyTree,
    *arguments: PyTree,
    measure: str,
    n: int,
    block_size: int,
    expected_shares: Float[AnyArray, "*causes"] = 0.0,
    unweighted: bool = False,
    failures_together: Float[AnyArray, ""] = 1.0,
    unused_fields: Collection[str] = (),
    without_gradient: PyTree = (),
) -> Run:
    """Estimate a measure from `n` replications, rounded up to a number of equal blocks.

    Args:
        simulate: The function that runs one block.
        key: A JAX random key.
        parameters: The pytree of float arrays in which the estimate can be differentiated.
        *arguments: Whatever else `simulate` takes.
        measure: The measure of the replication scheme that `simulate` uses.
        n: The number of replications.
        block_size: The most replications that one call of `simulate` may run.
        expected_shares: Each cause's expected share of the answer (see `unseen_failures`).
        unweighted: Whether every reward has the weight 1. The number of failed missions is then
            binomial, and gets a binomial interval.
        failures_together: The most failures that one rare event may bring. If a mean time sees
            none, its lower bound is divided by this.
        unused_fields: The fields of `parameters` on which this measure does not depend.
        without_gradient: The leaves whose effect the score misses. Their gradients are NaN.
    """
    blocks = ceil_div(n, block_size)
    size = ceil_div(n, blocks)
    is_count = measure == "expected_failures"
    is_binomial = unweighted and not is_count

    def run_block(key: Key, size: int, _count: Int[AnyArray, ""]) -> _Block:
        totals, (sums, diagnostics) = with_custom_jacobian(
            partial(_totals, simulate),
            partial(_totals_and_gradients, simulate, unused_fields),
            parameters,
            key,
            size,
            *arguments,
        )
        totals = nan_gradient(totals, without_gradient)
        if measure not in OF_MISSIONS:
            sample: Moments | Ratio = _ratio_of_groups(
                sums, totals, size, measure, unweighted=unweighted
            )
        elif is_binomial:
            sample = Moments.of_hits(totals[0], size)
        else:
            sample = _mean_of_groups(sums, totals, size, unweighted=unweighted)
        return _Block(sample, sums.events, sums.seen, sums.time.sum(), diagnostics)

    merged = stream_counted(run_block, key, blocks * size, size, 1)
    sample: Summary = merged.sample
    if isinstance(sample, Moments):
        sample = Mean(sample, low=0.0, high=1.0) if is_binomial else Mean(sample)
        if is_count:
            sample = replace(sample, ceiling=np.inf)
    shares = expected_shares + 0 * merged.seen
    is_mean_time = measure in ("mtbf", "mttf")
    exposure = merged.time / failures_together if is_mean_time else jnp.zeros(())
    summary = UnseenFailureSummary(sample, merged.seen, shares, exposure)
    return Run(summary, merged.events, merged.diagnostics)


def _with_totals(sums: Sums, diagnostics: PyTree) -> tuple[Float[Array, " 2"], PyTree]:
    """The total reward and time, which are differentiated, and then all that is not."""
    totals = jnp.stack([sums.reward.sum(), sums.time.sum()])
    return totals, (sums._replace(gradients=None), diagnostics)


def _totals(simulate: Simulate, *arguments: PyTree) -> tuple[Float[Array, " 2"], PyTree]:
    return _with_totals(*simulate(*arguments, scored=False))


def _totals_and_gradients(
    simulate: Simulate, unused_fields: Collection[str], parameters: PyTree, *arguments: PyTree
) -> tuple[tuple[Float[Array, " 2"], PyTree], PyTree]:
    sums, diagnostics = simulate(parameters, *arguments, scored=True)
    value = _with_totals(sums, diagnostics)
    gradients = sums.gradients
    if gradients is None:
        # A process that has no score must not give a silent zero.
        gradients = jnp.full((2, count_parameters(parameters)), np.nan)
    return value, unstack_gradients(parameters, gradients, unused_fields)


def _with_gradient_of_mean(moments: Moments, mean: Float[Array, ""]) -> Moments:
    """`moments`, whose mean takes its gradient from the same mean computed from the totals."""
    in_units = mean * jnp.exp(-moments.log_scale)
    return replace(moments, mean=with_gradient_of(moments.mean, in_units))


def _mean_of_groups(
    sums: Sums, totals: Float[Array, " 2"], size: int, *, unweighted: bool
) -> Moments:
    """The moments of the reward of a mission."""
    groups = len(sums.reward)
    group_sizes = (size - np.arange(groups) + groups - 1) // groups
    return _with_gradient_of_mean(
        Moments.of(sums.reward / group_sizes, weighted=not unweighted), totals[0] / size
    )


def _ratio_of_groups(
    sums: Sums, totals: Float[Array, " 2"], size: int, measure: str, *, unweighted: bool
) -> Ratio:
    """The paired moments of the reward and the time, scaled to one replication."""
    groups = len(sums.reward)
    reward = sums.reward * (groups / size)
    time = sums.time * (groups / size)
    # With no weights, outages of very unequal lengths must not be taken for a heavy tail of them.
    if measure == "unavailability":
        ratio = Ratio.of(reward, time, ceiling=1.0, weighted=not unweighted)
        numerator, denominator = totals / size
    else:
        ratio = Ratio.of(time, reward, weighted=not unweighted)
        denominator, numerator = totals / size
    top = _with_gradient_of_mean(ratio.top, numerator)
    bottom = _with_gradient_of_mean(ratio.bottom, denominator)
    return replace(ratio, top=top, bottom=bottom)
