"""What a replication is to be, for a measure of the long run.

If the process keeps returning to its very start, as an emptying queue does, the cycles between
returns are independent and the estimate has no error but that of sampling. Otherwise a replication
is a window that follows a warm-up, and what is left of the start by then is a bias. So the warm-up
has to pass two tests:

- Natural paths must have forgotten where they were.
- In the pilot's chain, the rate of failure must have reached its stationary value. That takes
  longer if the way to failure is long, and for ever if the process has another well to fall into.
"""

import numpy as np

from rarejax.core.types import Float
from rarejax.process.pilot.chain import Chain
from rarejax.process.pilot.host import HostProcess, States

# Derived: enough natural paths to measure a correlation to 0.05.
_PATHS = 512
# Tuned: the fewest steps over which anything is judged to be steady.
_FIRST_TEST = 16
# Tuned: the longest cycles and the slowest forgetting that the pilot waits for, which takes it some
# seconds.
_MOST_STEPS = 2**15
# Derived: the share of the paths that have returned must be such that waiting for the rest is
# brief. At a half, all of them are back within some ten times as long.
_RETURNING_SHARE = 0.5
# Derived: four standard errors of a correlation or of a standardised mean over these paths.
_FORGOTTEN = 4 / np.sqrt(_PATHS)
# Derived: what falls to `_FORGOTTEN` over half of the time, falls below 0.001 over twice that time.
_FORGETTING_MARGIN = 2

# Derived: a fifth of the default standard error. The margin takes what is left far below that.
_LARGEST_BIAS = 0.002
_SETTLING_MARGIN = 1.5
_MOST_MOVES = 2**13
# Derived: a return to the start that is too rare to matter makes every chain irreducible.
_RESTART = 1e-100


def time_to_forget(
    host: HostProcess,
    generator: np.random.Generator,
    rows: tuple[int, ...],
    *,
    ends_at_failure: bool,
) -> float | None:
    """The steps that natural paths need to forget the start, or `None` if they regenerate.

    It is infinite if they do neither. Only the `rows` of the state that matter are looked at.
    """
    x = host.starts(_PATHS)
    has_returned = np.zeros(_PATHS, bool)
    halfway = x
    for step in range(1, _MOST_STEPS + 1):
        x, _, is_failed, _ = host.step(x, host.natural_draws(generator, _PATHS))
        if ends_at_failure:
            x = np.where(is_failed, host.start, x)
        # A path that has met NaN ends, and the run will report it.
        has_returned |= (x == host.start).all(0) | np.isnan(x).any(0)
        if has_returned.all():
            return None
        if step & (step - 1):
            continue
        is_due = step >= _FIRST_TEST and has_returned.mean() < _RETURNING_SHARE
        if is_due and _has_forgotten(halfway[list(rows)], x[list(rows)]):
            return float(_FORGETTING_MARGIN * step)
        halfway = x
    return None if has_returned.mean() >= _RETURNING_SHARE else np.inf


def _has_forgotten(earlier: States, later: States) -> bool:
    """Whether each number has the same law at both times, and is uncorrelated between them."""
    both = np.hstack([earlier, later])
    # Ranks bound the influence of heavy tails. Equal values share one.
    ranks = np.array([np.searchsorted(np.sort(row), row) for row in both], float)
    ranks -= ranks.mean(1, keepdims=True)
    ranks /= np.where(ranks.any(1), ranks.std(1), 1.0)[:, None]
    before, after = np.split(ranks, 2, axis=1)
    shifts = (after - before).mean(1), (after**2 - before**2).mean(1)
    correlations = (before * after).mean(1), ((before**2 - 1) * (after**2 - 1)).mean(1)
    return bool(
        np.max(np.abs(shifts)) < 2 * _FORGOTTEN and np.max(np.abs(correlations)) < _FORGOTTEN
    )


def time_to_settle(chain: Chain, start: int, *, ends_at_failure: bool) -> float:
    """The steps after which the chain fails at its long-run rate, or infinity if there are none."""
    if ends_at_failure:
        reward = chain.chance_of(chain.fails)
        P = chain.transitions(chain.goes_on).tolil()
        P[:, [start]] += reward[:, None]
        P = P.tocsr()
    else:
        reward = chain.chance_of(chain.is_failed)
        P = chain.transitions(np.ones_like(chain.fails))
    stationary_rate = _stationary_law(P.toarray(), start) @ reward

    # The rate at time t is that from the start, so the recursion can run backwards.
    rates = []
    ahead = reward
    last_astray = 0
    for move in range(1, _MOST_MOVES):
        rates.append(ahead[start])
        ahead = P @ ahead
        # Two moves are averaged, since a walk on a lattice may alternate.
        if abs((rates[-1] + ahead[start]) / 2 - stationary_rate) > _LARGEST_BIAS * stationary_rate:
            last_astray = move
        elif move > 2 * last_astray + _FIRST_TEST:
            break
    else:
        return np.inf
    # A window's mean time counts the failures that follow a renewal at once, but splitting does not
    # follow a path beyond its failure. So there must be next to none of those.
    early_failures = np.sum(rates) - len(rates) * stationary_rate
    if ends_at_failure and early_failures > _LARGEST_BIAS:
        return np.inf
    return float(_SETTLING_MARGIN * last_astray * chain.stride)


def _stationary_law(P: Float[np.ndarray, "nodes nodes"], start: int) -> Float[np.ndarray, " nodes"]:
    """By the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts."""
    order = np.append(start, np.delete(np.arange(len(P)), start))
    P = P[np.ix_(order, order)]
    P[:, 0] += _RESTART
    for n in range(len(P) - 1, 0, -1):
        P[:n, n] /= P[n, :n].sum()
        (rows,) = np.nonzero(P[:n, n])
        P[rows, :n] += P[rows, n, None] * P[n, :n]
    law = np.ones(len(P))
    for n in range(1, len(P)):
        law[n] = (law[:n] * P[:n, n]).sum()
    return (law / law.sum())[np.argsort(order)]
