"""Importance sampling of a process, by a change of its noise that may depend on the state.

The noise of step t is drawn from a proposal q(z | x_t) in place of its own density p. A path that
fails at step T then counts with its likelihood ratio

    L = product over t < T of p(z_t) / q(z_t | x_t).

By default q is learned, as an approximation to the proposal that has no variance (L'Ecuyer and
Tuffin, 2011). See `pilot/twisting.py`.

A measure of the long run is a ratio over regenerative cycles. As in Goyal and others (1992), its
numerator comes from cycles that are twisted until they fail, and its denominator from natural ones.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, summary_of
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, is_incurable
from rarejax.core.types import Key
from rarejax.core.user.function import UserFunction
from rarejax.process.estimation import PLAIN_STRIDE, sample, simulate_independently
from rarejax.process.model import Process
from rarejax.process.options import as_proposal, proposal_tracer
from rarejax.process.pilot.survey import MOST_TABLE_ENTRIES, Survey
from rarejax.process.planning import (
    block_plan,
    ended_by,
    needs_numbers,
    no_answer,
    planner,
    prepared_on_host,
    trial,
)
from rarejax.process.preparation import Preparation, check_measure, checked, purpose, step_cap
from rarejax.process.proposals import GivenProposal, Proposal
from rarejax.process.simulator import Setup

_NAME = "importance_sampling"

# Tuned: a good proposal needs only some hundreds of paths for 5%, and so many measure its variance.
PATHS_IN_BLOCK = 1024
# Tuned: the relative variance of a path up to which a trial can be believed. A poor proposal hides
# most of its variance from a thousand paths, but seldom shows less than this.
STEADY_VARIANCE = 10.0
# Tuned: the run is this much longer than the trial calls for, so that it is seldom extended.
_LENGTH_MARGIN = 1.4
# Tuned: the time that a failing cycle spends failed varies whatever the proposal is, which
# multiplies the variance by about this much in the queues of tests/problems/process.py.
_SPREAD_OF_OUTAGES = 3.0


def prepare(model: Process, *, measure: str = "probability", proposal: Any = None) -> Any:
    """Learn a proposal from a pilot, unless one is given.

    The result is unbiased for any model of the same shape. It is efficient only for nearby numbers,
    and only while the thresholds in `step` stay where they were.

    Args:
        model: The process. Its numbers must be concrete if there is no `proposal`.
        measure: That of the estimator.
        proposal: That of the estimator.

    Returns:
        The value to pass as `prepared`.
    """
    traced = model.traced()
    if proposal is not None:
        check_measure(traced, measure)
        return Preparation(purpose(_NAME, traced, measure))
    found = prepared_on_host(_prepared, traced, measure, None)
    if found is None:
        raise needs_numbers(_NAME)
    return found


def _prepared(survey: Survey) -> Preparation:
    if survey.in_windows:
        raise ModelError(
            f"{_NAME} needs cycles for {survey.measure!r}, and this process does not return to its"
            " start. Use 'restart'."
        )
    if survey.chance is None:
        raise ModelError(
            "The pilot found no way to failure, so it has no proposal. Give proposal=."
        )
    if survey.proposal_entries > MOST_TABLE_ENTRIES:
        raise ModelError(
            "The noise has too many components to learn a proposal. Give one, or use 'restart'."
        )
    return Preparation(purpose(_NAME, survey.model, survey.measure), proposal=survey.proposal)


@estimator(Process, prepare, functions={"proposal": proposal_tracer})
def importance_sampling(
    key: Key,
    model: Process,
    n: int,
    *,
    measure: str = "probability",
    proposal: Any = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """Estimate a measure of a process from paths whose noise is changed to make them fail.

    With a good proposal it is by far the quickest method, and it alone can make a single rare draw
    frequent. The learned one is good if the state has one number that matters, or lies on a small
    lattice. A poor proposal has heavy-tailed weights, so for any other state prefer `restart`.

    Args:
        key: A JAX random key.
        model: The process.
        n: The number of paths, or of pairs of regenerative cycles.
        measure: `"probability"`, or for a process that returns to its start also `"mttf"` or
            `"unavailability"`.
        proposal: The laws to draw the noise from, given like the model's `noise`, or a function of
            the state that returns them. Such a function takes `args` like the model's own, and also
            the keyword `steps_left` if it has that parameter. By default one is learned.
        max_steps: The steps after which a path counts as endless, as in `crude`.
        prepared: The result of `importance_sampling.prepare`. A model that is traced by `jit` or
            `vmap` needs it, or else a `proposal`.

    Returns:
        An `Estimate`. Its status is `COLLAPSED` if a few weights carry it, and `OUT_OF_RANGE` if
        the proposal cannot give every value that the noise can.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> down = rj.dist.Normal(-1, 1)
        >>> up = rj.dist.Normal(1, 1)
        >>> walk = rj.Process(lambda x, z: x + z, 0.0, down, lambda x: 20 - x, steps=100)
        >>> result = rj.process.importance_sampling(jax.random.key(0), walk, 10**4, proposal=up)
        >>> print(f"{result.value:.0e}")
        1e-18

    References:
        P. L'Ecuyer and B. Tuffin (2011), Approximating zero-variance importance sampling in a
        reliability setting, Annals of Operations Research.

        A. Goyal, P. Shahabuddin, P. Heidelberger, V. F. Nicola and P. W. Glynn (1992), A unified
        framework for simulating Markovian models of highly dependable systems, IEEE Transactions on
        Computers.
    """
    traced = model.traced()
    prepared = checked(prepared, _NAME, traced, measure)
    drawn_from: Proposal | None = prepared.proposal
    if isinstance(proposal, UserFunction):
        drawn_from = GivenProposal(proposal)
    elif proposal is not None:
        drawn_from = GivenProposal(as_proposal(traced, proposal))
    if drawn_from is None:
        raise ModelError(f"This prepared was made for a proposal, so give {_NAME} that too.")
    cap = step_cap(traced, prepared.course, max_steps)
    setup = Setup(traced, measure, None, PLAIN_STRIDE, cap, proposal=drawn_from)
    run = sample(simulate_independently, key, setup, prepared, n)
    return run.estimate(_NAME, run.diagnostics.status)


def tried(survey: Survey, goal: Goal, options: Options) -> tuple[Plan, float]:
    """The plan, and the relative variance of one path in a trial, which is infinite if unknown."""
    prepared = options.get("prepared")
    if prepared is None and options.get("proposal") is not None:
        prepared = Preparation(purpose(_NAME, survey.model, goal.measure))
    if prepared is None and survey.chance is None:
        reason = "The pilot found no way to failure."
        return no_answer(_NAME, goal, Status.NOT_REACHED, reason), np.inf
    options = {**options, "prepared": prepared or _prepared(survey)}
    first = trial(survey, importance_sampling, options, PATHS_IN_BLOCK)
    if is_incurable(first.status):
        return ended_by(first), np.inf
    made = block_plan(importance_sampling, options, PATHS_IN_BLOCK, first.n_evals / PATHS_IN_BLOCK)
    if not first.ok:
        return made, np.inf
    variance = _variance_of_weights(first, goal.measure)
    if variance <= STEADY_VARIANCE and goal.rtol is not None and goal.atol is None:
        # The trial has measured the error well enough to stand in for the driver's own pilot.
        made = replace(made, blocks=math.ceil(_LENGTH_MARGIN * (first.rel_error / goal.rtol) ** 2))
    return made, variance


def _variance_of_weights(result: Estimate, measure: str) -> float:
    """The relative variance of a twisted path, without the parts that no proposal could remove."""
    sample: Any = summary_of(result).sample  # type: ignore[union-attr]
    name = {"probability": "moments", "unavailability": "top", "mttf": "bottom"}[measure]
    weights = getattr(sample, name)
    variance = float(PATHS_IN_BLOCK * (weights.error / weights.mean) ** 2)
    return variance / _SPREAD_OF_OUTAGES if measure == "unavailability" else variance


def plan(survey: Survey, goal: Goal, options: Options) -> Plan:
    return tried(survey, goal, options)[0]


METHOD = Method(importance_sampling, planner(_NAME, plan))
