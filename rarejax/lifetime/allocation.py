"""How `rarejax.estimate` chooses the levels of `mlmc` and shares the samples among them.

A pilot starts with four levels, the last of them the whole list. It samples, estimates the
variances, and samples again where the optimal allocation asks, until that grows by under 1%. Then
comes the bias test: if the last level's correction, which is the bias of stopping below it, may
exceed the tolerance, a level is added under it. The driver then repeats blocks with the pilot's
allocation until the error is small enough.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import Key
from rarejax.core.keys import key_words
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.status import Status
from rarejax.core.work import Work, try_block
from rarejax.lifetime.mlmc import mlmc
from rarejax.lifetime.sampling import Hierarchy
from rarejax.lifetime.telescope import Quantiles, Telescope
from rarejax.structure.set_kernel import SetKernel
from rarejax.system.model import System

# Rough costs in nanoseconds on one core. Only their ratios matter.
_MOST_PILOT = 5e8
_MOST_BLOCK = 3e8
# Of the whole run.
_PILOT_SHARE = 1 / 32
_BLOCK_SHARE = 1 / 8
_ROUNDS = 24


def costs(hierarchy: Hierarchy, components: int) -> np.ndarray:
    """Of one sample at each level: drawing and ranking the lifetimes, and then the sets."""
    kernel = hierarchy.kernel
    if not isinstance(kernel, SetKernel):
        return np.array([20 + 8 * components + 1.5 * kernel.size])
    ranking = 0.08 * components * min(components, 600)
    return 50 + 8 * components + ranking + 0.012 * kernel.work


def _needs(summary: Any, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """Each level's variance and mean, `(levels, elements)`, in units of the standard error to
    reach.
    """
    rtol = goal.rtol or (0.0 if goal.atol else 1e-3)
    spread, _ = summary.read()
    tolerance = np.maximum(
        rtol * np.abs(spread.centre), (goal.atol or 0.0) * np.exp(-spread.log_scale)
    )
    tolerance = np.ravel(np.maximum(tolerance, rtol * spread.sampling_error))
    chosen = np.arange(len(tolerance))
    if isinstance(
        summary, Quantiles
    ):  # The same relative shortfall, in the curve beside each quantile.
        share = tolerance / np.ravel(spread.sampling_error)
        chosen = np.searchsorted(summary.grid[:-1], np.ravel(spread.centre))
        spread, _ = (summary := summary.curve).read()
        tolerance = share * spread.sampling_error[chosen]
    parts = summary.variances(spread.log_scale), summary.levels.in_units(spread.log_scale).mean
    variance, mean = (part.reshape(len(part), -1)[:, chosen] for part in parts)
    return np.nan_to_num(variance / tolerance**2, posinf=0.0), np.nan_to_num(
        mean / tolerance, posinf=0.0
    )


def _forgetting(summary: Any, level: int) -> Any:
    if not isinstance(summary, Telescope):
        return replace(summary, curve=_forgetting(summary.curve, level))
    return jax.tree.map(lambda x: np.concatenate([x[:level], 0 * x[level:]]), summary)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    hierarchy = options["prepared"]
    settings = {**options, "measure": goal.measure}
    chunk = hierarchy.chunk(len(model.structure.names))
    full = costs(hierarchy, len(model.structure.names))
    budget = goal.max_evals or np.inf
    levels = np.arange(len(full))
    top = min(3, len(full) - 1)
    least = int(np.clip(budget / (4 * len(full)), 2, chunk))
    summary = None
    spent = 0.0
    have = np.zeros(len(full))
    wanted = np.full(len(full), float(least))
    for index in range(_ROUNDS):
        used = levels <= top
        cost = np.where(levels < top, full, full[-1])
        more = np.ceil(np.maximum(wanted - have, 0) * used / least) * least
        if more.any():
            more[: top + 1] = np.maximum(more[: top + 1], least)
            block = try_block(Work(mlmc, key_words(key), model, more, settings), index)
            summary = block._summary if summary is None else summary.merge(block._summary)
            have = have + more
            spent = spent + more.sum()
        with np.errstate(all="ignore"):
            variance, mean = _needs(summary, goal)
        # N is proportional to sqrt(variance / cost), and each level serves the element that needs
        # it most.
        optimal = np.sqrt(variance / cost[:, None]) * np.sqrt(variance * cost[:, None]).sum(0)
        optimal = np.maximum(optimal.max(1), 1.0) * used
        scale = min(_PILOT_SHARE, _MOST_PILOT / (optimal @ cost), budget / 16 / optimal.sum())
        wanted = np.maximum(np.minimum(scale * optimal, 8 * have), least)
        if block.status > Status.NO_HITS or spent + 2 * least * len(full) > budget / 2:
            break
        if np.any(wanted[used] > 1.01 * have[used]):
            continue
        if top == len(full) - 1 or np.all(
            np.abs(mean[top]) + 2 * np.sqrt(variance[top] / have[top]) < 0.5**0.5
        ):
            break
        if index < _ROUNDS - 1:
            summary, have[top], top = _forgetting(summary, top), 0, top + 1
    largest = max(_MOST_BLOCK, 8 * least * cost[top]) / (optimal @ cost)
    scale = min(largest, _BLOCK_SHARE, (budget - spent) / 4 / optimal.sum())
    counts = np.maximum(np.round(scale * optimal / least), 1) * least * used
    need = float((variance[used] / counts[used, None]).sum(0).max())
    # A shorter run could be biased by its extension, and a longer one can afford the driver's own
    # pilot.
    known = 4 <= need <= 64 and block.ok and (goal.rtol or goal.atol)
    return Plan(
        "mlmc", options, counts, pilot_evals=int(spent), blocks=math.ceil(need) if known else None
    )
