"""The colours, axes and labels that all the plots share."""

from matplotlib.axes import Axes

from rarejax.driver.table import printable

BLUE = "#2b6cb0"
LIGHT_BLUE = "#e3edf9"
RED = "#c53030"
GREY = "#718096"


def prepared_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 3.8)) -> Axes:
    """`ax`, or the axes of a new figure of `size` inches, without their top and right edges."""
    if ax is None:
        # A program that brings its own axes need not start pyplot and its window system.
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def display_name(name: object, longest: int = 32) -> str:
    """A user's name as plain text. A long one loses its middle, since names differ at the ends."""
    text = printable(str(name))
    if len(text) > longest:
        half = longest // 2
        text = f"{text[:half]}…{text[1 - half :]}"
    # Matplotlib reads what lies between dollar signs as mathematics.
    return text.replace("$", r"\$")
