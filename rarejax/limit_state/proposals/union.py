"""A proposal for a union of many failure events, after Au and Beck (2001).

If part j fails on a half-space F_j = {alpha_j . u >= beta_j}, their proposal picks a part with
probability proportional to Phi(-beta_j), and draws from the inputs' law given F_j. So

    q(u) / phi(u) = S(u) / sum_j Phi(-beta_j),

where S(u) is the number of parts that fail at u. Every point fails, and the variance comes only
from the overlap of the events, whatever their number, their rarity and the dimension.

We depart from the paper because our parts need not be flat.

- Every component has the wide twin of `mixture.py`, so a failure outside all the half-spaces is
  still drawn, and the estimate is unbiased for any `g`.
- Each part's surface is measured on a few lines beside its design point. If it bends towards the
  origin, a Gaussian of the measured depth and width takes the place of the half-space.

All of this runs on the host, in NumPy. The constants marked "Tuned" are checked on the series and
first-passage problems of tests/problems/stress/limit_state.py.

References:
    S.-K. Au and J. L. Beck (2001), "First excursion probabilities for linear systems by very
    efficient importance sampling", Probabilistic Engineering Mechanics.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rarejax.core import keys, normal, portable, random
from rarejax.core.keys import HostKey
from rarejax.core.types import Bool, Float
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.parts import Parts, find_parts
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.proposals.part_points import PartPoints, locate_parts
from rarejax.limit_state.standard_normal import failed

# The most numbers in the normals of all the parts, which is 256 MB.
_MOST_ELEMENTS = 2**25
# Tuned: about what a part costs if it is nearly flat, for its search and its lines.
_CALLS_PER_PART = 12
# Tuned: a nearer part is not rare, and needs no proposal.
_MIN_INDEX = 0.5
# Tuned: a part whose index exceeds the least by this much is not measured. Curvature would have to
# raise its probability a millionfold, against that of the nearest, for it to matter.
_RELEVANT_INDEX = 3.5
# Derived: the parts that are left out have this share of the sum of all their probabilities. Even
# if the rest overlap a thousandfold, that is below any sampling error.
_NEGLECTED_SHARE = 1e-7

# Tuned: a part is flat if its surface is within this of its plane on the first few lines.
_FLAT_WITHIN = 0.05
_FLAT_LINES = 2
# Tuned: any other is found on this many lines, within this far of its plane, to an eighth.
_LINES = 8
_NEAREST_OFFSET = -6.0
_FARTHEST_OFFSET = 2.0
_BISECTION_STEPS = 6
# Tuned: a half-space is moved in to hold the nearest crossing, if that makes it no more likely than
# by this log.
_MAX_LOG_GROWTH = 0.5
# Tuned: few lines can show a share of failures in a half-space no smaller than this.
_MIN_HIT_RATE = 0.01
# Tuned: the probabilities of curved parts are known roughly, so their shares are flattened by this
# power, and their Gaussians are wider by this factor.
_CURVED_SHARE_POWER = 0.8
_INFLATION = 1.3


class Union(NamedTuple):
    """A proposal for the parts of a series system.

    Attributes:
        proposal: A component for each part that matters.
        points: The half-space of every part that was located, whether it matters or not.
        is_complete: Whether every part that might matter was located.
        is_flat: Whether all that matter are half-spaces.
    """

    proposal: Mixture
    points: PartPoints
    is_complete: bool
    is_flat: bool


def cover_parts(key: HostKey, model: HostModel, max_calls: float) -> Union | None:
    """Return a proposal for the parts of `g`, if it has any and they can be afforded."""
    part_key, line_key = keys.split(key)
    found = find_parts(part_key, model)
    if found is None:
        return None
    count = len(found.numbers)
    if count * model.dimension > _MOST_ELEMENTS or count * _CALLS_PER_PART > max_calls:
        return None

    points = locate_parts(found)
    least = points.beta[points.located].min(initial=np.inf)
    if not _MIN_INDEX < least < np.inf:
        return None
    is_remote = points.beta > least + _RELEVANT_INDEX
    relevant = points.take(points.located & ~is_remote)

    # All the parts share their lines, so that neighbours in time or space are measured alike.
    noise = random.normal(line_key, (_LINES, model.dimension))
    batches = relevant.in_batches()
    is_flat = np.concatenate([_is_flat(found.parts, batch, noise) for batch in batches])
    curved = relevant.take(~is_flat)
    if len(curved.beta) * _LINES * _BISECTION_STEPS > max_calls:
        return None
    offsets = np.zeros((_LINES, len(is_flat)))
    if not is_flat.all():
        batches = curved.in_batches()
        offsets[:, ~is_flat] = np.hstack([_offsets(found.parts, batch, noise) for batch in batches])
    return Union(
        proposal=_components(relevant, offsets),
        points=points.take(points.located),
        is_complete=bool(np.all(points.located | is_remote)),
        is_flat=bool(is_flat.all()),
    )


def _is_flat(
    parts: Parts, points: PartPoints, noise: Float[np.ndarray, "lines inputs"]
) -> Bool[np.ndarray, " parts"]:
    """Say whether each part begins to fail at its plane, on the first few lines."""
    is_flat = np.ones(len(points.beta), bool)
    for z in noise[:_FLAT_LINES]:
        is_flat &= _fails_at(parts, points, z, _FLAT_WITHIN)
        is_flat &= ~_fails_at(parts, points, z, -_FLAT_WITHIN)
    return is_flat


def _offsets(
    parts: Parts, points: PartPoints, noise: Float[np.ndarray, "lines inputs"]
) -> Float[np.ndarray, "lines parts"]:
    """Return how far beyond its plane each part begins to fail, on lines along its normal.

    Only signs are used, so the result is the same for any monotone rescaling of a part.
    """
    offsets = []
    for z in noise:
        # A line is not followed past the origin, beyond which the part may have another mode.
        safe = np.maximum(_NEAREST_OFFSET, -points.beta)
        failing = np.full(len(safe), _FARTHEST_OFFSET)
        for _ in range(_BISECTION_STEPS):
            middle = (safe + failing) / 2
            fails = _fails_at(parts, points, z, middle)
            safe = np.where(fails, safe, middle)
            failing = np.where(fails, middle, failing)
        offsets.append((safe + failing) / 2)
    return np.array(offsets)


def _fails_at(
    parts: Parts,
    points: PartPoints,
    z: Float[np.ndarray, " inputs"],
    offset: Float[np.ndarray, " parts"] | float,
) -> Bool[np.ndarray, " parts"]:
    """Say whether each part fails at `offset` beyond its plane, on the line through `z`."""
    along = points.beta + offset - np.einsum("ji,i->j", points.alpha, z)
    u = z[:, None] + along * points.alpha.T
    return failed(parts.own_margins(points.number, u))


def _components(points: PartPoints, offsets: Float[np.ndarray, "lines parts"]) -> Mixture:
    """Give each part a half-space or a Gaussian, and a share of the points."""
    beta = points.beta
    inward = np.minimum(offsets.min(0), 0.0)
    is_half_space = -inward * beta < _MAX_LOG_GROWTH

    # If a share h of a half-space fails, the best share of the points goes as its mass times
    # sqrt(h).
    cut = beta + inward
    log_mass = portable.normal_logcdf(-cut)
    hit_rate = np.exp(portable.normal_logcdf(-beta - offsets) - log_mass).mean(0)
    log_half_space = log_mass + 0.5 * np.log(np.maximum(hit_rate, _MIN_HIT_RATE))

    # Otherwise the part fails where t > beta + c, for offsets c that we take to be normal. Then
    # t - c is normal too, and the mean and variance of t follow from its truncation.
    variance = offsets.var(0, ddof=1)
    index = (beta + offsets.mean(0)) / np.sqrt(1 + variance)
    log_gaussian = portable.normal_logcdf(-index)
    excess = np.exp(normal.logpdf(index) - log_gaussian)
    depth = excess / np.sqrt(1 + variance)
    along = np.sqrt(1 - excess * (excess - index) / (1 + variance))

    log_shares = np.where(is_half_space, log_half_space, log_gaussian)
    kept = _all_but_negligible(portable.softmax(log_shares))
    power = _CURVED_SHARE_POWER if offsets.any() else 1.0
    return Mixture(
        weight=portable.softmax(power * log_shares[kept]),
        mean=np.where(is_half_space, cut, depth)[kept, None] * points.alpha[kept],
        along=np.where(is_half_space, 1.0, np.minimum(_INFLATION * along, 1.0))[kept],
        across=np.ones(len(kept)),
        is_half_space=is_half_space[kept],
    )


def _all_but_negligible(shares: Float[np.ndarray, " parts"]) -> np.ndarray:
    """Return the positions of the shares that are left once the smallest are dropped."""
    rising = np.argsort(shares, kind="stable")
    return np.sort(rising[np.cumsum(shares[rising]) > _NEGLECTED_SHARE])
