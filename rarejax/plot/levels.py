"""What happened at each level of a multilevel method."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.plot.style import BLUE, RED, axes


def mlmc_levels(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The size of each level's mean, and its variance. For a vector, those of its last element."""
    if not all(hasattr(result.details, name) for name in ("mean", "variance", "cost")):
        raise ModelError(f"mlmc_levels draws a result of 'mlmc', not one of {result.method!r}.")
    ax = axes(ax)
    count = len(result.details.cost)
    for name, title, colour in (("mean", "|mean|", BLUE), ("variance", "variance", RED)):
        values = np.abs(np.reshape(getattr(result.details, name), (count, -1))[:, -1])
        ax.semilogy(np.where(values > 0, values, np.nan), "o-", color=colour, label=title)
    ax.legend(frameon=False)
    return _by_level(ax)


def splitting_levels(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The probability of reaching each level of `splitting`, `restart` or `subset`."""
    shares = np.asarray(getattr(result.details, "level_probabilities", ()), float)
    if shares.ndim != 1 or not np.any(shares > 0):
        raise ModelError(
            f"splitting_levels draws one result of a splitting method, and {result.method!r} has"
            " no levels."
        )
    reached = np.cumprod(shares[shares > 0])
    ax = axes(ax)
    ax.semilogy(np.arange(1, len(reached) + 1), reached, "o-", color=BLUE, markersize=4)
    ax.set_ylabel("probability of reaching it")
    return _by_level(ax)


def _by_level(ax: Axes) -> Axes:
    ax.set_xlabel("level")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
    return ax
