"""The pilot behind `"auto"`: find every failure mode, fit a proposal, and test it on independent
evidence.

Three searches look for modes, because each is blind in its own way. Subset simulation follows `g`
downhill, and finds small or thin regions. Probes at several times the usual spread use only the
sign of `g`, and find modes that its values hide. Design points are free of sampling noise in many
dimensions. The proposal's variance is then measured on the failures of a second subset simulation.
Unlike the proposal's own sample, those show what it leaves out.

It runs on the host alone, in NumPy.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import Array
from rarejax.core.keys import HostKey
from rarejax.core.resampling import systematic_resample
from rarejax.limit_state import mixture
from rarejax.limit_state.design_points import DesignPoints, search
from rarejax.limit_state.mixture import Mixture
from rarejax.limit_state.space import (
    AnyModel,
    evaluate,
    failed,
    is_black_box,
)
from rarejax.limit_state.subset import Population, descend, propose

_PROBES = 2048
_CHAINS = 64
_COMPONENTS = 12
_ROUNDS = 8
_FEW_INPUTS = 16
MOST_LEVELS = 120
_LONG_CHAINS = 256
_LONG_STEPS = 1024
_LONG_POINTS = 16384
_MANY_COMPONENTS = 64
# Tempered weights move a component less noisily.
_POWERS = (0.3, 0.3, 0.3, 0.4, 0.4, 0.4, 0.5, 0.5, 0.6, 0.6)
THOROUGH_CALLS = _LONG_CHAINS * _LONG_STEPS + (len(_POWERS) + 2) * _LONG_POINTS
_SHARED = 0.15  # The share of a proposal that is spread evenly over its components.


@dataclass(frozen=True)
class Survey:
    """A proposal, and what is known of it.

    Attributes:
        proposal: `None` if no search met a failure.
        log_p: The rough probability by the proposal's own sample.
        variance: The relative variance of one point of the proposal, by that sample.
        hidden: The share of the probability in modes that subset simulation cannot see.
        blurred: The share in modes that are located by a noisy sample alone, and so poorly.
    """

    proposal: Mixture | None
    log_p: float
    variance: float
    hidden: float
    design: DesignPoints
    calls: int
    blurred: float = 0.0


def rough_subset(key: HostKey, model: AnyModel, index: int, n: int) -> Population:
    return descend(keys.fold_in(key, index), model, n, 0.125, MOST_LEVELS)


def witnessed_weights(q: Mixture, witness: Population, log_p: float) -> np.ndarray:
    """The weights under `q`, over their usual size, of failures that were sampled without it.

    Their mean is one more than the relative variance of a point of `q`, and a weight of `w` says
    that `q` needs about `w` points to visit that failure's neighbourhood once.
    """
    logs = q.unpadded().log_weights(witness.u[:, failed(witness.g)])
    return np.exp(np.minimum(logs - log_p, 300.0)) if len(logs) else np.ones(1)


def survey(
    key: HostKey, model: AnyModel, guide: Population, rtol: float, most_calls: float
) -> Survey:
    """A proposal for all the modes found."""
    seed_key, round_key = keys.split(key)
    d = model.dimension
    design, over, failures, log_weights, calls = _seek(seed_key, model, guide)
    if not (design.live[0] or np.any(log_weights == 0)):
        return Survey(None, -math.inf, math.inf, 0.0, design, int(calls))
    n = (2048 if d <= 64 else 4096) // (2 if is_black_box(model) else 1)
    over = _scaled(over, design.live[0] * (0.1 if design.crowded else 1.0))
    q = _fitted(seed_key, failures, log_weights, design, 0.25)
    best = None
    spent = float(calls)
    blurred = 0.0
    first = _scaled(q, 0.1)
    q = mixture.joined(over, q).unpadded()
    for index in range(_ROUNDS):
        u, logs = _trial(round_key, model, index, q, n)
        tuned, log_p, variance = _reweighted(q, u, logs)
        spent = spent + n
        blurred = max(blurred, _blurred_share(design, u, logs))
        if best is None or variance < best[2] or log_p > best[1] + 0.5:
            best = tuned, log_p, variance
        cheap = best[2] / rtol**2 < 6 * spent and best[2] < n / 100
        if cheap or spent + n > most_calls or index == _ROUNDS - 1:
            break
        q = _fitted(keys.fold_in(seed_key, index), u, _tempered(logs, d), design, 1.0)
        q = mixture.joined(_scaled(over, 0.1), first, q).unpadded()
    assert best is not None
    hidden, calls = (0.0, 0) if cheap else _hidden_share(seed_key, model, u, logs, guide)
    return Survey(*best, float(hidden), design, int(spent + calls), blurred)


def _blurred_share(design: DesignPoints, u: Array, logs: Array) -> float:
    """The weighted share of failures that lie well short of every design point's plane, given many
    inputs.

    A component fitted to `k` points is off by a squared distance of about `d / k`. That multiplies
    the variance of its weights by `exp(d / k)`, through weights too rare for a short sample to
    show.
    """
    if len(u) <= _FEW_INPUTS or not np.isfinite(logs.max()):
        return 0.0
    explained = np.any(
        portable.matmul(design.direction[design.live], u) > design.index[design.live, None] - 2,
        axis=0,
    )
    return float(np.average(~explained, weights=np.exp(logs - logs.max())))


def thorough_survey(key: HostKey, model: AnyModel, guide: Population, earlier: Survey) -> Survey:
    """`earlier`, with a component for each mode that long chains settle in.

    A failure point in many dimensions is mostly noise, which hides its mode. A chain's mean has
    little.
    """
    assert earlier.proposal is not None
    seed_key, round_key = keys.split(key)
    q, calls = _census(seed_key, model, guide)
    kept = _scaled(earlier.proposal, 0.2)
    for index, power in enumerate(_POWERS):
        u, logs = _trial(round_key, model, index, q, _LONG_POINTS)
        q = mixture.refit(q, u, power * logs)
    both = mixture.joined(kept, q).unpadded()
    u, logs = _trial(round_key, model, len(_POWERS), both, _LONG_POINTS)
    hidden, spent = _hidden_share(seed_key, model, u, logs, guide)
    calls += earlier.calls + (len(_POWERS) + 1) * _LONG_POINTS + spent
    return Survey(
        *_reweighted(both, u, logs), max(float(hidden), earlier.hidden), earlier.design, int(calls)
    )


def _census(key: HostKey, model: AnyModel, guide: Population) -> tuple[Mixture, Array]:
    """Components at the means of long chains, which start from probes and from the guide's
    failures.
    """
    probe_key, cool_key, fit_key = keys.split(key, 3)
    u, spread = _probes(probe_key, guide, 4 * _PROBES)
    hit = failed(evaluate(model, u))
    known = _LONG_CHAINS // 8
    chosen = _largest(np.where(hit, -spread, -np.inf), _LONG_CHAINS - known)
    deepest = _largest(-guide.g, known)
    starts = np.concatenate([u[:, chosen], guide.u[:, deepest]], 1)
    live = np.concatenate([hit[chosen], failed(guide.g[deepest])])
    spread = np.pad(spread[chosen], (0, known), constant_values=1.0)
    means = _cool(cool_key, model, starts, spread, live, _LONG_STEPS)[-10:].mean(0)
    q = mixture.fit(fit_key, means, np.where(live, 0.0, -np.inf), _MANY_COMPONENTS, 4.0)
    ones = np.ones_like(q.along)
    return Mixture(
        q.weight, q.mean, 0.6 * ones, ones
    ).unpadded(), 4 * _PROBES + _LONG_STEPS * live.sum()


def _seek(
    key: HostKey, model: AnyModel, guide: Population
) -> tuple[DesignPoints, Mixture, Array, Array, Array]:
    """The design points and their components, failures met by sampling with log weights, and the
    calls spent.
    """
    probe_key, cool_key = keys.split(key)
    d = model.dimension
    u, spread = _probes(probe_key, guide, _PROBES)
    hit = failed(evaluate(model, u))
    chosen = _most_novel(u, spread, hit, guide)
    steps = 96 if d <= 32 else 192
    cooled = _cool(cool_key, model, u[:, chosen], spread[chosen], hit[chosen], steps)[-6:]

    count = 48 if not is_black_box(model) else 16 if d <= 100 else 4
    parts = (
        cooled[-1][:, :: 2 * _CHAINS // count],
        u[:, :: 4 * _PROBES // count],
        guide.u[:, : count // 4],
    )
    design = search(model, np.concatenate(parts, 1), 30)
    calls = design.calls + _PROBES + steps * hit[chosen].sum()
    failures, log_weights = _gathered(guide, cooled, hit[chosen])
    return design, Mixture.over(design), failures, log_weights, calls


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` largest."""
    return np.argsort(-values, kind="stable")[:count]


