"""What all the plots share."""

from typing import Any

from matplotlib.axes import Axes

from rarejax.driver.table import printable

BLUE = "#2b6cb0"
RED = "#c53030"
GREY = "#718096"


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 3.8)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(name: Any, most: int = 32) -> str:
    """A user's name as plain text: short, and never read as mathematics."""
    text = printable(str(name))
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")
