"""The strata of the noise: intervals of each component's range, with known probabilities.

A pilot that drew the noise naturally would never meet a draw that is itself rare. So the range is
cut into even strata in the bulk and ever rarer ones in both tails, and each is tried in its turn.

Noise often only chooses among a few moves, as in `z < 0.3`. A stratum that straddled such a
threshold would mix two moves, so the thresholds are found and become edges too.

An edge is held as its log odds `log(F / (1 - F))`, which keeps the digits of both tails.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from rarejax.core.types import Float, Int
from rarejax.process.pilot.host import Draws, Flags, HostProcess, States, Values

Choices = Int[np.ndarray, "components points"]
"""The stratum of each component."""

MOST_STRATA = 128
# Derived: even strata that are this many keep over 99% of the variance of a normal shift.
_BULK_STRATA = 32
# Derived: the tails reach the rarest draws that can matter beside an answer of 1e-40. Their edges
# are geometric in the log odds, so that a stratum spans a tenth of its own depth.
_DEEPEST_LOG_ODDS = 104.0
_TAIL_STRATA = 37

# Tuned: a push draws a stratum in proportion to this power of its probability. Draws of 1e-6 then
# come about once in a hundred pushes, and those of 1e-12 once in some thousands.
_PUSH_POWER = 0.25

# Derived: 13 rounds that each keep one part in 16 find a threshold to the last digit.
_SECTIONS = 16
_ROUNDS = 13
_MOST_THRESHOLDS_BETWEEN_EDGES = 32
# Derived: thresholds that agree to this many decimals of log odds differ only by the search.
_DECIMALS = 12


def _base_edges() -> Values:
    bulk = logit(np.arange(1, _BULK_STRATA) / _BULK_STRATA)
    tail = np.geomspace(bulk[-1], _DEEPEST_LOG_ODDS, _TAIL_STRATA)[1:]
    return np.concatenate([-tail[::-1], bulk, tail])


BASE_EDGES = _base_edges()


class Strata:
    """The strata of all the components. Those of no mass pad the rows to one length.

    Args:
        edges: Those of each component.
        favoured: A law over each component's strata, from which half of the pushes are drawn.

    Attributes:
        counts: The number of strata of each component.
        below: The probability below each stratum.
        above: That above it.
        mass: That within it.
        push: The probability with which a push draws it.
    """

    def __init__(self, edges: Sequence[Values], favoured: np.ndarray | None = None) -> None:
        self.edges = edges
        self.counts = np.array([len(each) + 1 for each in edges])
        padded = np.full((len(edges), self.counts.max() + 1), np.inf)
        padded[:, 0] = -np.inf
        for row, each in zip(padded, edges, strict=True):
            row[1 : len(each) + 1] = each
        low = padded[:, :-1]
        high = padded[:, 1:]
        self.below = expit(low)
        self.above = expit(-high)
        self.mass = np.where(high <= 0, expit(high) - self.below, expit(-low) - self.above)
        self.push = self.mass**_PUSH_POWER
        self.push /= self.push.sum(1, keepdims=True)
        if favoured is not None:
            self.push = (self.push + favoured) / 2
        self._rows = np.arange(len(edges))[:, None]
        # With each row's number added, one search serves all the components.
        self._natural_ends = (self._rows + 1 - self.above).ravel()
        self._push_ends = (self._rows + self.push.cumsum(1).clip(max=1)).ravel()

    def of(self, table: Float[np.ndarray, "components strata"], choices: Choices) -> Draws:
        """The entries of a table for the chosen strata."""
        return table[self._rows, choices]

    def natural(self, u: Draws) -> Choices:
        """The strata that hold the uniform numbers `u`."""
        return self._search(self._natural_ends, self._rows, u)

    def pushed(self, components: Int[np.ndarray, "..."], u: np.ndarray) -> Int[np.ndarray, "..."]:
        """The strata that pushes of these components draw."""
        return self._search(self._push_ends, components, u)

    def draws(self, host: HostProcess, choices: Choices, within: Draws | float) -> Draws:
        """The noise that lies the fraction `within` of the way through each chosen stratum."""
        mass = self.of(self.mass, choices)
        below = self.of(self.below, choices) + within * mass
        return host.quantiles(below, self.of(self.above, choices) + (1 - within) * mass)

    def midpoints(self, host: HostProcess) -> Float[np.ndarray, "components strata"]:
        """The median of each stratum. The padding repeats the last."""
        choices = np.minimum(np.arange(self.mass.shape[1]), self.counts[:, None] - 1)
        return self.draws(host, choices, 0.5)

    def _search(self, ends: Values, rows: np.ndarray, u: np.ndarray) -> Int[np.ndarray, "..."]:
        found = np.searchsorted(ends, rows + u) - rows * self.mass.shape[1]
        return np.minimum(np.maximum(found, 0), self.counts[rows] - 1)


def base_strata(components: int) -> Strata:
    return Strata([BASE_EDGES] * components)


def fitted_strata(
    host: HostProcess, generator: np.random.Generator, probes: States, *, merge: bool
) -> Strata:
    """Strata with edges at the thresholds that `step` has at the states `probes`.

    If `merge`, neighbours that lead to the same state from every probe become one.
    """
    base = base_strata(host.components)
    shape = (host.components, probes.shape[1])
    # One component may matter only when another is rare, so the others are pushed.
    others = base.pushed(np.arange(host.components)[:, None], generator.random(shape))
    background = base.draws(host, others, generator.random(shape))
    edges = []
    for component in range(host.components):
        probe = _Probe(host, probes, background, component)
        thresholds = probe.thresholds()
        room = MOST_STRATA - 1 - len(BASE_EDGES)
        for kept in (thresholds[: MOST_STRATA - 1], thresholds[:room]):
            own = np.union1d(BASE_EDGES.round(_DECIMALS), kept)
            own = own[probe.separates(own)] if merge else own
            if len(own) < MOST_STRATA:
                break
        edges.append(own)
    return Strata(edges)


class _Probe:
    """What one component of the noise does at some states, while the others are held fixed."""

    def __init__(self, host: HostProcess, x: States, background: Draws, component: int) -> None:
        self._host = host
        self._x = x
        self._background = background
        self._component = component

    def thresholds(self) -> Values:
        """The log odds at which the outcome jumps, those that most probes have first."""
        outcomes = self._at_every_probe(BASE_EDGES)
        # Where the state follows the noise continuously, only failing and ending are jumps.
        is_discrete = _differ(outcomes[..., 1:], outcomes[..., :-1]).mean(1) < 0.5
        outcomes = _without_states(outcomes, ~is_discrete[:, None])
        probes, places = np.nonzero(_differ(outcomes[..., 1:], outcomes[..., :-1]))
        low = BASE_EDGES[places]
        high = BASE_EDGES[places + 1]
        at_low = outcomes[:, probes, places]
        at_high = outcomes[:, probes, places + 1]

        found = [np.zeros(0)]
        for turn in range(_MOST_THRESHOLDS_BETWEEN_EDGES):
            if not len(probes):
                break
            first, at_first = self._first_change(probes, is_discrete[probes], low, high, at_low)
            # A change at the very beginning is a slope, unless a threshold lies on the edge itself.
            is_threshold = (first - low).round(_DECIMALS) > 0
            found.append(first[is_threshold])
            has_more = (is_threshold | (turn == 0)) & _differ(at_first, at_high)
            probes = probes[has_more]
            low = first[has_more]
            high = high[has_more]
            at_low = at_first[:, has_more]
            at_high = at_high[:, has_more]
        thresholds, counts = np.unique(np.concatenate(found).round(_DECIMALS), return_counts=True)
        return thresholds[np.argsort(-counts, kind="stable")]

    def separates(self, edges: Values) -> Flags:
        """Whether the strata on the two sides of each edge differ at any probe."""
        middles = np.concatenate([edges[:1] - 1, (edges[1:] + edges[:-1]) / 2, edges[-1:] + 1])
        outcomes = self._at_every_probe(middles)
        return np.asarray(_differ(outcomes[..., 1:], outcomes[..., :-1]).any(0))

    def _first_change(
        self, probes: np.ndarray, is_discrete: Flags, low: Values, high: Values, at_low: np.ndarray
    ) -> tuple[Values, np.ndarray]:
        """The first point between `low` and `high` with another outcome, and that outcome."""
        each = np.arange(len(probes))
        for _ in range(_ROUNDS):
            points = np.linspace(low, high, _SECTIONS + 1, axis=1)
            z = self._quantiles(points[:, 1:].ravel()).reshape(len(probes), -1)
            outcomes = _without_states(self._outcomes(probes, z), ~is_discrete[:, None])
            first = _differ(outcomes, at_low[..., None]).argmax(1)
            low = points[each, first]
            high = points[each, first + 1]
        return high, outcomes[:, each, first]

    def _at_every_probe(self, log_odds: Values) -> Float[np.ndarray, "outcome probes points"]:
        count = self._x.shape[1]
        return self._outcomes(np.arange(count), np.tile(self._quantiles(log_odds), (count, 1)))

    def _quantiles(self, log_odds: Values) -> Values:
        rows = np.tile(log_odds, (self._host.components, 1))
        return self._host.quantiles(expit(rows), expit(-rows))[self._component]

    def _outcomes(
        self, probes: np.ndarray, own: Float[np.ndarray, "probes points"]
    ) -> Float[np.ndarray, "outcome probes points"]:
        """Whether the step fails, whether it ends the path, and if neither then the next state."""
        repeated = np.repeat(probes, own.shape[1])
        z = self._background[:, repeated]
        z[self._component] = own.ravel()
        x, _, is_failed, has_ended = self._host.step(self._x[:, repeated], z)
        outcomes = np.vstack(
            [is_failed, has_ended & ~is_failed, np.where(is_failed | has_ended, 0, x)]
        )
        return outcomes.reshape(-1, *own.shape)


def _without_states(outcomes: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.concatenate([outcomes[:2], np.where(where, 0.0, outcomes[2:])])


def _differ(outcomes: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (outcomes != others).any(0)
