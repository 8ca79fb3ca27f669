"""The structure function of a fault tree, evaluated in NumPy with nothing to compile."""

import functools
import operator

import numpy as np

from rarejax.core.types import Bool
from rarejax.structure.gates import FALSE, TRUE, component, literal_of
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
        count = np.sum([value(literal) for literal in inputs], axis=0, dtype=np.int32)
        nodes.append(count >= threshold)
    return value(gates.top)


def fewest_failures(structure: Structure, is_failed: Bool[np.ndarray, " components"]) -> float:
    """A lower bound on how many more components must fail, for a coherent structure to fail."""
    gates = analysis_of(structure).gates.positive
    needed = {FALSE: np.inf, TRUE: 0.0}
    needed |= {component(index): float(not failed) for index, failed in enumerate(is_failed)}
    # The bits of a gate's support are the components below it.
    support = {component(index): 1 << index for index in range(gates.n)}
    for node, (k, args) in gates.items():
        below = functools.reduce(operator.or_, (support[arg] for arg in args))
        are_disjoint = below.bit_count() == sum(support[arg].bit_count() for arg in args)
        cheapest = sorted(needed[arg] for arg in args)[:k]
        needed[literal_of(node)] = sum(cheapest) if are_disjoint else max(cheapest)
        support[literal_of(node)] = below
    return needed[gates.top]
