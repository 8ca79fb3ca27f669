"""The few members of a stack that get a full survey, and whose proposals the others start from.

The constants marked "Tuned" are checked by the stacks of `bench.stacks`.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from rarejax.core import keys, portable
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Members
from rarejax.core.trees import is_repeated, member
from rarejax.core.types import Float, Int
from rarejax.limit_state.auto.mode_search import Modes
from rarejax.limit_state.auto.survey import POOR_VARIANCE, run_pilot, survey_modes
from rarejax.limit_state.budget import Budget, BudgetSpent
from rarejax.limit_state.numpy_model import GraphModel
from rarejax.limit_state.proposals import mixture_fit
from rarejax.limit_state.proposals.mixture import Mixture, normalised, scaled_ratios, unpadded
from rarejax.limit_state.proposals.validation import coverage_of_sample
from rarejax.limit_state.tracing import TracedLimitState

FEW_COMPONENTS = 4
MOST_COMPONENTS = 16
"""Tuned: more components than this get too few points each to be fitted to another member."""

# Tuned: a point of the most components costs about twice one of few, so those are preferred unless
# they raise its second moment by this factor.
_PRUNING_TOLERANCE = 1.8
# Tuned: this many failures show which components are needed.
_POINTS_FOR_PRUNING = 512
# Tuned: a likelier failure needs no search.
_COMMON_PROBABILITY = 0.2
# Derived: a distance is as good with this many of the numbers, and takes time with each.
_MOST_COORDINATES = 64

Coordinates = Float[np.ndarray, "members coordinates"]


class Anchor(NamedTuple):
    """A surveyed member's proposal, and the log of its probability."""

    proposal: Mixture
    log_p: float


def survey_each(
    key: HostKey,
    models: TracedLimitState,
    members: Members,
    goal: Goal,
    budget: Budget,
    *,
    prunes: bool,
) -> dict[int, Anchor | None]:
    """Return `survey_anchor` for each of these members that is valid, while the budget lasts."""
    surveyed = {}
    with contextlib.suppress(BudgetSpent):
        for index in members.tolist():
            model = member(models, index)
            if model.valid():
                own_key = keys.fold_in(key, index)
                surveyed[index] = survey_anchor(
                    own_key, GraphModel(model, budget), goal, prunes=prunes
                )
    return surveyed


def survey_anchor(key: HostKey, model: GraphModel, goal: Goal, *, prunes: bool) -> Anchor | None:
    """Return a proposal that is fit to be lent, or `None` if this member has none.

    If it `prunes`, the proposal has few components wherever those do nearly as well.
    """
    pilot_key, survey_key = keys.split(key)
    pilot = run_pilot(pilot_key, model, goal)
    if pilot.log_p > math.log(_COMMON_PROBABILITY):
        # Failures are then everywhere, and fitting will find them from the inputs' own law.
        origin = np.zeros((1, model.dimension))
        return Anchor(Mixture(np.ones(1), origin, np.ones(1), np.ones(1)), pilot.log_p)
    survey = survey_modes(survey_key, pilot)
    if survey is None or not survey.variance < POOR_VARIANCE:
        return None
    # Only a Gaussian can be fitted, and a half-space's twin is one.
    proposal = normalised(unpadded(replace(survey.modes.proposal, is_half_space=None)))
    if prunes:
        proposal = _with_fewest_components(proposal, survey.modes)
    return Anchor(proposal, survey.modes.log_p) if len(proposal.weight) <= MOST_COMPONENTS else None


def _with_fewest_components(whole: Mixture, modes: Modes) -> Mixture:
    def second_moment(q: Mixture) -> float:
        return 1 + coverage_of_sample(q, modes.u, modes.log_weights, modes.log_p).variance

    # Components are dropped one at a time, so that those which are left stand for distinct modes.
    few = whole
    while FEW_COMPONENTS < len(few.weight) <= 2 * MOST_COMPONENTS:
        few = normalised(few.take(np.arange(len(few.weight)) != _least_needed(few, modes)))
    few = mixture_fit.refit(few, modes.u, modes.log_weights)
    return few if second_moment(few) < _PRUNING_TOLERANCE * second_moment(modes.proposal) else whole


def _least_needed(q: Mixture, modes: Modes) -> int:
    """Return the component without which the second moment of the weights would rise least."""
    hit = np.flatnonzero(modes.log_weights > -np.inf)[:_POINTS_FOR_PRUNING]
    ratios, log_unit = scaled_ratios(q, modes.u[:, hit], np.log(q.weight))
    terms = portable.softmax(modes.log_weights[hit] - log_unit)
    without_each = np.maximum(ratios.sum(0) - ratios, 1e-30)
    return int(((1 - q.weight) * (terms / without_each).sum(1)).argmin())


def coordinates_of(models: TracedLimitState) -> Coordinates:
    """Place each member by the ranks of its numbers, which have no units, among the stack's."""
    (count,) = models.stack_shape
    leaves = [leaf for leaf in jax.tree.leaves(models) if eqx.is_array(leaf)]
    own = [leaf.reshape(count, -1) for leaf in leaves if not is_repeated(leaf)]
    numbers = np.nan_to_num(np.concatenate(own, axis=1, dtype=float))
    varying = numbers[:, numbers.min(0) < numbers.max(0)]
    spaced = varying[:, :: max(varying.shape[1] // _MOST_COORDINATES, 1)]
    ranks = [np.searchsorted(np.sort(column), column) for column in spaced.T]
    return np.array(ranks, float).reshape(-1, count).T


def spread_out(coordinates: Coordinates, members: Members, count: int) -> Members:
    """Return the most central of `members`, and then each that is farthest from those before."""
    own = coordinates[members]
    chosen = [int(_squared_distances(own, own.mean(0)).argmin())]
    to_chosen = _squared_distances(own, own[chosen[0]])
    while len(chosen) < count and to_chosen.max() > 0:
        chosen.append(int(to_chosen.argmax()))
        to_chosen = np.minimum(to_chosen, _squared_distances(own, own[chosen[-1]]))
    return members[chosen]


def nearest(coordinates: Coordinates, members: Members, anchors: Members) -> Int[np.ndarray, " _"]:
    """Return, for each of `members`, the place in `anchors` of the nearest."""
    own = coordinates[members]
    return np.argmin([_squared_distances(own, coordinates[each]) for each in anchors], axis=0)


def _squared_distances(points: Coordinates, point: np.ndarray) -> Float[np.ndarray, " members"]:
    return ((points - point) ** 2).sum(1)
