"""The search for failure modes behind `"auto"`, which ends in a mixture that covers them all.

Three searches are combined, because each is blind in its own way.

1. The pilot's subset simulation follows `g` downhill, and finds small or thin regions.
2. Probes (`probes.py`) use only the sign of `g`, and find modes that its values hide.
3. Design points, searched for from the failures of both, are free of sampling noise in any
   dimension.

`find_modes` fits a mixture to what they find, and improves it over a few rounds of importance
sampling. If the result is poor, `find_modes_thoroughly` spends far more calls on long chains. A
proposal for the parts of a series system needs no search, unless `probes_escape` from it.

This runs on the host, in NumPy, and a stack also traces the probes. The constants marked "Tuned"
are checked on the `auto` cells of tests/problems/limit_state.py, which include hidden modes and
series systems of wedges.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import namespace
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.types import AnyArray, Float
from rarejax.limit_state._subset import Level
from rarejax.limit_state.auto import probes
from rarejax.limit_state.auto.mixture_weights import MeasuredProposal, optimise_weights
from rarejax.limit_state.log_space import log_mean
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.proposals import design_points, mixture, mixture_fit
from rarejax.limit_state.proposals.design_points import DesignPoints
from rarejax.limit_state.proposals.mixture import Mixture, joined, scaled, unpadded
from rarejax.limit_state.proposals.union import Union
from rarejax.limit_state.shapes import Mask, PerPoint, Points
from rarejax.limit_state.standard_normal import AnyModel, evaluate, failed, is_black_box

COMPONENTS = 12
"""Tuned: the most components of a fit. More follow more modes, and each costs time at every point.
"""

# Tuned: more probes and chains find smaller modes, and every problem pays for them.
_PROBES = 2048
_CHAINS = 64
# Tuned: the last stages of each chain that count as settled, and what each such state is worth.
_SETTLED_STAGES = 6
_CHAIN_EFFICIENCY = 0.25
# Tuned: these searches start near their modes, so they need few steps.
_SEARCH_STEPS = 30
# Tuned: the most rounds of sampling and refitting.
_ROUNDS = 8
# Tuned: the weight with which earlier components stay in a later proposal, so that a mode survives
# a round that misses it.
_CARRIED_WEIGHT = 0.1
# Tuned: a round whose estimate is higher by this log has found more of the failure set, and is
# preferred even if its variance looks worse.
_LOG_GAIN = 0.5
# Tuned: the rounds end once the run itself would cost less than this many times the search,
# provided that the round had this many points for each unit of variance.
_RUN_TO_SEARCH_COST = 6
_POINTS_PER_VARIANCE = 100
# Tuned: with more inputs than this, the fit is joined by components that have no sampling noise.
_MAX_INPUTS_FOR_FIT_ALONE = 8
# Tuned: a failure belongs to a design point if it is less than this short of the tangent plane.
_PLANE_SLACK = 2
# Tuned: a probe belongs to a part if it is less than this short of the part's plane. A chain that
# ends nearer none has still not escaped a proposal that visits its place once in this many points.
_PART_SLACK = 0.5
MAX_COVERED_WEIGHT = 1e3
# Tuned: the weights of flat parts are so even that this many points measure them.
_FLAT_UNION_POINTS = 512
# Tuned: no more of a small budget than this goes on measuring them.
_MAX_SAMPLE_SHARE = 0.1

# Tuned: the test for hidden modes draws this many failures back to about this distance from the
# origin. The last number is the share of them that miss the first level even when nothing is
# hidden.
_HIDDEN_TEST_POINTS = 256
_HIDDEN_TEST_DISTANCE = 3
_HIDDEN_TEST_BASELINE = 0.35

# Tuned: the sizes of the thorough search. Longer chains place a mode better, and more find more.
_LONG_CHAINS = 256
_LONG_STEPS = 1024
_LONG_SETTLED_STAGES = 10
_LONG_ROUND_POINTS = 16384
# Tuned: the independent points that a chain's mean is worth, and a component's first width along
# it.
_CHAIN_MEAN_EFFICIENCY = 4.0
_LONG_FIRST_ALONG = 0.6
# Tuned: the weights of each round are raised to these powers, which moves a component less noisily.
_TEMPERING_POWERS = (0.3, 0.3, 0.3, 0.4, 0.4, 0.4, 0.5, 0.5, 0.6, 0.6)
_LONG_CARRIED_WEIGHT = 0.2

THOROUGH_CALLS = _LONG_CHAINS * _LONG_STEPS + (len(_TEMPERING_POWERS) + 2) * _LONG_ROUND_POINTS
"""About what `find_modes_thoroughly` costs."""

THOROUGH_COMPONENTS = 64
"""Tuned: the most modes that it can locate."""


class Modes(NamedTuple):
    """A proposal for the failure modes that were found, and what is known of it.

    Attributes:
        proposal: The mixture.
        log_p: The log of a rough probability, from the proposal's own sample.
        variance: The relative variance of one point of the proposal, from that sample.
        u: A sample of the failure set, from the last proposal that was tried.
        log_weights: Its log weights, which are minus infinity at safe points.
        design: The design points, if any were sought.
        hidden_fraction: The share of the probability in modes that subset simulation cannot see.
        unexplained_fraction: The share that is near no design point, when there are many inputs.
            Only a noisy sample locates such modes, and so locates them poorly.
    """

    proposal: Mixture
    log_p: float
    variance: float
    u: Points
    log_weights: PerPoint
    design: DesignPoints | None = None
    hidden_fraction: float = 0.0
    unexplained_fraction: float = 0.0


class _FirstFindings(NamedTuple):
    """The design points, and sampled points with a log weight of 0 if they fail."""

    design: DesignPoints
    u: Points
    log_weights: PerPoint


def find_modes(
    key: HostKey,
    model: HostModel,
    pilot: Level,
    *,
    rtol: float,
    max_calls: float,
    known: Mixture | None = None,
) -> Modes | None:
    """Search for the failure modes, and fit a proposal that is good enough for a goal of `rtol`.

    `known` is a proposal for modes that were found in another way. It is offered in every round.
    The result is `None` if no search meets a failure.
    """
    search_key, round_key = keys.split(key)
    calls_before = model.budget.calls
    design, u, log_weights = _first_search(search_key, model, pilot)
    if not (design.mask[0] or np.any(log_weights == 0) or known is not None):
        return None

    # If there are too many design points, those that were kept say little of the whole boundary.
    design_weight = design.mask[0] * (_CARRIED_WEIGHT if design.too_many else 1.0)
    at_design_points = scaled(Mixture.over(design), design_weight)
    first_fit = _fit(search_key, u, log_weights, design, efficiency=_CHAIN_EFFICIENCY)
    carried = joined(scaled(at_design_points, _CARRIED_WEIGHT), scaled(first_fit, _CARRIED_WEIGHT))
    q = joined(at_design_points, first_fit)

    n = _round_size(model)
    tied = 0 if known is None else len(known.weight)
    unexplained = 0.0
    best: MeasuredProposal | None = None
    for round_number in range(_ROUNDS):
        q = unpadded(q if known is None else joined(known, q))
        u, log_weights = sample_failures(keys.fold_in(round_key, round_number), model, q, n)
        measured = optimise_weights(q, u, log_weights, tied=tied)
        unexplained = max(unexplained, _unexplained_fraction(design, known, u, log_weights))
        if best is None or _is_better(measured, best):
            best = measured

        calls = model.budget.calls - calls_before
        run_is_cheap = best.variance / rtol**2 < _RUN_TO_SEARCH_COST * calls
        good_enough = run_is_cheap and best.variance < n / _POINTS_PER_VARIANCE
        if good_enough or calls + n > max_calls or round_number == _ROUNDS - 1:
            break
        fit_key = keys.fold_in(search_key, round_number)
        truncated = _truncated(log_weights, model.dimension)
        q = joined(carried, _fit(fit_key, u, truncated, design, efficiency=1.0))

    assert best is not None
    # Hidden modes matter only if subset simulation may be chosen, which a good proposal rules out.
    hidden = 0.0 if good_enough else _hidden_fraction(search_key, model, u, log_weights, pilot)
    return Modes(*best, u, log_weights, design, hidden, unexplained)


def measure_union(key: HostKey, model: HostModel, union: Union) -> Modes:
    """Measure the proposal for the parts of a series system, as it stands."""
    q = union.proposal
    n = _FLAT_UNION_POINTS if union.is_flat else _round_size(model)
    n = math.ceil(min(n, _MAX_SAMPLE_SHARE * model.budget.calls_left))
    u, log_weights = sample_failures(key, model, q, n)
    log_p = log_mean(log_weights)
    variance = np.mean(np.exp(2 * (log_weights - log_p))) - 1 if np.isfinite(log_p) else math.inf
    return Modes(q, log_p, float(variance), u, log_weights)


def probes_escape(key: HostKey, model: HostModel, pilot: Level, union: Union, log_p: float) -> bool:
    """Say whether probes find failures that belong to no part's design point.

    A part may have several modes, or hide one behind a cliff. But a probe is far from any design
    point, and may miss a curved part's plane for that reason alone. So it is annealed first.
    """
    probe_key, chain_key = keys.split(key)

    def is_stray(u: Points) -> Mask:
        depths = portable.matmul(union.points.alpha, u)
        return np.all(depths < union.points.beta[:, None] - _PART_SLACK, axis=0)

    all_probes = probes.draw_probes(probe_key, model, pilot, _PROBES)
    strays = np.flatnonzero(all_probes.hit)
    strays = strays[is_stray(all_probes.u[:, strays])]
    if not len(strays):
        return False
    # The probes come in order of their spread, so the first are the likeliest.
    seeds = probes.select(all_probes, strays[:_CHAINS])
    settled = probes.anneal(chain_key, model, seeds, _chain_steps(model))[-_SETTLED_STAGES:]
    log_limit = log_p + math.log(MAX_COVERED_WEIGHT)
    escaped = [is_stray(u) & (union.proposal.log_weights(u) > log_limit) for u in settled]
    return bool(np.all(escaped, axis=0).any())


def _is_better(new: MeasuredProposal, old: MeasuredProposal) -> bool:
    return new.variance < old.variance or new.log_p > old.log_p + _LOG_GAIN


def _round_size(model: HostModel) -> int:
    # Tuned: a mean in more dimensions needs more points, and a black box's calls cost more.
    n = 2048 if model.dimension <= 64 else 4096
    return n // 2 if is_black_box(model) else n


class Probed(NamedTuple):
    """The probes, those that started chains, and the states of the chains once they had settled."""

    all_probes: probes.Probes
    seeds: probes.Probes
    settled: Float[AnyArray, "stages inputs chains"]


def probe(key: AnyKey, model: AnyModel, pilot: Level) -> Probed:
    """Run the probes and their chains."""
    probe_key, chain_key = keys.split(key)
    all_probes = probes.draw_probes(probe_key, model, pilot, _PROBES)
    seeds = probes.most_informative(all_probes, pilot, _CHAINS)
    settled = probes.anneal(chain_key, model, seeds, _chain_steps(model))[-_SETTLED_STAGES:]
    return Probed(all_probes, seeds, settled)


def most_calls_of_probing(model: AnyModel) -> int:
    return _PROBES + _CHAINS * _chain_steps(model)


def _first_search(key: HostKey, model: HostModel, pilot: Level) -> _FirstFindings:
    """Run the probes, their chains and the design-point searches."""
    d = model.dimension
    all_probes, seeds, settled = probe(key, model, pilot)

    # Half of the searches start from chains, a quarter from probes and a quarter from the pilot.
    searches = _search_count(model)
    from_chains = settled[-1][:, :: 2 * _CHAINS // searches]
    from_probes = all_probes.u[:, :: 4 * _PROBES // searches]
    from_pilot = pilot.u[:, : searches // 4]
    starts = np.concatenate([from_chains, from_probes, from_pilot], 1)
    design = design_points.search(model, starts, _SEARCH_STEPS)

    u = np.concatenate([pilot.u, np.moveaxis(settled, 0, 1).reshape(d, -1)], 1)
    fails = np.concatenate([failed(pilot.g), np.tile(seeds.hit, len(settled))])
    return _FirstFindings(design, u, np.where(fails, 0.0, -np.inf))


def _chain_steps(model: AnyModel) -> int:
    # Tuned: a chain in more dimensions takes longer to come back from its probe.
    return 96 if model.dimension <= 32 else 192


def _search_count(model: HostModel) -> int:
    # Tuned: each step of a black box's search costs d + 1 calls, so it gets fewer searches.
    if not is_black_box(model):
        return 48
    return 16 if model.dimension <= 100 else 4


def _fit(
    key: HostKey, u: Points, log_weights: PerPoint, design: DesignPoints, *, efficiency: float
) -> Mixture:
    """Fit a mixture to weighted failures."""
    q = mixture_fit.fit(key, u, log_weights, COMPONENTS, efficiency=efficiency)
    if len(u) <= _MAX_INPUTS_FOR_FIT_ALONE:
        return q
    return joined(q, mixture_fit.fit_on_known_axes(u, log_weights, design, efficiency=efficiency))


def sample_failures(key: AnyKey, model: AnyModel, q: Mixture, n: int) -> tuple[Points, PerPoint]:
    """Draw `n` points of `q`, with their log weights if they fail and minus infinity if not."""
    u, log_weights = mixture.draw(key, q, n)
    return u, namespace(u).where(failed(evaluate(model, u)), log_weights, -np.inf)


def _truncated(log_weights: PerPoint, d: int) -> PerPoint:
    """Cut the largest weights down to a common value, so that enough count to fit a component."""
    finite = np.sort(log_weights[log_weights > -np.inf])
    if not len(finite):
        return log_weights
    # Tuned: cutting more of them steadies the fit, and biases it towards the last proposal.
    cut = min(max(d // 2, 10), len(finite))
    return np.minimum(log_weights, finite[-cut])


def _unexplained_fraction(
    design: DesignPoints, known: Mixture | None, u: Points, log_weights: PerPoint
) -> float:
    """Return the weighted share of the failures that are well short of every tangent plane.

    A component that is fitted to k points is off by a squared distance of about d / k. That
    multiplies the variance of its weights by exp(d / k), through weights that are too rare for a
    short sample to show. With few inputs it does not matter, and the share is given as 0.
    """
    if len(u) <= probes.FEW_INPUTS or not np.isfinite(log_weights.max()):
        return 0.0
    alpha = design.alpha[design.mask]
    beta = design.beta[design.mask]
    if known is not None:
        known_alpha, known_beta = mixture.mean_axes(known.mean)
        alpha = np.concatenate([alpha, known_alpha])
        beta = np.concatenate([beta, known_beta])
    explained = np.any(portable.matmul(alpha, u) > beta[:, None] - _PLANE_SLACK, axis=0)
    return float(np.average(~explained, weights=np.exp(log_weights - log_weights.max())))


def _hidden_fraction(
    key: HostKey, model: HostModel, u: Points, log_weights: PerPoint, pilot: Level
) -> float:
    """Return the share of the failures that subset simulation has no path to.

    Each failure is drawn back towards the origin, to where its direction is about as likely as the
    first level of `pilot`. If such points fall outside that level, then the chains of a subset
    simulation will have left their mode behind.
    """
    weights = np.nan_to_num(portable.softmax(log_weights))
    failures = u[:, systematic_resample(key, weights, _HIDDEN_TEST_POINTS)]
    noise = random.normal(keys.fold_in(key, 1), failures.shape)
    log_p = log_mean(log_weights)
    beta = np.sqrt(-2 * np.minimum(log_p, -1.0))
    rho = np.minimum(_HIDDEN_TEST_DISTANCE / beta, 0.9)
    g = evaluate(model, rho * failures + np.sqrt(1 - rho * rho) * noise)
    outside_first_level = np.mean(g > pilot.thresholds[0])
    return float(np.maximum(outside_first_level - _HIDDEN_TEST_BASELINE, 0.0))


def find_modes_thoroughly(key: HostKey, model: HostModel, pilot: Level, earlier: Modes) -> Modes:
    """Add to the `earlier` findings a component for each mode that long chains settle in."""
    search_key, round_key = keys.split(key)
    q = _long_chain_modes(search_key, model, pilot)
    for round_number, power in enumerate(_TEMPERING_POWERS):
        draw_key = keys.fold_in(round_key, round_number)
        u, log_weights = sample_failures(draw_key, model, q, _LONG_ROUND_POINTS)
        q = mixture_fit.refit(q, u, power * log_weights)

    rounds = len(_TEMPERING_POWERS)
    q = unpadded(joined(scaled(earlier.proposal, _LONG_CARRIED_WEIGHT), q))
    u, log_weights = sample_failures(keys.fold_in(round_key, rounds), model, q, _LONG_ROUND_POINTS)
    hidden = _hidden_fraction(search_key, model, u, log_weights, pilot)
    proposal, log_p, variance = optimise_weights(q, u, log_weights)
    hidden = max(hidden, earlier.hidden_fraction)
    return Modes(proposal, log_p, variance, u, log_weights, earlier.design, hidden)


def _long_chain_modes(key: HostKey, model: HostModel, pilot: Level) -> Mixture:
    """Return components at the means of long chains.

    A failure point in many dimensions is mostly noise, which hides its mode. A chain's mean has
    little noise.
    """
    probe_key, chain_key, fit_key = keys.split(key, 3)
    probe_count = 4 * _PROBES
    all_probes = probes.draw_probes(probe_key, model, pilot, probe_count)

    # An eighth of the chains start from the pilot's deepest points, for modes that no probe hits.
    pilot_chains = _LONG_CHAINS // 8
    likeliest = probes.least_spread(all_probes, all_probes.hit, _LONG_CHAINS - pilot_chains)
    chosen = probes.select(all_probes, likeliest)
    deepest = probes.positions_of_largest(-pilot.g, pilot_chains)
    starts = probes.Probes(
        u=np.concatenate([chosen.u, pilot.u[:, deepest]], 1),
        spread=np.concatenate([chosen.spread, np.ones(pilot_chains)]),
        hit=np.concatenate([chosen.hit, failed(pilot.g[deepest])]),
    )
    means = probes.anneal(chain_key, model, starts, _LONG_STEPS)[-_LONG_SETTLED_STAGES:].mean(0)

    log_weights = np.where(starts.hit, 0.0, -np.inf)
    q = mixture_fit.fit(
        fit_key, means, log_weights, THOROUGH_COMPONENTS, efficiency=_CHAIN_MEAN_EFFICIENCY
    )
    # The scatter of the means says nothing of the width of a mode, so the widths start afresh.
    ones = np.ones_like(q.along)
    q = Mixture(q.weight, q.mean, along=_LONG_FIRST_ALONG * ones, across=ones)
    return unpadded(q)
