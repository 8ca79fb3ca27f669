"""Choosing the coordinates on which the chance of failure is tabulated, and the grid over them.

The best are the state's own numbers, since the table can then be exact. That is possible if only
one or two of them matter, or if together they take few values. Otherwise the coordinates are `g`,
and the linear function of the state that best foretells where `g` is going.
"""

import numpy as np

from rarejax.core.products import on_one_thread
from rarejax.core.types import Bool, Float
from rarejax.process.grid import Coordinates, Grid, Points
from rarejax.process.pilot.ensemble import Anchors, where
from rarejax.process.pilot.host import HostProcess, States, Values
from rarejax.process.pilot.strata import Strata

# Tuned: the most nodes along a coordinate and in all. The pilot's time grows in proportion. Checked
# on tests/problems/process.py.
MOST_ALONG_ONE = 256
MOST_NODES = 1024

# Tuned: the numbers of a larger state are all taken to matter, since testing each costs a step.
_MOST_TESTED = 32
_TEST_STATES = 64
_TEST_STEPS = 8
# Derived: beyond any limit that a clock or a count is likely to have, and exact in 32 bits.
_FAR = 1e9

# Tuned: the regression for the second coordinate. Checked on the networks and the oscillators of
# tests/problems/process.py.
_REGRESSED_STATES = 2048
_LONGEST_LAG = 256
_SHAPE_KNOTS = 8
_RIDGE = 1e-3
_LEAST_EXPLAINED_SHARE = 0.02

_LATTICE_SAMPLE = 4096
# Derived: sums of a decimal step differ by far less than this share of their range.
_SAME_VALUE = 1e-9


def early_states(host: HostProcess, generator: np.random.Generator, strata: Strata) -> States:
    """The start, and some states within a few pushed steps of it."""
    arrival = host.observe(host.starts(_TEST_STATES))
    lengths = np.arange(_TEST_STATES) % _TEST_STEPS
    for step in range(1, _TEST_STEPS):
        after = host.step(arrival.x, _pushed_draws(host, generator, strata))
        arrival = where((step <= lengths) & ~after.is_failed & ~after.has_ended, after, arrival)
    return arrival.x


def relevant_rows(
    host: HostProcess, generator: np.random.Generator, strata: Strata, x: States
) -> tuple[int, ...]:
    """The numbers of the state that `g` or `stop` feel, at once or through others.

    A clock or a tally that nothing reads is left out. They are found by changing each in turn.
    """
    size = len(x)
    graphs = (function.computation.graph for function in host.model.functions.values())
    # A loop might not end at a state that the process never reaches.
    has_loop = any(node.op == "while" for graph in graphs for node in graph.walk())
    if size == 1 or size > _MOST_TESTED or has_loop:
        return tuple(range(size))

    z = np.tile(_pushed_draws(host, generator, strata), 4)
    states = np.tile(x, 4)

    def outcome(states: States) -> np.ndarray:
        now = host.observe(states)
        return np.vstack([host.step(states, z).x, now.margin, now.has_ended])

    unchanged = outcome(states)
    feels = np.zeros((size + 2, size), bool)
    for row in range(size):
        changed = states.copy()
        far = np.full(x.shape[1], _FAR)
        changed[row] = np.concatenate([generator.permutation(x[row]), x[row] == 0, far, -far])
        feels[:, row] = (outcome(changed) != unchanged).any(1)

    matters = feels[size:].any(0)
    for _ in range(size):
        matters |= feels[:size][matters].any(0)
    return tuple(np.flatnonzero(matters).tolist()) or tuple(range(size))


def _pushed_draws(host: HostProcess, generator: np.random.Generator, strata: Strata) -> np.ndarray:
    u = generator.random((host.components, _TEST_STATES))
    return strata.draws(host, strata.pushed(np.arange(host.components)[:, None], u), 0.5)


def own_coordinates(anchors: Anchors, rows: tuple[int, ...]) -> Coordinates | None:
    """The numbers that vary, if there are few of them or they lie on a small lattice."""
    varying = tuple(row for row in rows if np.ptp(anchors.x[row]) > 0)
    nodes = np.prod([_lattice_size(anchors.x[row]) for row in varying])
    return Coordinates(varying) if varying and (len(varying) <= 2 or nodes <= MOST_NODES) else None


def projection(
    host: HostProcess, generator: np.random.Generator, anchors: Anchors, rows: tuple[int, ...]
) -> Coordinates:
    """`g`, and the linear function that adds most to it in foretelling its later value."""
    chosen = generator.integers(len(anchors.margin), size=_REGRESSED_STATES)
    arrival = host.observe(anchors.x[:, chosen])
    margin = arrival.margin
    features = np.nan_to_num(arrival.x[list(rows)], posinf=0.0, neginf=0.0)
    scale = np.where(features.std(1) > 0, features.std(1), np.inf)
    without_margin = _Residuals(margin)
    standard = without_margin(features / scale[:, None])
    gram = on_one_thread(standard, standard.T) + _RIDGE * len(margin) * np.eye(len(rows))

    best = np.zeros(len(rows))
    most_explained = 0.0
    for lag in range(1, min(host.horizon or _LONGEST_LAG, _LONGEST_LAG) + 1):
        after = host.step(arrival.x, host.natural_draws(generator, len(margin)))
        arrival = where(arrival.is_failed | arrival.has_ended, arrival, after)
        if lag & (lag - 1):
            continue
        # At each power of two, regress. A path that has ended is as far from failure as can be.
        later = np.where(arrival.has_ended, margin.max(), arrival.margin.clip(0, margin.max()))
        (target,) = without_margin(np.where(arrival.is_failed, 0.0, later)[None])
        covariance = (standard * target).sum(1)
        slopes = np.linalg.solve(gram, covariance)
        total = (target**2).sum()
        # Each feature explains one observation's worth by chance, which is allowed for twice over.
        explained = slopes @ covariance - 2 * len(rows) * total / len(margin)
        if explained > max(most_explained, _LEAST_EXPLAINED_SHARE * total):
            best = slopes
            most_explained = explained
    if not best.any():
        return Coordinates(None)

    weights = np.zeros(len(host.start) + 1)
    weights[list(rows)] = best / scale
    # Taking out its trend in g makes the states fill a rectangle of the grid.
    values = (weights[list(rows), None] * features).sum(0)
    weights[-1] = -np.cov(values, margin)[0, 1] / (margin.var(ddof=1) or 1.0)
    return Coordinates(None, weights)


class _Residuals:
    """Takes from each row its best fit by a piecewise linear function of the margin."""

    def __init__(self, margin: Values) -> None:
        knots = np.unique(np.quantile(margin, np.linspace(0, 1, _SHAPE_KNOTS)))
        self._basis = np.array([np.interp(margin, knots, unit) for unit in np.eye(len(knots))])
        self._inverse = np.linalg.pinv(on_one_thread(self._basis, self._basis.T))

    def __call__(self, rows: Float[np.ndarray, "rows points"]) -> Float[np.ndarray, "rows points"]:
        return rows - on_one_thread(on_one_thread(rows, self._basis.T) @ self._inverse, self._basis)


def grid_over(points: Points) -> tuple[Grid, Bool[np.ndarray, " coordinates"]]:
    """A grid that spans the points, and which coordinates have a node at their every value."""
    points = np.nan_to_num(points, posinf=0.0, neginf=0.0)
    lattice_sizes = np.array([_lattice_size(row) for row in points])
    counts = np.minimum(lattice_sizes, MOST_ALONG_ONE).astype(np.int32)
    while counts.prod(dtype=float) > MOST_NODES:
        counts[counts.argmax()] -= 1
    spread = np.ptp(points, axis=1)
    width = np.where(spread > 0, spread / np.maximum(counts - 1, 1), 1.0)
    return Grid(points.min(1), width, counts), counts == lattice_sizes


def _lattice_size(values: Values) -> float:
    """The number of evenly spaced points that hold all the values, or infinity if none do."""
    spread = np.ptp(values)
    if not spread > 0:
        return 1.0
    sample = values[:: max(len(values) // _LATTICE_SAMPLE, 1)]
    places = np.unique(np.append((sample - values.min()) / spread, [0.0, 1.0]))
    gaps = np.diff(places)
    intervals = np.round(1 / gaps[gaps > _SAME_VALUE].min())
    is_on_lattice = np.abs(places - np.round(places * intervals) / intervals).max() < _SAME_VALUE
    return intervals + 1 if is_on_lattice else np.inf
