"""The blocks in which a run samples from a mixture.

The constants marked "Tuned" are checked on the `auto` cells of tests/problems/limit_state.py, and
in the tables of `bench.limit_state.coverage` and `bench.first_answer`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarejax.core.arrays import next_power_of_two
from rarejax.core.host import repeats
from rarejax.core.registry import Options, Plan, Uncompiled
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import Estimator, block_plan, points_per_block
from rarejax.limit_state.proposals.mixture import MANY_COMPONENTS, Mixture, padded_for_compiling
from rarejax.limit_state.proposals.validation import Coverage

# Tuned: a block should expect this many visits to all the failure set but a share of
# min(rtol, 0.03) / 3. Until then its own error is too small.
VISITS = 3
_MAX_NEGLECTED_RTOL = 0.03
_LARGEST_BLOCK = 2**21
# Tuned: a run of no more blocks than this is quicker as one, since a block's bookkeeping costs as
# much as a thousand points.
_FEW_BLOCKS = 8


def least_block(coverage: Coverage, rtol: float) -> float:
    """Return the fewest points whose own error can be trusted."""
    # A failure of relative weight w is visited about once in w points.
    return VISITS * coverage.weight_exceeded_by(min(rtol, _MAX_NEGLECTED_RTOL) / 3)


def mixture_plan(
    estimator: Estimator,
    model: HostModel,
    options: Options,
    proposal: Mixture,
    min_block: float = 0.0,
    points: float | None = None,
) -> Plan:
    """Plan blocks of at least `min_block` points, and about `points` in all if that is known."""
    n = points_per_block(model)
    # Growing eightfold keeps the number of compiled shapes small.
    while n < min(min_block, _LARGEST_BLOCK):
        n *= 8

    blocks = None
    short_run = None
    if points is not None:
        blocks = math.ceil(max(points, n) / n)
        short_run = _short_run(max(points, n), compiled_n=n, min_block=min_block)

    options = {**options, "proposal": padded_for_compiling(proposal)}
    compiles = int(np.count_nonzero(proposal.weight)) <= MANY_COMPONENTS
    plan = block_plan(estimator, model, options, n, short_run=short_run, compiles=compiles)
    return replace(plan, blocks=blocks)


def _short_run(points: float, *, compiled_n: int, min_block: float) -> Uncompiled:
    """Divide about `points` into blocks for NumPy, which pays for every point beyond the goal."""
    n = max(compiled_n // 4, next_power_of_two(min(min_block, compiled_n)))
    blocks = math.ceil(points / n)
    # The members of a stack need blocks of equal size, so only a single model's may be joined.
    if repeats() == 1 and blocks <= _FEW_BLOCKS:
        return Uncompiled(n * blocks, 1)
    return Uncompiled(n, blocks)
