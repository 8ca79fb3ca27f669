import jax
import numpy as np

from rarejax.dist import Exponential
from rarejax.repairable.simulators.ctmc import CtmcSimulator, repair_order
from tests.repairable.systems import groups


def test_one_crew_serves_the_queue_in_order_of_arrival():
    model = groups([8, 8, 8], 1, Exponential(1.0), Exponential(1.0), crews=1)

    @jax.jit
    def step(state, u):
        return CtmcSimulator(model, timed=False, scored=False).step(state, u, np.inf).state

    # The three types fail at about equal rates, so a uniform picks among them by thirds. The repair
    # takes the last twentieth.
    state = CtmcSimulator(model, timed=False, scored=False).init(1)
    for u in (0.8, 0.1, 0.5, 0.1):
        state = step(state, np.full((1, 1), u))
    assert repair_order(model, state.inner)[:4, 0].tolist() == [2, 0, 1, 0]

    state = step(state, np.full((1, 1), 0.999))
    assert repair_order(model, state.inner)[:3, 0].tolist() == [0, 1, 0]
    assert state.inner.failed[:, 0].tolist() == [2, 1, 0]
