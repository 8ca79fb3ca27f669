"""A limit state in the plane of two inputs."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError, unknown
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model
from rarejax.core.validation import as_count
from rarejax.limit_state.inputs import apply_marginals
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.standard_normal import evaluate
from rarejax.plot.style import BLUE, GREY, RED, axes, label


def failure_region(
    model: LimitState,
    result: Estimate | None = None,
    *,
    inputs: tuple[Any, Any] | None = None,
    reach: float = 7.0,
    points: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Where `g <= 0`, in physical units, with contours at each whole distance in normal space.

    Args:
        result: An estimate whose failure points or design points are to be marked.
        inputs: The two to vary, by name or position: by default the first two. The rest are at
            their medians.
        reach: How far to go each way, in standard normal units.
        points: The size of the grid along each axis.
    """
    keys = list(check_model("failure_region", model, LimitState).inputs.keys())
    chosen = keys[:2] if inputs is None else list(inputs)
    for name in (name for name in chosen if name not in keys):
        raise unknown("input", name, keys)
    if len(set(chosen)) != 2:
        raise ModelError(f"failure_region draws two different inputs, not {chosen}.")
    i, j = map(keys.index, chosen)
    line = np.linspace(-reach, reach, as_count("points", points, 2))
    with jax.enable_x64(True):
        model = to_host(model)
        z = np.zeros((len(keys), len(line) ** 2))
        z[i], z[j] = (grid.ravel() for grid in np.meshgrid(line, line))
        x = np.asarray(apply_marginals(model.inputs, "from_normal", jax.numpy.asarray(z)))
        u = (
            z
            if model.correlation is None
            else np.linalg.solve(np.linalg.cholesky(model.correlation), z)
        )
        grids = (
            x[i],
            x[j],
            np.asarray(evaluate(model, jax.numpy.asarray(u))),
            np.linalg.norm(u, axis=0),
        )
    across, up, g, distance = (grid.reshape(len(line), -1) for grid in grids)
    ax = axes(ax, (5.4, 4.6))
    ax.clabel(
        ax.contour(across, up, distance, np.arange(1, reach + 1), colors=GREY, linewidths=0.6),
        fontsize=7,
    )
    ax.contourf(across, up, ~(g > 0), [0.5, 1.5], colors=RED, alpha=0.2)
    if np.any(g > 0) and np.any(g < 0):
        ax.contour(across, up, g, [0.0], colors=RED)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for name in ("points", "design_points"):
        if (marks := getattr(getattr(result, "details", None), name, None)) is not None:
            ax.plot(*np.asarray(marks)[..., [i, j]].reshape(-1, 2).T, ".", color=BLUE, markersize=5)
    names = [f"x[{key}]" if model.inputs.names is None else label(key) for key in chosen]
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax
