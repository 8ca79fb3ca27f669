"""The answer does not depend on the number of devices or processes."""

import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import rarejax as rj

RUN = """
import json, jax, rarejax as rj
key, model = jax.random.key(0), rj.System(rj.at_least(2, "a", "b", "c"), 0.002)
options = {"method": "crude", "rtol": 0.05, "max_seconds": None}
one = rj.estimate(key, model, **options)
stack = rj.estimate(key, rj.sweep(model, {"a": [0.1, 0.2, 0.3]}), chunk=2)
last = rj.estimate(key, model, devices=jax.local_devices()[-1], **options)
some = rj.estimate(key, model, devices=jax.devices()[-2:], **options)
answers = [float(one.value), float(one.std_error), one.n_evals, *stack.value]
answers += [float(last.value), float(some.value)]
print(json.dumps([jax.device_count(), *answers]))
"""
JOIN = """
import sys, jax
address = "127.0.0.1:7641"
jax.distributed.initialize(
    address, 2, int(sys.argv[1]),
    coordinator_bind_address=address, cluster_detection_method="deactivate"
)
"""
# Gloo listens on the address of the host's name, so the two processes get a network of their own,
# with only loopback.
LAUNCH = f"""
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
# SIOCSIFFLAGS: up and running
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))
command = [sys.executable, "-c", {JOIN + RUN!r}]
runs = [subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True) for i in (0, 1)]
try:
    for run in runs:
        print(run.communicate(timeout=240)[0].splitlines()[-1])
finally:
    for run in runs:
        run.kill()
"""


def output(command, devices=1):
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("devices", [[], "gpu", [0], jax.devices() * 2], ids=repr)
def test_devices_that_cannot_be_used_are_refused(key, devices):
    with pytest.raises(rj.ModelError, match="devices"):
        rj.estimate(key, rj.System(rj.series("a"), 0.1), devices=devices)


@pytest.fixture(scope="module")
def on_one_device():
    return output([sys.executable, "-c", RUN])[0]


@pytest.mark.slow
def test_four_devices(on_one_device):
    ((devices, *answers),) = output([sys.executable, "-c", RUN], devices=4)
    assert devices == 4
    np.testing.assert_allclose(answers, on_one_device[1:], rtol=1e-12)


@pytest.mark.slow
def test_two_processes(on_one_device):
    isolate = [
        "unshare",
        "--net",
        "--uts",
        *([] if os.name == "posix" and os.geteuid() == 0 else ["--map-root-user"]),
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolate, "true"], capture_output=True, check=False).returncode
    ):
        pytest.skip("needs a network namespace")
    expected = [2, *on_one_device[1:]]
    np.testing.assert_allclose(
        output([*isolate, sys.executable, "-c", LAUNCH]), [expected, expected], rtol=1e-12
    )
