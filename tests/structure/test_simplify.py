import itertools

import numpy as np
import pytest

import rarejax as rj
from rarejax.structure import bdd
from rarejax.structure.gates import Builder, component, negation
from rarejax.structure.modules import modules
from rarejax.structure.on_host import fails_on_host, fewest_failures
from rarejax.structure.orders import variable_orders
from rarejax.structure.simplify import simplified
from rarejax.structure.structure import analysis_of

COMPONENTS = 11
STATES = np.array(list(itertools.product([False, True], repeat=COMPONENTS))).T


def random_gates(seed, outputs, negated):
    rng = np.random.default_rng(seed)
    builder = Builder(COMPONENTS)
    literals = [component(index) for index in range(COMPONENTS)]
    for _ in range(rng.integers(4, 24)):
        args = [literals[i] for i in rng.integers(len(literals), size=rng.integers(2, 5))]
        args = [negation(arg) if rng.random() < negated else arg for arg in args]
        literals.append(builder.at_least(int(rng.choice([1, len(args), 2])), args))
    joined = builder.at_least(int(rng.choice([1, 3])), literals[-3:])
    return builder.finish(
        [joined, *(literals[i] for i in rng.integers(len(literals), size=outputs - 1))]
    )


def truth_table(gates, output):
    return fails_on_host(
        rj.Structure(range(COMPONENTS), type(gates)(gates.n, gates.gates, (output,))), STATES
    )


@pytest.mark.parametrize("negated", [0.0, 0.2])
@pytest.mark.parametrize("outputs", [1, 4])
def test_a_shared_diagram_keeps_every_output(outputs, negated):
    for seed in range(60):
        gates = random_gates(seed, outputs, negated)
        diagram = bdd.build(gates)
        found = diagram.probabilities(1.0 * STATES, 1.0 * ~STATES)[list(diagram.tops)]
        assert np.array_equal(found, [truth_table(gates, output) for output in gates.outputs]), seed


@pytest.mark.parametrize("negated", [0.0, 0.3])
def test_cut_sets_survive_simplifying(negated):
    for seed in range(60):
        gates = random_gates(seed, 1, negated)
        structure = rj.Structure(range(COMPONENTS), gates)
        failed = {
            frozenset(np.flatnonzero(state).tolist())
            for state in STATES.T[truth_table(gates, gates.top)]
        }
        minimal = set()
        for each in sorted(failed, key=len):
            if not any(other <= each for other in minimal):
                minimal.add(each)
        assert set(structure.cut_sets()) == minimal, seed
        if structure.coherent and minimal:
            assert fewest_failures(structure, np.zeros(COMPONENTS, bool)) <= min(map(len, minimal))


def test_every_order_has_each_variable_once():
    for seed in range(20):
        gates = random_gates(seed, 2, 0.1)
        for module in modules(gates):
            first, *others = variable_orders(gates, module)
            assert len(set(first)) == len(first)
            assert all(sorted(order) == sorted(first) for order in others)


def test_a_shared_event_is_absorbed_and_extracted():
    absorbed = rj.any_of("a", rj.all_of("b", rj.any_of("a", "c")))
    extracted = rj.any_of(rj.all_of("a", "b"), rj.all_of("a", "c"))
    for structure in (absorbed, extracted):
        assert max(simplified(analysis_of(structure).gates).parent_counts()) == 1
