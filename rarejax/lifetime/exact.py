"""The lifetime's distribution from the decision diagram, and its expectations by quadrature."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import Array, stop_gradient
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import estimator
from rarejax.core.gradients import nan_gradient
from rarejax.core.interval import ErrorModel
from rarejax.dist import Constant, Shifted
from rarejax.lifetime import quadrature
from rarejax.lifetime.laws import check_structure, each, inner_laws, laws_of
from rarejax.lifetime.target import FUNCTIONS, target
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.components import Components
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System


class Diagrams(eqx.Module):
    failed: CompiledDiagram
    working: CompiledDiagram


def prepare(model: System, *, max_nodes: int = MAX_NODES) -> Diagrams:
    """The structure's diagram and its dual."""
    check_structure(model.structure)
    diagram = analysis_of(model.structure).diagram(max_nodes)
    dual = analysis_of(model.structure).memoized(
        "dual", np.zeros(0), lambda: diagram.dual().compiled, max_nodes
    )
    return Diagrams(diagram.compiled, dual)


@jax.jit
def _curve(diagrams: Diagrams, laws: Components, times: Array) -> tuple[Array, Array]:
    p, q = each(laws, lambda law, _: (law.cdf(times), law.sf(times)))
    return diagrams.failed(p, q), diagrams.working(q, p)


@estimator(System, prepare, functions=FUNCTIONS)
def exact(
    model: System,
    *,
    measure: str = "mttf",
    f: Any = None,
    times: Any = None,
    quantiles: Any = None,
    max_nodes: int = MAX_NODES,
    prepared: Any = None,
) -> Estimate:
    """The mean lifetime. The standard error is that of the quadrature.

    Args:
        measure: With `f`, `times` and `quantiles`, what is wanted. See `crude`.
        max_nodes: The budget of the decision diagram.
    """
    laws = laws_of(model)
    wanted = target(model, measure, f, times, quantiles)
    cost = prepared.failed.program.size + 4 * len(laws)
    curves = [
        quadrature.in_batches(partial(_curve, prepared, given), cost)
        for given in (laws, stop_gradient(laws))
    ]
    value, error, status = quadrature.solve(curves[0], curves[1], wanted, laws)
    if (
        wanted.times is None
    ):  # These move a jump or a pole of the density, which fixed nodes cannot follow.
        moving = [
            law.by if isinstance(law, Shifted) else law
            for law in inner_laws(laws)
            if isinstance(law, Constant | Shifted)
        ]
        value = nan_gradient(value, (wanted.f, moving))
    return from_error_model(
        "exact", ErrorModel(0.0, value, error, **wanted.limits), 0, status=status
    )
