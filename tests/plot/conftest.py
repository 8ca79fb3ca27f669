import jax
import matplotlib
import pytest
from matplotlib import pyplot

import rarejax as rj

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def model():
    return rj.System(rj.k_of_n(2, "a", "b", "c"), rj.dist.Exponential([1e-3, 2e-3, 3e-3]), time=1)


@pytest.fixture(scope="session")
def splitting_run(model):
    """The result of splitting, and the estimates on the way to it."""
    history = []
    result = rj.estimate(jax.random.key(0), model, method="splitting", progress=history.append)
    return result, history
