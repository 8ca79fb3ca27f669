"""Compiling is shown, can be interrupted, is not charged to the budget, and can be kept."""

import signal
import subprocess
import sys
import threading
import time
import types

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.core import clock, compiled
from rarejax.core.cache import Cache
from rarejax.driver import progress, sampled_gradient
from tests.checks import assert_agrees
from tests.compiles import compilations
from tests.driver.stored_runs import interrupt_after

VOTE = rj.System(rj.at_least(2, "a", "b", "c"), 0.01)
EXACT = 2.98e-4


@pytest.fixture
def while_compiling(monkeypatch):
    """Nothing is compiled yet. The functions in this list are called by the compiler before it
    starts.
    """
    hooks, real = [], jax.stages.Lowered.compile

    def compile(lowered):
        for hook in hooks:
            hook()
        return real(lowered)

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile)
    monkeypatch.setattr(compiled, "_EXECUTABLES", Cache(4))
    return hooks


def test_compiling_is_not_charged_to_the_budget(key, while_compiling, monkeypatch):
    hours = [0]
    monkeypatch.setattr(
        clock, "time", types.SimpleNamespace(monotonic=lambda: time.monotonic() + 3600 * hours[0])
    )
    monkeypatch.setattr(clock, "_state", clock._State())

    def take_an_hour():
        time.sleep(0.2)  # Until the driver is waiting.
        hours[0] += 1

    while_compiling.append(take_an_hour)
    result = rj.estimate(key, VOTE, method="crude", max_seconds=600)
    assert hours[0] and result.ok
    assert_agrees(result, EXACT)


def test_ctrl_c_does_not_wait_for_the_compiler_and_its_work_is_kept(key, while_compiling):
    released = threading.Event()

    def press_ctrl_c():
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(60)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Ctrl-C reaches only the main thread")
    while_compiling.append(press_ctrl_c)
    with compilations() as before_returning, pytest.raises(KeyboardInterrupt):
        rj.estimate(key, VOTE, method="crude")
    with compilations() as afterwards:
        released.set()
        result = rj.estimate(key, VOTE, method="crude")
    assert not before_returning and len(afterwards) == 1 and result.ok


def test_ctrl_c_in_the_value_of_a_sensitivity_starts_nothing_more(key):
    options = {"method": "crude", "rtol": 1e-3, "max_seconds": None}
    rj.estimate(key, VOTE, method="crude")
    with compilations() as programs:
        result = rj.sensitivity(key, VOTE, progress=interrupt_after(2), **options)
    assert result.estimate.status == rj.Status.INTERRUPTED and not programs
    assert all(np.isnan(row[2]) for row in result.rows())


def test_ctrl_c_in_the_derivatives_returns_those_so_far(key, monkeypatch):
    real = sampled_gradient.results_in_stages

    def interrupted(*arguments):
        yield from (block for _, block in zip(range(30), real(*arguments), strict=False))
        raise KeyboardInterrupt

    monkeypatch.setattr(sampled_gradient, "results_in_stages", interrupted)
    result = rj.sensitivity(
        key, rj.LimitState(lambda x, b: b - x[0], [rj.dist.Normal(0, 1)], args=4.0)
    )
    assert result.estimate.status == rj.Status.INTERRUPTED
    assert abs(result.gradient.args + 1.3383e-4) < 5 * result.std_error.args


def test_a_terminal_shows_compiling(key, while_compiling, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    while_compiling.append(lambda: time.sleep(0.5))
    rj.estimate(key, VOTE, method="crude", progress=True)
    assert "compiling" in capsys.readouterr().err


def test_a_notebook_shows_compiling_and_then_nothing(key, while_compiling, monkeypatch):
    shown = []

    def publish(bundle, raw):
        shown.append(bundle["text/plain"])

    display = types.SimpleNamespace(
        DisplayHandle=lambda: types.SimpleNamespace(display=publish, update=publish)
    )
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    while_compiling.append(lambda: time.sleep(2 * progress._NOTEBOOK_DELAY))
    rj.estimate(key, VOTE, method="crude")
    assert any(line.endswith("compiling") for line in shown) and shown[-1] == ""


KEEPING = """
import sys, jax, rarejax as rj
key, hits = jax.random.key(0), []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
rj.keep_compiled(sys.argv[1])
model = rj.LimitState(lambda x: float(sys.argv[2]) - x[0], [rj.dist.Normal(0, 1)])
print(rj.estimate(key, model, method="crude", rtol=None, max_evals=2**24).value, sum(hits))
"""


@pytest.mark.slow
def test_compiled_code_is_kept_between_runs_of_python_and_serves_an_edited_function(tmp_path):
    def run(limit):
        command = [sys.executable, "-c", KEEPING, str(tmp_path / "code"), limit]
        return [
            float(word)
            for word in subprocess.run(command, capture_output=True, check=True).stdout.split()
        ]

    assert run("2") == [pytest.approx(0.02275, rel=0.01), 0]
    assert run("1") == [pytest.approx(0.15866, rel=0.01), 1]


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(rj.ModelError, match="Cannot make a folder"):
        rj.keep_compiled(tmp_path / "file" / "code")
