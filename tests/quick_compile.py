"""For runs that compile far more than they compute."""

import os
from importlib import metadata


def use_quicker_code_generator():
    """XLA's older CPU code generator takes 40% less time. Later versions of JAX would refuse the flag."""
    if metadata.version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
