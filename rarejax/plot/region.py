"""A limit state's failure region, in the plane of two of its inputs."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError, unknown
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model
from rarejax.core.types import Float
from rarejax.core.validation import as_count
from rarejax.limit_state.inputs import apply_marginals
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.standard_normal import evaluate
from rarejax.plot.style import BLUE, GREY, RED, display_name, prepared_axes


class _Plane(NamedTuple):
    """A limit state on a square grid."""

    horizontal: Float[np.ndarray, "points points"]
    """The first input, in physical units."""
    vertical: Float[np.ndarray, "points points"]
    """The second input, in physical units."""
    g: Float[np.ndarray, "points points"]
    distance: Float[np.ndarray, "points points"]
    """From the origin of standard normal space."""


def failure_region(
    model: LimitState,
    result: Estimate | None = None,
    *,
    inputs: tuple[Hashable, Hashable] | None = None,
    reach: float = 7.0,
    points: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Draw where `g <= 0`, in the physical units of two inputs.

    Grey contours mark each whole distance from the origin of standard normal space. With two
    inputs, the one that the red region first touches gives the reliability index.

    Args:
        model: The limit state. Its `g` is evaluated `points**2` times.
        result: An estimate whose failure points or design points are to be marked.
        inputs: The two inputs to vary, by name or by position. By default, the first two. The
            others stay at their medians.
        reach: How far to go each way, in standard normal units.
        points: The size of the grid along each axis.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import rarejax as rj
        >>> inputs = {"load": rj.dist.Gumbel(2.0, 0.2), "strength": rj.dist.Normal(5.0, 0.5)}
        >>> beam = rj.LimitState(lambda x: x["strength"] - x["load"], inputs)
        >>> ax = rj.plot.failure_region(beam, reach=5, points=50)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('load', 'strength')
    """
    keys = list(check_model("failure_region", model, LimitState).inputs.keys())
    chosen = keys[:2] if inputs is None else list(inputs)
    for key in chosen:
        if key not in keys:
            raise unknown("input", key, keys)
    if len(set(chosen)) != 2:
        raise ModelError(f"failure_region draws two different inputs, not {chosen}.")
    positions = [keys.index(key) for key in chosen]
    ticks = np.linspace(-reach, reach, as_count("points", points, 2))
    # The far tails of the inputs need float64, whatever the user's setting.
    with jax.enable_x64(True):
        plane = _evaluate_plane(to_host(model), len(keys), positions, ticks)

    ax = prepared_axes(ax, size=(5.4, 4.6))
    _draw_plane(ax, plane, reach)
    if result is not None:
        _mark_points(ax, result, positions)
    is_named = model.inputs.names is not None
    xlabel, ylabel = (display_name(key) if is_named else f"x[{key}]" for key in chosen)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _evaluate_plane(
    model: LimitState, dimension: int, positions: list[int], ticks: Float[np.ndarray, " points"]
) -> _Plane:
    """Evaluate the model on a grid that is even in the normal scores z of two inputs."""
    z = np.zeros((dimension, len(ticks) ** 2))
    z[positions] = [grid.ravel() for grid in np.meshgrid(ticks, ticks)]
    x = np.asarray(apply_marginals(model.inputs, "from_normal", jnp.asarray(z)))
    # The scores are z = L u, where u is standard normal and L Lᵀ is their correlation.
    correlation = model.correlation
    u = z if correlation is None else np.linalg.solve(np.linalg.cholesky(correlation), z)
    g = np.asarray(evaluate(model, jnp.asarray(u)))

    square = (len(ticks), len(ticks))
    return _Plane(
        horizontal=x[positions[0]].reshape(square),
        vertical=x[positions[1]].reshape(square),
        g=g.reshape(square),
        distance=np.linalg.norm(u, axis=0).reshape(square),
    )


def _draw_plane(ax: Axes, plane: _Plane, reach: float) -> None:
    grid = (plane.horizontal, plane.vertical)
    distances = np.arange(1, reach + 1)
    rings = ax.contour(*grid, plane.distance, distances, colors=GREY, linewidths=0.6)
    ax.clabel(rings, fontsize=7)
    is_safe = plane.g > 0  # So the shading also covers the points where g is NaN.
    ax.contourf(*grid, ~is_safe, [0.5, 1.5], colors=RED, alpha=0.2)
    if np.any(is_safe) and np.any(plane.g < 0):
        ax.contour(*grid, plane.g, [0.0], colors=RED)
    # Fixing the limits keeps a marked point that is far away from widening the view.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())


def _mark_points(ax: Axes, result: Estimate, positions: list[int]) -> None:
    details = getattr(result, "details", None)
    for attribute in ("points", "design_points"):
        marks = getattr(details, attribute, None)
        if marks is not None:
            horizontal, vertical = np.asarray(marks)[..., positions].reshape(-1, 2).T
            ax.plot(horizontal, vertical, ".", color=BLUE, markersize=5)
