"""Importance sampling around the design points (Melchers, 1989).

With N independent points u_i from a proposal density q on standard normal space,

    P = (1 / N) sum_i 1[G(u_i) <= 0] phi(u_i) / q(u_i).

The classical proposal is the standard normal law moved to one design point. Ours is a mixture over
every design point that was found, and each component is narrowed to match the failures beyond its
tangent plane (see `proposals/mixture.py`). The adaptive methods end with this same estimator.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rarejax.core import keys
from rarejax.core.arrays import stop_gradient
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when
from rarejax.core.types import Key, StatusCode
from rarejax.core.validation import as_float
from rarejax.dist.base import Distribution
from rarejax.limit_state.auto.checks import checked_plan
from rarejax.limit_state.inputs import Inputs
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import (
    BLACK_BOX_OPTIONS,
    block_plan,
    host_planner,
    points_per_block,
)
from rarejax.limit_state.proposals import marginals, mixture
from rarejax.limit_state.proposals.design_points import (
    STARTS,
    design_point_status,
    find_design_points,
    planner_starts,
)
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.sampling import (
    SampleDetails,
    WeightedStatistics,
    block_size,
    stream,
    weighted_estimate,
    weighted_statistics,
)
from rarejax.limit_state.shapes import Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import AnyModel, namespace_of


class PreparedProposal(NamedTuple):
    """A mixture to sample from, the calls that went into making it, and the status it implies."""

    mixture: Mixture
    calls: Scalar = 0
    status: StatusCode = Status.OK


def prepare_proposal(key: AnyKey, model: AnyModel, starts: int) -> PreparedProposal:
    """Find the design points from `starts` searches, and put a component on each."""
    found = find_design_points(key, model, starts)
    return PreparedProposal(Mixture.over(found), found.calls, design_point_status(found))


def _sample(
    key: AnyKey,
    model: AnyModel,
    n: int,
    draw_points: Callable[[AnyKey, int], tuple[Points, PerPoint]],
    *,
    components: int,
) -> WeightedStatistics:
    """Average 1[G(u) <= 0] phi(u) / q(u) over `n` points of `draw_points(key, count)`."""

    def draw(key: AnyKey, mask: Mask) -> WeightedStatistics:
        point_key, gradient_key = keys.split(key)
        u, log_weights = stop_gradient(draw_points(point_key, len(mask)))
        return weighted_statistics(gradient_key, model, u, log_weights, mask)

    block = block_size(max(model.dimension, components))
    if components > mixture.MANY_COMPONENTS:
        # The mixture itself no longer fits in the cache, so it is read for more points at a time.
        block *= 2
    return stream(model, draw, key, n, block)


def sample_mixture(
    method: str, key: AnyKey, model: AnyModel, n: int, proposal: PreparedProposal
) -> Estimate:
    """Make the estimate of `method` from `n` points of a mixture."""
    q = stop_gradient(proposal.mixture)
    statistics = _sample(
        key, model, n, lambda key, count: mixture.draw(key, q, count), components=len(q.weight)
    )
    return weighted_estimate(
        method,
        statistics,
        n_evals=proposal.calls + n,
        details=ProposalDetails(statistics.failures, q),
        status=proposal.status,
    )


def _sample_marginals(key: AnyKey, model: AnyModel, n: int, laws: Inputs) -> Estimate:
    """Make the estimate from `n` points of independent laws in physical units."""
    statistics = _sample(
        key, model, n, lambda key, count: marginals.draw(key, model, laws, count), components=1
    )
    # Failures outside the proposal's support would be left out without any sign in the sample.
    status = when(~marginals.covers(laws, model.inputs), Status.OUT_OF_RANGE)
    details = SampleDetails(statistics.failures)
    return weighted_estimate(
        "importance_sampling", statistics, n_evals=n, details=details, status=status
    )


@estimator(LimitState)
def importance_sampling(
    key: Key, model: LimitState, n: int, *, proposal: Any = None, starts: int = STARTS
) -> Estimate:
    """Estimate `P(g(X) <= 0)` from weighted points that are drawn where failure is likeliest.

    By default it finds the design points, and samples a Gaussian mixture with a component on each.
    The estimate is unbiased, and its cost hardly depends on the probability or on the dimension. Do
    not use the default for a boundary without isolated design points, such as a sphere or a ridge.
    A failure mode that no search reaches is missed without warning, unless the run is made by
    `rarejax.estimate`, which checks for one.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of points, not counting the calls of the searches.
        proposal: What to sample from in place of the default. It may be independent laws in
            physical units, given like the model's inputs, of which a mapping may name only some. It
            may be centres in standard normal space, one in each row. Or it may be the
            `details.proposal` of an earlier run.
        starts: The number of design-point searches, if no `proposal` is given.

    Returns:
        An `Estimate` whose `details` holds up to 16 failure `points`, their margins `g`, the number
        of `undefined` points and, unless laws were given, the `proposal`. Its status is
        `NOT_CONVERGED` if no design point was found, and `OUT_OF_RANGE` if there are too many, or a
        ridge, or the given laws do not cover the inputs. It is `NO_HITS` or `COLLAPSED` if no point
        or only a few carry the estimate, and `MODEL_NAN` if `g` gave NaN at points that matter.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: 5.0 - x[0], [rj.dist.Normal(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.importance_sampling(jax.random.key(0), model, 20_000)
        >>> print(f"{result.value:.0e}")
        3e-07

    References:
        R. E. Melchers (1989), "Importance sampling in structural systems", Structural Safety.

        T. Hesterberg (1995), "Weighted average importance sampling and defensive mixture
        distributions", Technometrics.
    """
    if proposal is None:
        search_key, key = keys.split(key)
        prepared = prepare_proposal(search_key, model, starts)
        return sample_mixture("importance_sampling", key, model, n, prepared)
    given = as_proposal(model, proposal)
    if isinstance(given, Inputs):
        return _sample_marginals(key, model, n, given)
    return sample_mixture("importance_sampling", key, model, n, PreparedProposal(given))


class ProposalDetails(SampleDetails):
    """The details of a method that samples from a mixture.

    Attributes:
        proposal: The mixture. Give it as `proposal` to another run, to skip the preparation.
        points: Up to 16 failure points in physical units, one in each row.
        g: The margin at each of them.
        undefined: How many points gave NaN or raised an exception, and were counted as failures.
    """

    proposal: Mixture


def as_proposal(model: AnyModel, proposal: Any) -> Mixture | Inputs:
    """Check a proposal in any of the forms that a user may give, and convert it."""
    if isinstance(proposal, Mapping):
        names = model.inputs.keys()
        unknown_names = [name for name in proposal if name not in names]
        if unknown_names:
            raise ModelError(
                f"proposal names {listing(unknown_names)}, but the inputs are {listing(names)}."
            )
        # An input that is not named keeps its own law.
        proposal = [proposal.get(name, law) for name, law in model.inputs.items()]

    is_sequence = isinstance(proposal, list | tuple)
    is_list_of_laws = is_sequence and any(hasattr(entry, "logpdf") for entry in proposal)
    if is_list_of_laws or isinstance(proposal, Distribution):
        proposal = Inputs(proposal)
    elif not isinstance(proposal, Mixture | Inputs):
        xp = namespace_of(model)
        centres = xp.atleast_2d(as_float("proposal", proposal))
        count = len(centres)
        proposal = Mixture(xp.ones(count), centres, along=xp.ones(count), across=xp.ones(count))

    shape = (len(proposal),) if isinstance(proposal, Inputs) else proposal.mean.shape[1:]
    if shape != (model.dimension,):
        size = " by ".join(map(str, shape))
        raise ModelError(f"proposal is for {size} inputs, but the model has {model.dimension}.")
    return proposal


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Prepare and test the proposal once, so that every block only samples from it."""
    if options.get("proposal") is not None:
        options = {**options, "proposal": as_proposal(model, options["proposal"])}
        return block_plan(importance_sampling, model, options, points_per_block(model))

    search_key, check_key = keys.split(key)
    starts = options.get("starts", planner_starts(model))
    proposal, _, status = prepare_proposal(search_key, model, starts)
    status = Status(int(status))
    return checked_plan(importance_sampling, check_key, model, goal, options, proposal, status)


METHOD = Method(importance_sampling, host_planner("importance_sampling", plan), BLACK_BOX_OPTIONS)
