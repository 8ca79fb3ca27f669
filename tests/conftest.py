import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.quick_compile import use_quicker_code_generator

use_quicker_code_generator()
jax.config.update("jax_enable_x64", True)
if cache := os.environ.get("RAREJAX_TEST_CACHE"):
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled function holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
