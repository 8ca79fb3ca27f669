"""The score of one step, from which every derivative comes (Glynn, 1990).

The derivative of a path's mean reward is the mean of that reward times the sum of its steps'
scores. A number θ of the model can have a score in three ways. `roles.py` decides which applies.

1. θ is a parameter of the noise's density p. The score is `d log p(z) / dθ`.

2. A change of θ can be undone by a shift `v dθ` of the noise, so that the path stays as it was.
   This is the push-out method (Rubinstein, 1992). The score is that of the shifted noise,

       v · grad log p(z) + div v,    where    (d step / dz) v = -d step / dθ.

   The first step undoes a change of the start. If θ moves the barrier `g = 0`, the whole path is
   moved with it, so that `g` keeps its values.

3. θ only moves thresholds with which a component is compared, as in `z < θ`. The step is then
   decided by the interval (a, b) between the thresholds on either side of z, and the score is
   `d log(F(b) - F(a)) / dθ`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from rarejax.core.graph.nodes import Value
from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.core.user.function import Computation, UserFunction
from rarejax.limit_state.inputs import apply_marginals
from rarejax.process import noise
from rarejax.process.roles import Places, Roles
from rarejax.process.tracing import States, TracedProcess

Vector = Float[Array, " _"]
Matrix = Float[Array, "_ _"]

# Derived: a threshold is found from z and a gap by a few operations, each of which rounds.
_ROUNDINGS = 16


class Parameters(NamedTuple):
    """The leaves that have a score, in the order of its rows."""

    of_laws: list[Float[AnyArray, "..."]]
    absorbed: list[Float[AnyArray, "..."]]
    of_thresholds: list[Float[AnyArray, "..."]]


def parameters_of(model: TracedProcess, roles: Roles) -> Parameters:
    leaves = jax.tree.leaves(model)
    groups = roles.of_laws, roles.absorbed, roles.of_thresholds
    return Parameters(*([leaves[place] for place in places] for places in groups))


def step_scores(
    model: TracedProcess, roles: Roles, x: States, z: noise.Draws, is_first: Bool[Array, " lanes"]
) -> Float[Array, "parameters lanes"]:
    """The scores of the steps from the states `x` with the noise `z`."""

    def of_lane(x: Vector, z: Vector, is_first: Bool[Array, ""]) -> Vector:
        scores = [_score_of_laws(model, roles, z)]
        if roles.absorbed:
            scores.append(_score_of_shift(model, roles, x, z, is_first))
        if roles.of_thresholds:
            scores.append(_score_of_interval(model, roles, x, z))
        return jnp.concatenate(scores)

    return jax.vmap(of_lane, -1, -1)(x, z, is_first)


def _as_function_of(
    model: TracedProcess, places: Places
) -> tuple[Vector, Callable[[Vector], TracedProcess]]:
    """The numbers θ at these places, and the function that gives the model for any θ."""
    leaves, structure = jax.tree.flatten(model)
    theta, unravel = ravel_pytree([jnp.asarray(leaves[place], float) for place in places])

    def model_at(theta: Vector) -> TracedProcess:
        changed = dict(zip(places, unravel(theta), strict=True))
        return jax.tree.unflatten(structure, [changed.get(*pair) for pair in enumerate(leaves)])

    return theta, model_at


def _log_density(model: TracedProcess, z: Vector) -> Float[Array, ""]:
    return noise.log_density(model.noise, z[:, None])[0]


def _score_of_laws(model: TracedProcess, roles: Roles, z: Vector) -> Vector:
    theta, model_at = _as_function_of(model, roles.of_laws)
    return jax.grad(lambda theta: _log_density(model_at(theta), z))(theta)


def _score_of_shift(
    model: TracedProcess, roles: Roles, x: Vector, z: Vector, is_first: Bool[Array, ""]
) -> Vector:
    theta, model_at = _as_function_of(model, roles.absorbed)
    shiftable = np.array(roles.shiftable)

    def shifted(shift: Vector) -> Vector:
        return z.at[shiftable].add(shift)

    def with_barrier(moved: TracedProcess, state: Vector) -> Vector:
        """The point near `state` at which the `moved` model has the same margin."""
        if not roles.moves_barrier:
            return state
        normal = jax.jacfwd(lambda state: model.call("g", state))(state)
        return (
            state - normal * (moved.call("g", state) - model.call("g", state)) / (normal**2).sum()
        )

    def departure(theta: Vector, shift: Vector) -> Vector:
        """How far a step of the changed model lands from where the path is to be."""
        moved = model_at(theta)
        source = jnp.where(is_first, moved.start_vector, with_barrier(moved, x))
        target = with_barrier(moved, model.call("step", x, shifted(shift)))
        return moved.call("step", source, shifted(shift)) - target

    def to_undo(shift: Vector) -> Matrix:
        return jax.jacfwd(departure)(theta, shift)

    no_shift = jnp.zeros(len(shiftable))
    effect = jax.jacfwd(lambda shift: model.call("step", x, shifted(shift)))(no_shift)
    inverse = _generalised_inverse(effect)
    change = to_undo(no_shift)
    v = -_product(inverse, change)
    divergence = -(inverse.T[:, None, :] * jax.jacfwd(to_undo)(no_shift)).sum((0, 2))
    slope = jax.grad(lambda shift: _log_density(model, shifted(shift)))(no_shift)

    # The noise cannot undo a change in a direction in which it does not move the state.
    left_over = jnp.abs(_product(effect, v) + change)
    size = _product(jnp.abs(effect), _product(jnp.abs(inverse), jnp.abs(change))) + jnp.abs(change)
    is_undone = jnp.all(left_over <= _tolerance() * size, axis=0)
    return jnp.where(is_undone, (slope[:, None] * v).sum(0) + divergence, np.nan)


def _score_of_interval(model: TracedProcess, roles: Roles, x: Vector, z: Vector) -> Vector:
    theta, model_at = _as_function_of(model, roles.of_thresholds)

    def roots(theta: Vector) -> tuple[Matrix, Bool[Array, "components comparisons"]]:
        """The value of each component at which each comparison turns, if it does."""
        moved = model_at(theta)
        slopes = jax.jacfwd(lambda z: _gaps(moved, roles, x, z))(z).T
        turns = slopes != 0
        return z[:, None] - _gaps(moved, roles, x, z) / jnp.where(turns, slopes, 1.0), turns

    thresholds, turns = roots(theta)
    speeds, _ = jax.jacfwd(roots, has_aux=True)(theta)
    is_choosing = np.isin(np.arange(len(z)), roles.choosing)
    is_box = jnp.all(turns.sum(0) <= 1) & ~jnp.any(turns & ~is_choosing[:, None])

    # The ends of the support are thresholds that do not move.
    thresholds = jnp.hstack([thresholds, noise.supports(model.noise)])
    turns = jnp.pad(turns, [(0, 0), (0, 2)], constant_values=True)
    speeds = jnp.pad(speeds, [(0, 0), (0, 2), (0, 0)])
    fastest = jnp.where(turns[..., None], jnp.abs(speeds), 0.0).max(1)

    def nearest(side: int) -> tuple[Matrix, Matrix]:
        """The nearest threshold above or below each component, and how fast it moves."""
        is_there = turns & ((thresholds > z[:, None]) == (side > 0))
        end = side * jnp.where(is_there, side * thresholds, np.inf).min(1, keepdims=True)
        rounding = _ROUNDINGS * jnp.finfo(z.dtype).eps * jnp.maximum(abs(end), abs(z[:, None]))
        is_end = is_there & ((thresholds == end) | (jnp.abs(thresholds - end) < rounding))
        least = jnp.where(is_end[..., None], speeds, np.inf).min(1)
        most = jnp.where(is_end[..., None], speeds, -np.inf).max(1)
        # Thresholds that coincide and then part make a kink, which has no derivative.
        speed = jnp.where(most - least <= _tolerance() * fastest, most, np.nan)
        return end, jnp.where(jnp.isinf(end), 0.0, speed)

    def of_laws(method: str, points: Matrix) -> Matrix:
        return apply_marginals(noise.as_inputs(model.noise), method, points)

    a, speed_of_a = nearest(-1)
    b, speed_of_b = nearest(1)
    from_below = of_laws("cdf", b) - of_laws("cdf", a)
    from_above = of_laws("sf", a) - of_laws("sf", b)
    mass = jnp.where(of_laws("cdf", a) < 0.5, from_below, from_above)
    flow_at_a = jnp.where(speed_of_a == 0, 0.0, of_laws("pdf", a) * speed_of_a)
    flow_at_b = jnp.where(speed_of_b == 0, 0.0, of_laws("pdf", b) * speed_of_b)
    scores = ((flow_at_b - flow_at_a) / mass)[np.array(roles.choosing)]
    return jnp.where(is_box, scores.sum(0), np.nan)


def _gaps(model: TracedProcess, roles: Roles, x: Vector, z: Vector) -> Vector:
    """The left side less the right side, for every element of every comparison of the noise."""
    step = model.functions["step"]

    def value_of(operand: Value) -> Array:
        graph = replace(step.computation.graph, outputs=(operand,)).pruned()
        return UserFunction(step.numbers, Computation(graph))(x, z, *model.operands)

    pairs = (node.inputs for node in roles.comparisons)
    return jnp.concatenate([jnp.ravel(value_of(left) - value_of(right)) for left, right in pairs])


def _tolerance() -> float:
    """Derived: half the digits, which is far above rounding and far below any real difference."""
    return float(np.sqrt(jnp.finfo(jnp.result_type(float)).eps))


def _product(a: Matrix, b: Matrix) -> Matrix:
    """A lane's matrices are so small that plain arithmetic is quicker than a library's call."""
    return (a[:, :, None] * b[None]).sum(1)


def _generalised_inverse(matrix: Matrix) -> Matrix:
    """A G for which `matrix @ G @ y = y` whenever that can be, by Gram and Schmidt's method."""
    rows, columns = matrix.shape
    inverse = jnp.zeros((columns, rows))
    for k in range(columns):
        column = matrix[:, k]
        # What the earlier columns cannot make of this one, and the mix of columns that makes that.
        mix = np.eye(columns)[k] - (inverse * column).sum(1)
        rest = (matrix * mix).sum(1)
        length = (rest**2).sum()
        is_new = length > _tolerance() ** 2 * (column**2).sum()
        inverse += jnp.where(is_new, mix[:, None] * rest / jnp.where(is_new, length, 1.0), 0.0)
    return inverse
