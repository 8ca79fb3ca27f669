"""What the levels of a subset simulation follow, where the values of `g` would mislead them.

Subset simulation needs only nested events that end in failure, so any function H with the sign of G
will do in its place. The values of G are a poor choice if they fall fastest away from the likeliest
failures. Those of R - S, for lognormal R and S, fall towards where both are small, and those of a
system follow the part with the smallest units. There are two other choices.

- `Scales` balance the margins of a system (`parts.py`).
- A `Mixture` q over the failure modes gives H = (phi / q)^c at safe points, whose levels close in
  on all of its components together. Only the wide twins are used, so that H keeps falling past
  their means.
"""

from __future__ import annotations

import functools
from typing import TypeAlias

from rarejax.core import portable
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.limit_state.parts import Scales, balanced
from rarejax.limit_state.proposals.mixture import Mixture, unpadded, weighted_log_ratios
from rarejax.limit_state.shapes import Margin, PerPoint, Points
from rarejax.limit_state.standard_normal import AnyModel, evaluate, failed

Guide: TypeAlias = Mixture | Scales

# Derived: the power c does not change the levels. This one keeps H within float32 for any
# probability that a float64 can hold.
_POWER = 0.05
_LARGEST_LOG = 80.0


def guided_margin(model: AnyModel, guide: Guide | None) -> Margin:
    """Return the function H, which is G itself if there is no guide."""
    if guide is None or isinstance(guide, Scales):
        return functools.partial(evaluate, balanced(model, guide))
    if not isinstance(guide, Mixture):
        raise ModelError("guide must be the details.proposal of an importance-sampling run.")
    if guide.mean.shape[1] != model.dimension:
        raise ModelError(
            f"guide is for {guide.mean.shape[1]} inputs, but the model has {model.dimension}."
        )
    return functools.partial(_towards_mixture, model, stop_gradient(unpadded(guide)))


def _towards_mixture(model: AnyModel, q: Mixture, u: Points) -> PerPoint:
    xp = namespace(u)
    g = evaluate(model, u)
    _, wide_logs = weighted_log_ratios(q, u, xp.log(q.weight))
    log_height = -_POWER * portable.log_sum_exp(wide_logs, 0)
    return xp.where(failed(g), g, xp.exp(xp.clip(log_height, -_LARGEST_LOG, _LARGEST_LOG)))
