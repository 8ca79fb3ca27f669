import contextlib
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import rarejax as rj

# XLA's older CPU code generator compiles in 40% less time, but runs lists of large cut sets very
# slowly.
if jax.__version__.startswith("0.10."):  # Later versions may refuse the flag.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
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


@pytest.fixture(autouse=True, scope="session")
def _device_profile():
    """`RAREJAX_TEST_PROFILE=gpu` runs any tests as they would be shaped for a GPU."""
    kind = os.environ.get("RAREJAX_TEST_PROFILE")
    with rj.device_profile(kind) if kind else contextlib.nullcontext():
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled function holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
