"""The likeliest failed state of a circuit, as the solution of a 0-1 linear program.

It has a variable for each component and gate. A gate may be true only if enough of its arguments
are, which is all that it takes when only the components are negated.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Bool, Float
from rarejax.structure.dominant_cut_sets import Cube
from rarejax.structure.gates import Gates, component, is_negated, literal_of, negation, node_of

# Tuned: the work is bounded by a count and not by the clock, so that a key fixes the result.
_MOST_BRANCHINGS = 300

Excess = Float[np.ndarray, " literals"]
"""Each literal's cost above that of its component's likelier state."""


class AtLeast(NamedTuple):
    """The constraint that the sum of the weights of the true literals is at least `least`."""

    weights: dict[int, float]
    least: float


def constraints_of(gates: Gates) -> list[AtLeast]:
    """That the top gate is true, and that each true gate has enough true arguments."""
    constraints = [AtLeast({gates.top: 1.0}, 1.0)]
    for node, (k, args) in gates.items():
        gate = literal_of(node)
        if k == len(args):
            # One row for each argument is tighter than one for all, and so needs less branching.
            constraints += [AtLeast({arg: 1.0, gate: -1.0}, 0.0) for arg in args]
        else:
            constraints.append(AtLeast({**Counter(args), gate: -k}, 0.0))
    return constraints


def excluding(cube: Cube) -> AtLeast:
    """That some literal of the cube is false."""
    return AtLeast({negation(component(0) + literal): 1.0 for literal in cube}, 1.0)


def likeliest_state(
    gates: Gates, excess: Excess, constraints: list[AtLeast], limit: float
) -> Bool[np.ndarray, " components"] | None:
    """The state of least excess under the constraints, if one is found within `limit`."""
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import coo_array

    within_limit = {component(0) + literal: -each for literal, each in enumerate(excess)}
    constraints = [*constraints, AtLeast(within_limit, -limit)]

    # There is a variable x for each node, and a negated literal is 1 - x.
    entries = []
    least = np.array([constraint.least for constraint in constraints])
    for row, constraint in enumerate(constraints):
        for literal, weight in constraint.weights.items():
            entries.append((row, node_of(literal), -weight if is_negated(literal) else weight))
            least[row] -= weight * is_negated(literal)
    rows, columns, values = zip(*entries, strict=True)
    matrix = coo_array((values, (rows, columns)), (len(constraints), gates.nodes.stop))

    of_components = slice(node_of(component(0)), node_of(component(gates.n)))
    objective = np.zeros(gates.nodes.stop)
    objective[of_components] = excess[::2] - excess[1::2]
    solution = milp(
        objective,
        constraints=LinearConstraint(matrix, least, np.inf),
        integrality=np.ones(len(objective)),
        bounds=(0, 1),
        options={"node_limit": _MOST_BRANCHINGS},
    )
    return None if solution.x is None else solution.x[of_components] > 0.5
