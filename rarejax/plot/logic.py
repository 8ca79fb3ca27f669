"""A picture of a model's failure logic, as a tree of gates or as a network."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

from rarejax.core.errors import ModelError
from rarejax.core.validation import as_count
from rarejax.dynamic.model import DynamicTree
from rarejax.event_tree.model import EventTree
from rarejax.plot.dynamic_tree import draw_dynamic_tree
from rarejax.plot.network import draw_network
from rarejax.plot.sequences import event_tree
from rarejax.plot.tree import draw_tree
from rarejax.structure.network import Network
from rarejax.structure.structure import Structure, analysis_of

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable
    from rarejax.system.model import System


def structure(
    model: "Structure | System | Repairable | EventTree | DynamicTree",
    *,
    most: int = 40,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fault tree with its top event on the left, or a network with its terminals in red.

    A large tree is opened breadth first. A gate that there is no room for, or that has been drawn
    already, is left closed and marked with a triangle.
    A `DynamicTree` has its rules drawn beside its top.

    Args:
        model: A `Structure`, or a `System` or `Repairable` that has one. An `EventTree` is drawn
            as by `event_tree`.
        most: About how many lines a tree may take.
        labels: What to write for some components or nodes, in place of their names.
        ax: The axes to draw on. By default, those of a new figure of a size to suit.

    Returns:
        The axes.

    Examples:
        >>> import rarejax as rj
        >>> ax = rj.plot.structure(rj.series("tank", rj.parallel("pump 1", "pump 2")))
        >>> sorted(text.get_text() for text in ax.texts)
        ['AND', 'OR', 'pump 1', 'pump 2', 'tank']
    """
    if isinstance(model, EventTree):
        return event_tree(model, most=most, labels=labels, ax=ax)
    if isinstance(model, DynamicTree):
        named = [(labels or {}).get(name, name) for name in model.names]
        ax = draw_dynamic_tree(model.logic, named, as_count("most", most), ax)
        ax.set_axis_off()
        return ax
    logic = getattr(model, "structure", model)
    if not isinstance(logic, Structure):
        raise ModelError(
            f"structure draws a Structure, or a model that has one, not {type(model).__name__}."
        )
    analysis = analysis_of(logic)
    labels = labels or {}
    names = [labels.get(name, name) for name in logic.names]
    if isinstance(analysis.form, Network):
        vertices = [labels.get(vertex, vertex) for vertex in analysis.form.vertices]
        ax = draw_network(analysis.form, names, vertices, ax)
    else:
        most_lines = as_count("most", most)
        ax = draw_tree(analysis.gates, names, most_lines, ax)
    ax.set_axis_off()
    return ax
