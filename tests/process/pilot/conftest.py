import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _as_the_planner_does():
    with np.errstate(all="ignore"):
        yield
