"""The parametric models of common-cause failure (Mosleh, Rasmuson and Marshall, 1998).

A group is expanded into one independent event for each subset of its members, and a member fails
when any event that holds it occurs. If each of n members fails with the total probability Q, the
event of one given subset of k has the probability Q_k:

    beta-factor     Q_1 = (1 - β) Q,    Q_n = β Q,    and no other subsets
    MGL             Q_k = ρ_2 ... ρ_k (1 - ρ_(k+1)) Q / C(n - 1, k - 1)
    alpha-factor    Q_k = k α_k Q / (C(n - 1, k - 1) Σ i α_i)
    phi-factor      Q_k = φ_k Q

MGL is the multiple Greek letter model, in which ρ is 0 beyond the last level that is given.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial, reduce
from typing import Any

FIRST_LEVELS = {"beta-factor": 2, "MGL": 2, "alpha-factor": 1, "phi-factor": 1}
"""The models, each with the level of its first factor."""

# A binomial coefficient is capped so that it fits a float. Such a group is then refused by size.
_LARGEST_DIVISOR = 1e300

BySize = dict[int, Any]
"""A value for each level, which is the number of members that fail together."""

Apply = Callable[[str, Any, Any], Any]
"""Does `"add"`, `"sub"`, `"mul"` or `"div"`, on numbers or on the expressions of a file."""


def event_name(members: Iterable[Hashable]) -> str:
    """`[A B]` for the event in which A and B fail together."""
    return f"[{' '.join(map(str, members))}]"


def fractions(model: str, n: int, factors: BySize, apply: Apply) -> BySize:
    """Q_k / Q for each size k of subset."""
    if model == "phi-factor":
        return factors
    if model == "beta-factor":
        beta = factors[n]
        return {1: apply("sub", 1, beta), n: beta}
    if model == "alpha-factor":
        by_size = _alpha_fractions(factors, apply)
    else:
        by_size = _greek_letter_fractions(factors, apply)
    # A member belongs to C(n - 1, k - 1) subsets of size k, which are all equally likely.
    return {
        k: apply("div", fraction, min(math.comb(n - 1, k - 1), _LARGEST_DIVISOR))
        for k, fraction in by_size.items()
    }


def _alpha_fractions(alphas: BySize, apply: Apply) -> BySize:
    """The fraction of a member's failures that involve k members: k α_k / Σ i α_i."""
    weighted = {k: apply("mul", k, alpha) for k, alpha in alphas.items()}
    total = reduce(partial(apply, "add"), weighted.values())
    return {k: apply("div", weight, total) for k, weight in weighted.items()}


def _greek_letter_fractions(rhos: BySize, apply: Apply) -> BySize:
    """The fraction of a member's failures that involve k members: ρ_2 ... ρ_k (1 - ρ_(k+1))."""
    by_size = {}
    # ρ_k is the probability that a failure of at least k - 1 members involves at least k.
    at_least: Any = 1
    for k, rho in rhos.items():
        by_size[k - 1] = apply("mul", at_least, apply("sub", 1, rho))
        at_least = apply("mul", at_least, rho)
    by_size[max(rhos)] = at_least
    return by_size
