"""The pilot as a whole: all that can be learned of a process, each part when it is first needed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rarejax.core.keys import KeyWords
from rarejax.core.status import Status
from rarejax.process.chance import KNOTS_APART_IN_PROPOSAL, Chance
from rarejax.process.grid import MOST_INTERPOLATED, Coordinates
from rarejax.process.pilot import coordinates, long_run, twisting
from rarejax.process.pilot.chain import Chain, sample_chain
from rarejax.process.pilot.ensemble import Anchors, explore
from rarejax.process.pilot.host import HostProcess, States
from rarejax.process.pilot.nodes import Nodes, with_holes_filled
from rarejax.process.pilot.solution import Solution, solve, without_pits
from rarejax.process.pilot.strata import Strata, base_strata, fitted_strata
from rarejax.process.preparation import RARITIES, Course, course_with
from rarejax.process.proposals import LearnedProposal
from rarejax.process.tracing import TracedProcess

# Tuned: the states at which the noise's thresholds are sought, before the search and after it.
_EARLY_PROBES = 8
_PROBES = 96
# Tuned: fitting strata costs as much again for each component, so more keep the base ones.
_MOST_FITTED_COMPONENTS = 16
# Tuned: each number that is searched by itself adds to the pilot's time, and to that of every step.
_MOST_SEARCHED_ROWS = 16
# Tuned: the chain of a projected state can put the probability this many nats too high.
_MOST_LOG_EXCESS = 5.0
# Derived: a way to fail that is this many nats rarer than another is a thousandth of it.
_LOG_NEGLIGIBLE_WAY = -7.0
# Derived: a table of a proposal that is no larger takes at most 64 MB.
MOST_TABLE_ENTRIES = 2**23
# Tuned: the warm-up of a run that is known not to converge, which is kept short.
_TOKEN_WARM_UP = 256.0

# Tuned: the steps of a run of some milliseconds and of one of some seconds, and the shares of the
# failures that each may miss. Checked on the `auto` cells of tests/problems/process.py.
_SHORT_RUN = 1e5
_MISSED_BY_SHORT_RUN = 0.5
_LONG_RUN = 1e8
_MISSED_BY_LONG_RUN = 0.05


class Survey:
    """What a pilot learns of a concrete process, for one measure. The caller sets NumPy's errors.

    Attributes:
        host: The process, which counts the calls of `step`.
    """

    def __init__(
        self, key: KeyWords, model: TracedProcess, measure: str, warm_up: int | None = None
    ) -> None:
        self.key = key
        self.model = model
        self.measure = measure
        self.host = HostProcess(model)
        self.generator = np.random.default_rng(key)
        self._given_warm_up = warm_up

    @cached_property
    def course(self) -> Course:
        if self._given_warm_up is not None:
            return course_with(self._given_warm_up)
        if self._time_to_forget is None:
            return Course()
        warm_up = self._time_to_forget
        if np.isfinite(warm_up) and self.solution is not None:
            to_settle = long_run.time_to_settle(
                self.chain, self.nodes.start, ends_at_failure=self.measure == "mttf"
            )
            warm_up = max(warm_up, to_settle)
        if np.isinf(warm_up):
            return Course(np.array(_TOKEN_WARM_UP), np.array(Status.NOT_CONVERGED, np.int32))
        return Course(np.array(np.ceil(warm_up)))

    @cached_property
    def in_windows(self) -> bool:
        return self._given_warm_up is not None or self._time_to_forget is not None

    @cached_property
    def nodes(self) -> Nodes:
        """The states that were found, on the grid of the best coordinates."""
        rows = self._relevant_rows
        if len(rows) <= MOST_INTERPOLATED:
            return self._nodes_along(Coordinates(rows))

        # A g that hardly varies near the start would give the first search no way to go.
        margins = self.host.observe(self._early_states).margin
        first = self._explored(Coordinates(None if np.ptp(margins) > 0 else rows))
        own = coordinates.own_coordinates(first, rows)
        if own is not None:
            nodes = self._nodes_along(own)
            # The search may show that the lattice is larger than it seemed.
            if len(nodes.is_exact) <= MOST_INTERPOLATED or nodes.is_exact.all():
                return nodes
            first = nodes.anchors
        return self._nodes_along(coordinates.projection(self.host, self.generator, first, rows))

    @property
    def anchors(self) -> Anchors:
        return self.nodes.anchors

    @cached_property
    def strata(self) -> Strata:
        anchors = self.anchors
        (working,) = np.nonzero(anchors.margin > 0)
        if not len(working):
            return self._early_strata
        in_order = working[np.argsort(anchors.margin[working])]
        probes = in_order[np.linspace(0, len(in_order) - 1, _PROBES).astype(int)]
        return self._fitted(np.unique(anchors.x[:, np.append(probes, 0)], axis=1), merge=True)

    @cached_property
    def chain(self) -> Chain:
        return sample_chain(self.host, self.generator, self.strata, self.nodes)

    @cached_property
    def solution(self) -> Solution | None:
        """It is `None` if no way to failure was found."""
        if self.host.horizon == 0:
            return None
        return self._solved(self.chain, self.nodes)

    @cached_property
    def chance(self) -> Chance | None:
        if self.solution is None:
            return None
        return replace(self._tabulated(self.solution, self.nodes), others=self.other_ways)

    @cached_property
    def other_ways(self) -> tuple[Chance, ...]:
        """The chance along each number of a projected state by itself, where that leads to failure.

        If `g` is the least of several margins, it shows only the nearest. A search along it never
        finds a way to fail that starts further off and moves faster.
        """
        rows = self._relevant_rows
        is_projected = self.nodes.coordinates.rows is None
        if self.solution is None or not is_projected or len(rows) > _MOST_SEARCHED_ROWS:
            return ()
        log_known = self.solution.log_probability - _MOST_LOG_EXCESS
        chances = []
        for row in rows:
            nodes = self._nodes_along(Coordinates((row,)), log_known)
            chain = sample_chain(self.host, self.generator, self.strata, nodes)
            solution = self._solved(chain, nodes)
            if solution is not None and solution.log_probability > log_known + _LOG_NEGLIGIBLE_WAY:
                chances.append(self._tabulated(solution, nodes))
        return tuple(chances)

    @property
    def proposal_entries(self) -> float:
        """The size of the table of a proposal, which is infinite if none can be learned."""
        if self.chance is None or self.in_windows:
            return np.inf
        return twisting.table_entries(self.strata, self.chance.for_proposal())

    @cached_property
    def proposal(self) -> LearnedProposal:
        assert self.solution is not None and self.chance is not None
        return twisting.learn_proposal(
            self.host,
            self.generator,
            self.strata,
            self.nodes,
            self.solution.log_chance[::KNOTS_APART_IN_PROPOSAL],
            self.chance.for_proposal(),
        )

    @cached_property
    def strata_towards_failure(self) -> Strata:
        """The strata, with pushes towards the rare draws that lead to failure from the start."""
        if self.chance is None or self.proposal_entries > MOST_TABLE_ENTRIES:
            return self.strata
        knots, length = self.proposal.chance.table.shape
        entry = (knots - 1) * length + self.nodes.occupied[self.nodes.start]
        return twisting.favouring_rare_draws(self.strata, self.proposal, entry)

    @property
    def is_resolved(self) -> bool:
        """Whether the table has a node for every state that matters, or nearly so."""
        nodes = self.nodes
        return nodes.coordinates.rows is not None and int(np.sum(~nodes.is_exact)) <= 1

    @property
    def needs_rare_draw(self) -> bool:
        """Whether much of the failure is by draws that a brief run would never meet."""
        return self._unseen_share(_SHORT_RUN) > _MISSED_BY_SHORT_RUN

    @property
    def defeats_splitting(self) -> bool:
        """Whether even a long run would miss a part of it that matters."""
        return self._unseen_share(_LONG_RUN) > _MISSED_BY_LONG_RUN

    def _unseen_share(self, steps: float) -> float:
        """The share of the failures that need draws too rare to be met in so many natural steps."""
        if self.solution is None:
            return 0.0
        return float(np.sum(self.solution.rare_shares / (1 + steps * RARITIES)))

    @cached_property
    def _early_states(self) -> States:
        return coordinates.early_states(
            self.host, self.generator, base_strata(self.host.components)
        )

    @cached_property
    def _early_strata(self) -> Strata:
        """With the thresholds near the start. Those further on may differ, so nothing is merged."""
        return self._fitted(np.unique(self._early_states[:, :_EARLY_PROBES], axis=1), merge=False)

    @cached_property
    def _relevant_rows(self) -> tuple[int, ...]:
        strata = self._early_strata
        return coordinates.relevant_rows(self.host, self.generator, strata, self._early_states)

    @cached_property
    def _time_to_forget(self) -> float | None:
        if self.measure == "probability":
            return None
        return long_run.time_to_forget(
            self.host, self.generator, self._relevant_rows, ends_at_failure=self.measure == "mttf"
        )

    def _fitted(self, probes: States, *, merge: bool) -> Strata:
        if self.host.components > _MOST_FITTED_COMPONENTS:
            return base_strata(self.host.components)
        # With several components, each state is tried with several draws of the others.
        wanted = _PROBES if merge else _EARLY_PROBES
        if self.host.components > 1 and probes.shape[1] < wanted:
            probes = probes[:, np.arange(wanted) % probes.shape[1]]
        return fitted_strata(self.host, self.generator, probes, merge=merge)

    def _solved(self, chain: Chain, nodes: Nodes) -> Solution | None:
        return solve(chain, nodes.start, self.host.horizon, ends=not self.in_windows)

    def _tabulated(self, solution: Solution, nodes: Nodes) -> Chance:
        # Tables of two lengths keep the compiled programs few.
        length = coordinates.MOST_ALONG_ONE if len(nodes.is_exact) == 1 else coordinates.MOST_NODES
        table = solution.log_chance[:, nodes.stand_in]
        if not self.is_resolved:
            table = without_pits(table, nodes, solution.log_probability)
        table = np.pad(table, [(0, 0), (0, length - table.shape[1])])
        horizon = None if self.host.horizon is None else np.array(float(self.host.horizon))
        return Chance(nodes.coordinates, nodes.grid, horizon, table)

    def _nodes_along(self, along: Coordinates, log_known: float = -np.inf) -> Nodes:
        nodes = Nodes(self._explored(along, log_known), along)
        return with_holes_filled(self.host, self.generator, self._early_strata, nodes)

    def _explored(self, along: Coordinates, log_known: float = -np.inf) -> Anchors:
        strata = self._early_strata
        self.host.regenerates = self.measure != "probability" and not self.in_windows
        return explore(
            self.host,
            self.generator,
            strata,
            along,
            # Only the test of a warm-up needs to know how the process recovers.
            ends_at_failure=not (self.measure == "unavailability" and self.in_windows),
            until_weights_settle=along.rows is None,
            log_known=log_known,
        )
