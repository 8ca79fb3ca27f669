import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")
def test_many_managers_fit_under_a_cap_on_the_address_space():
    code = """
import os, resource
from rarejax.structure.bdd import manager_for
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31, used + 2**31))
managers = [manager_for(100, 1000) for _ in range(6)]
print(len(managers), "OXIDD_STACK_SIZE" in os.environ)
"""
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert run.stdout == "6 False\n", run.stderr
