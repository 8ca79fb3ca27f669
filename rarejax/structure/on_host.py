"""The structure function of a fault tree, evaluated in NumPy with nothing to compile."""

import numpy as np

from rarejax.core.types import Bool
from rarejax.structure.structure import Structure, analysis_of


def fails_on_host(
    structure: Structure, failed: Bool[np.ndarray, "components states"]
) -> Bool[np.ndarray, " states"]:
    """Whether the system is down in each state."""
    gates = analysis_of(structure).gates
    # Node 0 is the constant false. The components follow it, and then the gates.
    nodes = [np.zeros(failed.shape[1], bool), *failed]

    def value(literal: int) -> Bool[np.ndarray, " states"]:
        # A literal is twice the number of its node, plus 1 if it is negated.
        return nodes[literal >> 1] ^ bool(literal & 1)

    for threshold, inputs in gates.gates:
        nodes.append(np.sum([value(literal) for literal in inputs], axis=0) >= threshold)
    return value(gates.top)
