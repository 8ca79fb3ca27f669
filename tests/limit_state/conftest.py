import jax
import numpy as np
import pytest


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """Turn off XLA's optimisations, since these tests compile much and run each program briefly.

    The contract tests run the optimised code.
    """
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def as_on_host():
    """Silence NumPy's floating-point warnings, as the planners do around the code they call."""
    with np.errstate(all="ignore"):
        yield
