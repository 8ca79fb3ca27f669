import jax
import numpy as np

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable.committor.structure import structure_committor
from rarejax.repairable.cut_set_approximation import committor_diagram


def test_a_parallel_system_needs_all_its_working_components_to_fail():
    model = rj.Repairable(rj.parallel("a", "b", "c"), Exponential(0.25), Exponential(1.0))
    diagram = committor_diagram(model.structure, None)
    failed = np.array([[1, 0, 0], [1, 1, 0]], np.int32).T

    @jax.jit
    def value_and_ratios(model):
        committor = structure_committor(model, "unavailability", diagram)
        return committor.value(model, failed), committor.ratios(model, failed)

    value, ratios = value_and_ratios(model)
    unavailability = 0.2
    np.testing.assert_allclose(value, [unavailability**2, unavailability])
    np.testing.assert_allclose(ratios.repair[0], unavailability)
    np.testing.assert_allclose(ratios.failures_needed, [2, 1])
