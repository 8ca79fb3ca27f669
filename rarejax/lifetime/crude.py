"""Direct sampling of the system's lifetime."""

from typing import Any

import numpy as np

from rarejax.core.arrays import Key
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.lifetime import tails
from rarejax.lifetime.laws import check_structure
from rarejax.lifetime.sampling import Hierarchy, sample
from rarejax.lifetime.target import FUNCTIONS, target
from rarejax.structure.set_kernel import SetKernel
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System


def listed_sets(structure: Structure) -> SetList | None:
    """The structure's own list, if it was given as one and can work at all."""
    form = analysis_of(structure).form
    return form if isinstance(form, SetList) and len(form) and form.sizes.min() else None


def prepare(model: System, *, factored: bool = False) -> Hierarchy:
    """The structure's kernel."""
    structure = model.structure
    check_structure(structure)
    if factored or (sets := listed_sets(structure)) is None:
        return Hierarchy(
            analysis_of(structure).kernel, np.zeros(1, np.int32), tails.survival_diagram(model)
        )
    kernel = analysis_of(structure).memoized(
        "list", np.zeros(0), lambda: SetKernel.of(sets, [np.arange(len(sets))])
    )
    return Hierarchy(kernel, np.array([len(sets)], np.int32), tails.survival_diagram(model))


@estimator(System, prepare, functions=FUNCTIONS)
def crude(
    key: Key,
    model: System,
    n: int,
    *,
    measure: str = "mttf",
    f: Any = None,
    times: Any = None,
    quantiles: Any = None,
    factored: bool = False,
    prepared: Any = None,
) -> Estimate:
    """The mean lifetime, from `n` independent lifetimes.

    Args:
        measure: `"mttf"`, or `"probability"` of failure by the model's time.
        f: A JAX function of one lifetime, with a number or an array as its value, whose mean is
            wanted instead.
        times: Times by which the probability of failure is wanted instead.
        quantiles: Probabilities, such as 0.1 for the B10 life, whose times are wanted instead.
        factored: Whether to turn a list of sets into a circuit first. That is far quicker where the
            list comes from a block diagram, and slower where it has no pattern.
    """
    summary, status = sample(
        key, model, prepared, target(model, measure, f, times, quantiles), [float(n)]
    )
    return from_summary("crude", summary, n, status=status)
