"""The paths by which a process fails."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rarejax.core.errors import ModelError
from rarejax.plot.style import BLUE, GREY, RED, prepared_axes
from rarejax.process.paths import FailurePaths


def failure_paths(
    paths: FailurePaths, *, show: Callable[[Any], Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw paths of a process from their start to their failure, which is marked.

    Args:
        paths: The result of `rarejax.process.failure_paths`.
        show: What to draw, as a function of a path's states, each leaf of which has the steps along
            its first axis. One array is drawn against the step, and a pair of them against each
            other. By default it is `g` against the step.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0, 1)
        >>> walk = rj.Process(lambda x, z: x + z, 0.0, noise, lambda x: 30 - x, steps=25)
        >>> ax = rj.plot.failure_paths(rj.process.failure_paths(jax.random.key(0), walk))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('step', 'g')
    """
    if not isinstance(paths, FailurePaths):
        raise ModelError(
            "failure_paths draws the result of rarejax.process.failure_paths, not"
            f" {type(paths).__name__}."
        )
    ax = prepared_axes(ax)
    ends = []
    for index, length in enumerate(paths.lengths):
        shown = paths.margins[index, : length + 1] if show is None else show(paths[index])
        is_pair = isinstance(shown, tuple | list)
        curve = shown if is_pair else (np.arange(length + 1), shown)
        if len(curve) != 2 or any(np.shape(values) != (length + 1,) for values in curve):
            raise ModelError("show must return one array with a number for each step, or two such.")
        ax.plot(*curve, color=BLUE, alpha=0.5, linewidth=1)
        ends.append([values[-1] for values in curve])
    across, up = np.transpose(ends)
    ax.scatter(across, up, color=RED, s=18, zorder=3)
    if not is_pair:
        ax.set_xlabel("step")
    if show is None:
        ax.axhline(0, color=GREY, linewidth=1, linestyle="--")
        ax.set_ylabel("g")
    ax.grid(alpha=0.25)
    return ax
