"""The proposal that follows from a learned chance of failure h.

The noise has no variance as a proposal if its density is multiplied by the true h of the state that
it leads to (L'Ecuyer and Tuffin, 2011). Here each stratum's probability is multiplied by the
learned h at its midpoint. Several components are drawn independently, each from its own marginal
of that product.
"""

import numpy as np

from rarejax.core.types import Float
from rarejax.process.chance import Chance
from rarejax.process.pilot.chain import even_spread
from rarejax.process.pilot.host import HostProcess
from rarejax.process.pilot.nodes import Nodes
from rarejax.process.pilot.solution import Table
from rarejax.process.pilot.strata import MOST_STRATA, Strata
from rarejax.process.proposals import LearnedProposal

ByStratum = Float[np.ndarray, "nodes strata times"]

# Tuned: this share of the natural law bounds a step's likelihood ratio, wherever h is wrong
# (Hesterberg, 1995). A larger one would lose more of the paths that have many steps to get right.
_DEFENSIVE_SHARE = 0.02

# Tuned: a component is averaged over this many draws of the others, which are too few to hold a
# stratum of less than the following probability. Checked on tests/problems/process.py.
_BACKGROUNDS = 4
_RARE = 1e-3
# Tuned: the midpoint of a rare stratum may fall just short of failure while the rest of it does
# not. So it is credited with at least this share of its neighbours' h.
_NEIGHBOUR_SHARE = 0.25

# Derived: tables of two lengths keep the compiled programs few, and a few moves quick to search.
_FEW_STRATA = 8


def table_entries(strata: Strata, chance: Chance) -> int:
    """The size of the proposal's table."""
    return chance.table.size * len(strata.counts) * _padded_count(strata)


def learn_proposal(
    host: HostProcess,
    generator: np.random.Generator,
    strata: Strata,
    nodes: Nodes,
    log_chance: Table,
    chance: Chance,
) -> LearnedProposal:
    masses = [row[:count] for row, count in zip(strata.mass, strata.counts, strict=True)]
    chances = _chances_by_stratum(host, generator, strata, nodes, log_chance)
    # Where a rare draw of one component leads to failure, the others need do nothing unusual.
    by_rare_draws = [
        (h[:, mass < _RARE] * mass[mass < _RARE, None]).sum(1, keepdims=True)
        for h, mass in zip(chances, masses, strict=True)
    ]

    times = len(log_chance)
    count = _padded_count(strata)
    cumulative = np.ones((times, len(nodes), host.components, count + 1))
    cumulative[..., 0] = 0.0
    for component, (h, mass) in enumerate(zip(chances, masses, strict=True)):
        by_others = sum(each for other, each in enumerate(by_rare_draws) if other != component)
        twisted = ((_with_neighbours(h, mass) + by_others) * mass[:, None]).cumsum(1)
        # A node from which every stratum ends the path keeps the natural law.
        natural = mass.cumsum()[:, None]
        twisted = np.where(twisted[:, -1:] > 0, twisted / twisted[:, -1:], natural)
        mixed = (1 - _DEFENSIVE_SHARE) * twisted + _DEFENSIVE_SHARE * natural
        cumulative[:, :, component, 1 : len(mass)] = np.moveaxis(mixed[:, :-1], -1, 0)

    cumulative = _blended(cumulative[:, nodes.stand_in], nodes)
    # The table is padded to the length of the chance's, with rows that are never read.
    rows = np.arange(chance.table.shape[1]) % nodes.grid.size
    padding = [(0, 0), (0, count - strata.mass.shape[1])]
    return LearnedProposal(
        chance=chance,
        below=np.pad(strata.below, padding),
        above=np.pad(strata.above, padding),
        mass=np.pad(strata.mass, padding),
        cumulative=cumulative[:, rows].reshape(-1, host.components, count + 1),
    )


def favouring_rare_draws(strata: Strata, proposal: LearnedProposal, entry: int) -> Strata:
    """The strata, with pushes towards the rare draws that an entry of the proposal makes."""
    proposed = np.diff(proposal.cumulative[entry])[:, : strata.mass.shape[1]]
    rare = np.where(strata.mass < _RARE, proposed, 0.0)
    totals = rare.sum(1, keepdims=True)
    return Strata(strata.edges, np.where(totals > 0, rare / totals, strata.push))


def _blended(cumulative: np.ndarray, nodes: Nodes) -> np.ndarray:
    """The proposals of the grid's nodes, each mixed with those on either side of it.

    A state lies between nodes. Beside a boundary, a stratum may end the path from the node and not
    from the state. Only the defensive share would then draw it, with a weight that is too large and
    too rare for a short run's error to show.
    """
    times, _, *rest = cumulative.shape
    table = cumulative.reshape(times, *nodes.grid.counts, *rest)
    for axis in np.flatnonzero(~nodes.is_exact):
        places = np.arange(nodes.grid.counts[axis])
        sides = table.take(places - 1, axis + 1, mode="clip")
        sides += table.take(places + 1, axis + 1, mode="clip")
        table = table / 2 + sides / 4
    return table.reshape(cumulative.shape)


def _padded_count(strata: Strata) -> int:
    return _FEW_STRATA if strata.counts.max() <= _FEW_STRATA else MOST_STRATA


def _chances_by_stratum(
    host: HostProcess,
    generator: np.random.Generator,
    strata: Strata,
    nodes: Nodes,
    log_chance: Table,
) -> list[ByStratum]:
    """For each component, the mean h after a step from each node with each of its strata."""
    # The strata of a node share their states and backgrounds, so that only the stratum differs.
    is_exact = host.components == 1 and nodes.coordinates.rows is not None
    repeats = 1 if is_exact else _BACKGROUNDS
    anchors = nodes.draw(generator, repeats)
    u = even_spread(generator, 0, host.components, len(nodes), repeats).clip(_RARE, 1 - _RARE)
    background = host.quantiles(u, 1 - u)
    midpoints = strata.midpoints(host)

    chances = []
    for component, count in enumerate(strata.counts):
        sources = np.repeat(anchors, count)
        z = np.repeat(background, count, axis=1)
        z[component] = np.tile(midpoints[component, :count], len(anchors))
        arrival = host.step(nodes.anchors.x[:, sources], z)
        h = np.exp(nodes.interpolation(nodes.landing(sources, arrival)) @ log_chance.T)
        h[arrival.has_ended] = 0.0
        h[arrival.is_failed] = 1.0
        chances.append(h.reshape(len(nodes), repeats, count, -1).mean(1))
    return chances


def _with_neighbours(h: ByStratum, mass: Float[np.ndarray, " strata"]) -> ByStratum:
    (rare,) = np.nonzero(mass < _RARE)
    neighbours = np.maximum(h[:, (rare - 1).clip(0)], h[:, (rare + 1).clip(max=len(mass) - 1)])
    h[:, rare] = np.maximum(h[:, rare], _NEIGHBOUR_SHARE * neighbours)
    return h
