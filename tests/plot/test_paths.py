import numpy as np
import pytest
from matplotlib.figure import Figure

import rarejax as rj

STATES = np.array([[[0, 0], [1, 2], [3, 4]], [[0, 0], [5, 1], [5, 1]]])
PATHS = rj.process.FailurePaths(STATES, 3.0 - STATES[..., 0], np.array([2, 1]))


def drawn(**options):
    ax = rj.plot.failure_paths(PATHS, ax=Figure().subplots(), **options)
    return [line.get_xydata().tolist() for line in ax.lines[:2]]


def test_each_path_is_drawn_as_far_as_its_failure():
    assert drawn() == [[[0, 3], [1, 2], [2, 0]], [[0, 3], [1, -2]]]
    assert drawn(show=lambda x: (x[:, 0], x[:, 1])) == [STATES[0].tolist(), STATES[1, :2].tolist()]


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(rj.ModelError, match="a number for each step"):
        drawn(show=lambda x: x)
    with pytest.raises(rj.ModelError, match="result of rarejax.process.failure_paths"):
        rj.plot.failure_paths(STATES)
