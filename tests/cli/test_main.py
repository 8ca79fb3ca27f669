import subprocess
import sys
from importlib import resources

import pytest

from rarejax.cli import main

MODEL = str(resources.files("rarejax") / "models" / "cooling.xml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.xml"], "missing.xml: Cannot read"),
        ([MODEL, "--method", "crud"], "Did you mean 'crude'"),
        ([MODEL, "--top", "NoPowr"], "Did you mean 'NoPower'"),
        ([MODEL, "--rtol", "-1"], "rtol must be"),
        ([MODEL, "--time", "nan"], "time must be"),
    ],
)
def test_bad_input_is_one_line_and_status_2(capsys, arguments, message):
    assert main(["estimate", *arguments]) == 2
    output = capsys.readouterr()
    assert message in output.err
    assert output.err.count("\n") == 1
    assert not output.out


def test_help_needs_no_jax_and_importing_changes_no_setting():
    code = """
import contextlib, sys
from rarejax.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "jax" not in sys.modules
import jax, rarejax
before = dict(jax.config.values)
[getattr(rarejax, name) for name in rarejax.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    run = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert "cutsets" in run.stdout
