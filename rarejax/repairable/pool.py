"""The engine of RESTART: a stack of saved states, from which many trials are advanced at once.

An entry of the stack is a state with some tickets. Ticket 0 is the trajectory that reached the
state, and the others are its retrials. Each step takes the top tickets, one to a lane, advances
each by one event and pushes the survivors, so lanes never idle and the stack grows only with the
number of levels.

Let r(s) be the product of the numbers of retrials of all thresholds at or below the state s. A
trajectory that moves from r = a up to r = b gets b / a tickets. The holder of ticket t > 0 was born
at the lowest threshold with r > a t, so it ends as soon as r falls below a (t + 1/2): that number,
its floor, is all it has to keep. This deals with jumps over several thresholds. Harm counts with
the weight 1 / r.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, Key, add_at, float_type, fusion_barrier, look_up
from rarejax.repairable.course import Course
from rarejax.repairable.dynamics import Dynamics, State
from rarejax.repairable.lanes import take, uniforms
from rarejax.repairable.tally import GROUPS, Sums

_MOST_TICKETS = 2**30
_ROW = 32


class Entry(NamedTuple):
    state: State
    cell: Array
    group: Array
    floor: Array
    """0 for an original trajectory."""
    base: Array
    """The r that the trajectory came from, or 0 if every ticket is an original."""


class Pool(NamedTuple):
    rows: tuple[Array, Array]
    """The entries, packed, with the number of each one's first ticket counted from the bottom of
    the stack.
    """
    top: Array
    tickets: Array
    full: Array


class Visits(NamedTuple):
    """Counts of simulated events, retrials included."""

    cells: Array
    """By the cell of the importance function in which they began, the last being system failure."""
    failures: Array
    """Entries into system failure, weighted."""


def _prefix(counts: Array) -> Array:
    """The cumulative sum of whole numbers: in float64 as products of small matrices, which a CPU
    does faster.
    """
    if float_type() == np.float32 or len(counts) % _ROW:
        return fusion_barrier(jnp.cumsum(fusion_barrier(counts.astype(jnp.int32)), dtype=jnp.int32))
    rows = counts.astype(float).reshape(-1, _ROW) @ np.triu(np.ones((_ROW, _ROW)))
    before = np.tril(np.ones((len(rows), len(rows))), -1) @ rows[:, -1]
    return fusion_barrier((rows + before[:, None]).astype(jnp.int32).ravel())


def _packed(starts: Array, entry: Entry) -> tuple[Array, Array]:
    """A matrix of integers and one of floats, which take far fewer operations to move than the
    leaves.
    """
    rows = [jnp.atleast_2d(leaf) for leaf in jax.tree.leaves((starts, entry))]
    whole = [
        x.view(jnp.int32) if x.dtype == np.uint32 else x.astype(jnp.int32)
        for x in rows
        if x.dtype.kind != "f"
    ]
    return jnp.concatenate(whole), jnp.concatenate([x for x in rows if x.dtype.kind == "f"])


def _unpacked(rows: tuple[Array, Array], like: Entry) -> tuple[Array, Entry]:
    used = [1, 0]

    def leaf(x: Array) -> Array:
        which = int(x.dtype.kind == "f")
        part = rows[which][used[which] : used[which] + math.prod(x.shape[:-1])]
        used[which] += len(part)
        return (part.view(x.dtype) if x.dtype == np.uint32 else part.astype(x.dtype)).reshape(
            *x.shape[:-1], -1
        )

    return rows[0][0], jax.tree.map(leaf, like)


def _pop(pool: Pool, lanes: int, like: Entry) -> tuple[Pool, Entry, Array, Array]:
    """The top tickets: their entries, their numbers within them, and which lanes got one."""
    lowest = pool.tickets - lanes
    bottom = pool.top - lanes
    # A gather from the whole stack would spare this copy, but XLA spreads it over threads and
    # doubles its cost.
    rows = fusion_barrier(
        [
            jax.lax.dynamic_slice_in_dim(x, bottom, lanes, 1, allow_negative_indices=False)
            for x in pool.rows
        ]
    )
    at = (
        _prefix(add_at(jnp.zeros(lanes, jnp.int32), jnp.clip(rows[0][0] - lowest, 0, lanes - 1), 1))
        - 1
    )
    start, entry = _unpacked(take(rows, at), like)
    number = lowest + np.arange(lanes, dtype=np.int32)
    ticket = number - start
    top = jnp.where(lowest > 0, bottom + at[0] + (ticket[0] > 0), lanes)
    return pool._replace(top=top, tickets=jnp.maximum(lowest, 0)), entry, ticket, number >= 0


def _push(pool: Pool, entry: Entry, tickets: Array) -> Pool:
    """Add the entries that have tickets."""
    lanes = len(tickets)
    keep = tickets > 0
    crowded = ~(pool.tickets + tickets.sum() <= _MOST_TICKETS)
    places = _prefix(keep)
    ends = _prefix(tickets)
    slots = jnp.zeros(lanes + 1, jnp.int32).at[jnp.where(keep, places - 1, lanes)]
    order = slots.set(
        np.arange(lanes, dtype=np.int32), mode="promise_in_bounds", wrap_negative_indices=False
    )
    new = take(
        fusion_barrier(_packed(pool.tickets + ends - tickets.astype(jnp.int32), entry)),
        order[:lanes],
    )
    whole, real = (
        jax.lax.dynamic_update_slice_in_dim(old, x, pool.top, 1, allow_negative_indices=False)
        for old, x in zip(pool.rows, new, strict=True)
    )
    top = pool.top + places[-1]
    return Pool(
        (whole, real), top, pool.tickets + ends[-1], crowded | (top + lanes > whole.shape[1])
    )


def _filled(roots: Entry, size: int, lanes: int, room: int) -> Pool:
    """The stack of `size` originals. Below them lie `lanes` entries with no tickets, for idle lanes
    to read.
    """
    whole, real = (jnp.pad(x, [(0, 0), (lanes, room + lanes)]) for x in _packed(roots.group, roots))
    rows = whole.at[0, :lanes].set(-2 * lanes), real
    return Pool(rows, jnp.int32(lanes + len(roots.group)), jnp.int32(size), jnp.zeros((), bool))


def trials(
    key: Key,
    dynamics: Dynamics,
    course: Course,
    levels: tuple[Callable[[State], Array], Array] | None,
    size: int,
    lanes: int,
    room: int,
    max_steps: Array,
) -> tuple[Sums, tuple[Visits, Array, Array]]:
    """Run `size` originals and all their retrials, unless the stack fills up or the steps run out.

    `levels` is a function that gives the cell of a state, and the r of each cell.
    """
    start_key, key = jax.random.split(key)
    draw = uniforms(key)
    groups = min(size, GROUPS)
    end = course.end(dynamics.model)
    locate, copies = levels or (None, jnp.ones(1))
    numbers = jnp.arange(size if course.windows else 1, dtype=jnp.int32)
    roots = Entry(
        course.start(dynamics, start_key, len(numbers)),
        0 * numbers,
        numbers,
        *jnp.zeros((2, len(numbers))),
    )

    def advance(carry: tuple[Array, Pool, Sums, Visits]) -> tuple[Array, Pool, Sums, Visits]:
        steps, pool, sums, visits = carry
        pool, entry, ticket, live = _pop(pool, lanes, roots)
        before = entry.state
        r = look_up(copies, entry.cell)
        floor = jnp.where(ticket > 0, entry.base * (ticket + 0.5), entry.floor)
        group = fusion_barrier(
            jnp.where(
                live, jax.lax.rem(entry.group + ticket * (entry.base == 0), np.int32(groups)), 0
            )
        )
        step = dynamics.step(before, draw(steps, dynamics.draws, lanes), end)
        outcome = fusion_barrier(course.outcome(dynamics, before, step))
        sums = sums.add(group, outcome, step.origin, live, (1 / r, (floor == 0).astype(float)))
        state = outcome.state
        cell = entry.cell
        if locate is not None:
            # A failed system keeps its level, since there is nothing to gain from splitting it.
            cell = fusion_barrier(jnp.where(state.down, cell, locate(state)))
            fails = jnp.where(live & step.state.down & ~before.down, 1 / r, 0.0).sum()
            where = jnp.where(before.down, len(copies), entry.cell)
            visits = Visits(
                add_at(visits.cells, where, live.astype(float)), visits.failures + fails
            )
        reached = fusion_barrier(look_up(copies, cell))
        survives = live & ~outcome.over & (reached > floor)
        tickets = fusion_barrier(jnp.where(survives, jnp.maximum(jnp.round(reached / r), 1.0), 0.0))
        return steps + 1, _push(pool, Entry(state, cell, group, floor, r), tickets), sums, visits

    pool = _filled(roots, size, lanes, room)
    visits = Visits(jnp.zeros(len(copies) + 1), jnp.zeros(()))
    _, pool, sums, visits = loops.while_loop(
        lambda carry: (carry[1].tickets > 0) & ~carry[1].full & (carry[0] < max_steps),
        advance,
        (jnp.int32(0), pool, Sums.empty(dynamics, groups), visits),
    )
    return sums, (visits, pool.full, pool.tickets > 0)
