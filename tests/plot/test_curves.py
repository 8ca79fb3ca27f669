import numpy as np

import rarejax as rj


def test_convergence_ends_at_the_result(splitting_run):
    result, history = splitting_run
    assert rj.plot.convergence(history).lines[0].get_ydata()[-1] == result.value


def test_the_survival_curve_is_the_complement(key, model):
    times = [0.0, 1.0, 10.0]
    curve = rj.estimate(key, model, times=times)
    ax = rj.plot.reliability(times, curve, survival=True)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), 1 - curve.value)
