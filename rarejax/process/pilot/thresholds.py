"""Measuring the probabilities of RESTART's thresholds, by trial runs that reach ever further."""

import numpy as np

from rarejax.core.estimate import Estimate
from rarejax.core.staged import run_staged
from rarejax.core.status import Status, is_incurable
from rarejax.core.user.function import UserFunction
from rarejax.process.pilot.host import Values
from rarejax.process.pilot.survey import Survey
from rarejax.process.simulator import WINDOW_OVER_WARM_UP
from rarejax.simulation.restart_details import events_by_cell
from rarejax.simulation.thresholds import Thresholds, optimal_retrials

# Derived: the learned chance spans up to 100 nats, so a cell is narrower than the 0.7 nats between
# two thresholds. The edges of any other function have to be searched, so they are fewer.
_EVEN_EDGES = 255
_UNEVEN_EDGES = 127
# Derived: an offset that is far from all simple fractions keeps the start off an edge.
_OFFSET = 0.618

# Tuned: the events at a level are clustered, so its probability is trusted only from this many, and
# the search is over when so many trials have failed. Checked on `bench.process`.
_TRUSTED_EVENTS = 200
_ENOUGH_FAILURES = 30
# Tuned: with no guess to go by, a trial gains some three nats, so this many reach 1e-40.
_MOST_TRIALS = 40
_MOST_IDLE_TRIALS = 3
# Tuned: if the retrials multiply without end, the guess was too steep, and this much of it is kept.
_RETREAT = 0.6
_MOST_RETREATS = 4
# Tuned: the steps of a natural path, if the pilot has no chain to tell it.
_UNKNOWN_LENGTH = 1000.0


class ThresholdSearch:
    """The thresholds of an importance function, as well as they are known so far.

    Attributes:
        thresholds: Those for the next trial, or for the run.
        steps_each: About how many steps a replication takes with them.
        is_over: Whether another trial would add little.
        last_trial: The latest.
    """

    last_trial: Estimate

    def __init__(self, survey: Survey, importance: UserFunction | None) -> None:
        self._is_learned = importance is None and survey.chance is not None
        self._edges, self._guess = _edges_and_guess(survey, importance)
        self._log_tails = self._guess
        self._trusted_cells = 1
        self._trials = 0
        self._idle_trials = 0
        self._retreats = 0
        self.is_over = False
        self.thresholds = self._optimal()
        # The best retrials spend about as much on each nat as on the natural path.
        self.steps_each = _natural_steps(survey) * (1 - self._guess[-1])

    def add(self, trial: Estimate, n: int, stride: int) -> None:
        """Learn from a trial of `n` replications with the present thresholds."""
        self.last_trial = trial
        self._trials += 1
        events, failures = events_by_cell(trial.details)
        if is_incurable(trial.status):
            is_overrun = trial.status in (Status.STEP_CAP, Status.STACK_FULL)
            has_multiplied = is_overrun and events[1:].sum() > events[0] and self._guess.any()
            self._retreats += 1
            self.is_over = not has_multiplied or self._retreats > _MOST_RETREATS
            self._guess = _RETREAT * self._guess
            self._extend_by_guess()
            return

        r = self.thresholds.cumulative_retrials
        tails = np.cumsum(np.append(events / r, failures)[::-1])[::-1]
        trusted = max(int(np.sum(np.cumsum(events[::-1]) >= _TRUSTED_EVENTS)), 1)
        has_failed = failures * r[trusted - 1] >= _ENOUGH_FAILURES
        self._idle_trials = 0 if trusted > self._trusted_cells else self._idle_trials + 1
        self._trusted_cells = len(tails) if has_failed else trusted
        self._log_tails = np.log(tails / tails[0])
        self._extend_by_guess()
        is_stuck = self._idle_trials >= _MOST_IDLE_TRIALS or self._trials >= _MOST_TRIALS
        self.is_over = has_failed or is_stuck

        # The next run has more retrials than this one where this one had few events.
        shares = -np.diff(np.exp(self._log_tails))
        foreseen = tails[0] * (self.thresholds.cumulative_retrials * shares).sum()
        self.steps_each = max(foreseen * stride / n, 1.0)

    def _extend_by_guess(self) -> None:
        last = self._trusted_cells - 1
        beyond = self._log_tails[last] + self._guess[last:] - self._guess[last]
        self._log_tails = np.append(self._log_tails[:last], beyond)
        self.thresholds = self._optimal()

    def _optimal(self) -> Thresholds:
        r = run_staged(optimal_retrials, np.exp(self._log_tails))
        return Thresholds(self._edges, r, evenly_spaced=self._is_learned)


def _edges_and_guess(survey: Survey, importance: UserFunction | None) -> tuple[Values, Values]:
    """The edges, and a guess at the log probability of reaching each cell and then failure."""
    anchors = survey.anchors
    steps_left = np.full(len(anchors.margin), survey.host.horizon or np.inf, float)
    log_chance = np.zeros(len(anchors.margin))
    if survey.chance is not None:
        log_chance = survey.chance(anchors.x, anchors.margin, steps_left)
    at_start = log_chance[0]

    if importance is None and survey.chance is not None:
        low = min(at_start, -1.0)
        edges = low - low * (np.arange(_EVEN_EDGES) + _OFFSET) / _EVEN_EDGES
        return edges, np.concatenate([[0.0], low - edges, [low]])

    values = -anchors.margin
    if importance is not None:
        values = survey.host.importance(importance, anchors.x, steps_left)
    # The anchors are spread evenly on the way to failure, whatever the scale of the function.
    is_ahead = (values >= values[0]) & (anchors.margin > 0) & np.isfinite(values)
    ahead = np.append(values[is_ahead], values[0])
    levels = np.unique(np.quantile(ahead, np.linspace(0, 1, _UNEVEN_EDGES + 1), method="nearest"))
    edges = np.full(_UNEVEN_EDGES, np.inf)
    edges[: len(levels) - 1] = (levels[1:] + levels[:-1]) / 2

    # A level is at least as rare as its likeliest state, which is the one furthest from failure.
    least = np.full(_UNEVEN_EDGES + 2, np.inf)
    np.minimum.at(least, np.searchsorted(edges, values[is_ahead], "right"), log_chance[is_ahead])
    least = np.minimum.accumulate(least[::-1])[::-1]
    least = np.where(
        np.isinf(least), np.max(least, where=np.isfinite(least), initial=at_start), least
    )
    return edges, np.minimum(at_start - least, 0.0)


def _natural_steps(survey: Survey) -> float:
    if survey.course.warm_up is not None:
        return float((1 + WINDOW_OVER_WARM_UP) * survey.course.warm_up)
    if survey.solution is None:
        return survey.host.horizon or _UNKNOWN_LENGTH
    return survey.solution.moves * survey.chain.stride
