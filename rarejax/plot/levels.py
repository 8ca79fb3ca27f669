"""What happened at each level of multilevel Monte Carlo, or of a splitting method."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.plot.style import BLUE, RED, prepared_axes


def mlmc_levels(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the size of the mean, and the variance, at each level of multilevel Monte Carlo.

    The method pays when both fall quickly from level to level.

    Args:
        result: An estimate of `rarejax.lifetime.mlmc`. For a vector, its last element is drawn.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes, on a log scale. A level whose value is 0 leaves a gap.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> lifetimes = rj.dist.Exponential([1.0, 2.0, 3.0, 4.0])
        >>> model = rj.System(rj.k_of_n(3, "a", "b", "c", "d"), lifetimes)
        >>> ax = rj.plot.mlmc_levels(rj.lifetime.mlmc(jax.random.key(0), model, 1000))
        >>> [line.get_label() for line in ax.lines]
        ['|mean|', 'variance']
    """
    details = result.details
    if not all(hasattr(details, name) for name in ("mean", "variance", "cost")):
        raise ModelError(f"mlmc_levels draws a result of 'mlmc', not one of {result.method!r}.")
    ax = prepared_axes(ax)
    levels = len(details.cost)
    curves = [("|mean|", details.mean, BLUE), ("variance", details.variance, RED)]
    for label, values, colour in curves:
        sizes = np.abs(np.reshape(values, (levels, -1))[:, -1])
        ax.semilogy(np.where(sizes > 0, sizes, np.nan), "o-", color=colour, label=label)
    ax.legend(frameon=False)
    _label_levels(ax)
    return ax


def splitting_levels(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the probability of reaching each level of a splitting method.

    Levels that are well placed give a nearly straight line. A steep step shows where the samples
    had trouble going on.

    Args:
        result: One estimate of `splitting`, `restart` or `subset`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes, on a log scale.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.System(rj.k_of_n(2, "a", "b", "c"), 1e-3)
        >>> result = rj.estimate(jax.random.key(0), model, method="splitting", rtol=0.1)
        >>> ax = rj.plot.splitting_levels(result)
        >>> ax.get_xlabel(), ax.get_yscale()
        ('level', 'log')
    """
    conditional = np.asarray(getattr(result.details, "level_probabilities", ()), float)
    if conditional.ndim != 1 or not np.any(conditional > 0):
        raise ModelError(
            f"splitting_levels draws one result of a splitting method, and {result.method!r} has"
            " no levels."
        )
    # Each is the probability of reaching a level from the one before. Unused levels are left out.
    reached = np.cumprod(conditional[conditional > 0])
    ax = prepared_axes(ax)
    ax.semilogy(np.arange(1, len(reached) + 1), reached, "o-", color=BLUE, markersize=4)
    ax.set_ylabel("probability of reaching it")
    _label_levels(ax)
    return ax


def _label_levels(ax: Axes) -> None:
    ax.set_xlabel("level")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