def _probes(key: HostKey, guide: Population, count: int) -> tuple[Array, Array]:
    """Points whose spreads rise to where a half-space as rare as the guide's failures is hit often."""
    index = np.sqrt(-2 * np.maximum(guide.log_p - 2, -100.0))
    spread = np.exp(np.linspace(0.4, 1.0, count) * np.log(np.maximum(0.7 * index, 2.5)))
    return spread * random.normal(key, (len(guide.u), count)), spread


def _most_novel(u: Array, spread: Array, hit: Array, guide: Population) -> Array:
    """Failing probes: the least spread, and those that lie least behind any failure of the guide."""
    behind = np.zeros(len(hit))
    if (
        len(u) > _FEW_INPUTS
    ):  # There, each failure is mostly noise across its mode, and their mean says more.
        centre = guide.u.mean(1)
        behind = portable.matmul(centre[None], u)[0] / (centre @ centre + 1)
    else:
        known = guide.u[:, :128]
        behind[hit] = portable.matmul((known / (known * known).sum(0)).T, u[:, hit]).max(0)
    novel = _largest(np.where(hit, -behind, -np.inf), _CHAINS // 2)
    near = _largest(np.where(portable.with_set(hit, novel, False), -spread, -np.inf), _CHAINS // 2)
    return np.concatenate([novel, near])


def _cool(key: HostKey, model: AnyModel, u: Array, spread: Array, live: Array, steps: int) -> Array:
    """Chains that stay in failure while their law shrinks to the standard one. Returns 16 states of
    each.
    """
    step = np.full(len(live), 0.4)
    called = None if live.all() else live
    states = []
    for stage in range(16):
        spread_now = spread ** max(1 - stage / 3, 0.0)
        for noise in spread_now * random.normal(keys.fold_in(key, stage), (steps // 16, *u.shape)):
            proposal = propose(u, step, noise)
            stays = failed(evaluate(model, proposal, called))
            u = np.where(stays, proposal, u)
            step = np.minimum(step * (0.9 + 0.3 * stays), 1.0)
        states.append(u)
    return np.array(states)


def _gathered(guide: Population, cooled: Array, live: Array) -> tuple[Array, Array]:
    u = np.concatenate([guide.u, np.moveaxis(cooled, 0, 1).reshape(len(guide.u), -1)], 1)
    return u, np.where(np.concatenate([failed(guide.g), np.tile(live, len(cooled))]), 0.0, -np.inf)


def _fitted(
    key: HostKey, u: Array, log_weights: Array, design: DesignPoints, independent: float
) -> Mixture:
    q = mixture.fit(key, u, log_weights, _COMPONENTS, independent)
    if len(u) <= 8:
        return q
    return mixture.joined(q, mixture.fit_simply(u, log_weights, design, independent))


def _scaled(q: Mixture, factor: Array) -> Mixture:
    return Mixture(q.weight * factor, q.mean, q.along, q.across)


def trimmed(q: Mixture) -> Mixture:
    """The live components, padded to one of a few sizes."""
    size = max(4 ** math.ceil(math.log(max(int(np.count_nonzero(q.weight)), 1), 4) - 1e-9), 4)
    order = np.argsort(-q.weight, kind="stable")
    return _scaled(q.take(np.resize(order, size)), np.arange(size) < len(order))


def _trial(key: HostKey, model: AnyModel, index: int, q: Mixture, n: int) -> tuple[Array, Array]:
    u, log_weights = mixture.draw(keys.fold_in(key, index), q, n)
    return u, np.where(failed(evaluate(model, u)), log_weights, -np.inf)


def _hidden_share(
    key: HostKey, model: AnyModel, u: Array, logs: Array, guide: Population
) -> tuple[Array, int]:
    """The share of failures that subset simulation has no path to, and the calls spent.

    A failure is drawn back towards the origin, to where its direction is about as likely as the
    first level of `guide`. If such points fall outside that level, its chains will have left the
    mode behind.
    """
    points = u[:, systematic_resample(key, np.nan_to_num(portable.softmax(logs)), 256)]
    noise = random.normal(keys.fold_in(key, 1), points.shape)
    rho = np.minimum(
        3 / np.sqrt(-2 * np.minimum(portable.log_sum_exp(logs) - math.log(len(logs)), -1.0)), 0.9
    )
    g = evaluate(model, rho * points + np.sqrt(1 - rho * rho) * noise)
    return np.maximum(np.mean(g > guide.thresholds[0]) - 0.35, 0.0), 256


def _reweighted(q: Mixture, u: Array, logs: Array) -> tuple[Mixture, float, float]:
    """`q` with the weights that minimise its variance on this sample, the log estimate and that
    variance.
    """
    weight, log_p, variance = _minimise_variance(q, u, logs)
    if not np.isfinite(log_p):
        return trimmed(q), -math.inf, math.inf
    return trimmed(Mixture(weight, q.mean, q.along, q.across)), float(log_p), float(variance)


def _minimise_variance(q: Mixture, u: Array, logs: Array) -> tuple[Array, Array, Array]:
    live = q.weight > 0
    log_p = portable.log_sum_exp(logs) - math.log(len(logs))
    hit = logs > -np.inf  # The other points add nothing to the variance.
    ratios, log_unit = q.twinned_ratios(u[:, hit], np.where(live, 0.0, -np.inf))
    terms = np.exp(logs[hit] - log_unit - 2 * log_p) / len(logs)

    def with_floor(weight: Array) -> Array:
        return (1 - _SHARED) * weight + _SHARED * live / live.sum()

    def improve(weight: Array, _: None) -> tuple[Array, None]:
        weight *= np.sqrt(ratios @ (terms / (with_floor(weight) @ ratios) ** 2))
        return weight / weight.sum(), None

    weight = with_floor(portable.scan(improve, q.weight / q.weight.sum(), length=8)[0])
    # Fewer components are quicker. Dropping a mode's only one would blow up the weights of its
    # points.
    heaviest = np.where(weight >= np.sort(weight)[-4:][0], weight, 0.0)
    heaviest /= heaviest.sum()
    full, pruned = (
        np.sum(np.where(terms > 0, terms / (w @ ratios), 0.0)) for w in (weight, heaviest)
    )
    prune = (pruned < 1.15 * full) & (full < 6)
    return np.where(prune, heaviest, weight), log_p, np.where(prune, pruned, full) - 1


def _tempered(logs: np.ndarray, d: int) -> np.ndarray:
    """The weights, with the largest cut down so that enough of them count to fit a component."""
    finite = np.sort(logs[logs > -np.inf])
    return np.minimum(logs, finite[-min(max(d // 2, 10), len(finite))]) if len(finite) else logs
