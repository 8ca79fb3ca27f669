import jax
import numpy as np

from rarejax.dist import Constant
from rarejax.repairable.simulators.gsmp import ACTIVE, IN_REPAIR, SPARE, WAITING, GsmpSimulator
from tests.repairable.systems import groups


def test_constant_times_follow_their_timetable():
    """Cold spares take over every 2 hours, and one crew takes 5 hours for each repair."""
    model = groups(3, 1, Constant(2.0), Constant(5.0), crews=1, standby="cold")

    @jax.jit
    def step(state):
        simulator = GsmpSimulator(model, scored=False)
        return simulator.step(state, np.full((simulator.n_uniforms, 1), 0.5), np.inf).state

    timetable = [
        (2.0, [IN_REPAIR, ACTIVE, SPARE], False),
        (4.0, [IN_REPAIR, WAITING, ACTIVE], False),
        (6.0, [IN_REPAIR, WAITING, WAITING + 1], True),
        (7.0, [ACTIVE, IN_REPAIR, WAITING], False),
    ]
    state = GsmpSimulator(model, scored=False).init(1)
    for time, phases, down in timetable:
        state = step(state)
        assert state.clock[0] == time
        assert state.inner.detail.phase[:, 0].tolist() == phases
        assert state.inner.down[0] == down
