import io
import json
import shlex
import sys
import warnings
from typing import NamedTuple

import pytest

from rarejax.cli import main
from tests.io.open_psa.documents import ABC, TIME, define, document, events, floats

FILES = {
    "sets.csv": "cut set\nFan,Pump\n",
    "rates.csv": "name,description,MTBF (h),MTTR (h)\nFan,Intake fan,900,100\nPump,Feed,400,100\n",
    "ring.csv": "from,to\nEast,Hub\nHub,West\nEast,West\n",
    "tops.xml": document(
        define("gate", "Flood", f"<label>Water in the hall</label><and>{events('A', 'B')}</and>"),
        define("gate", "Leak", f"<or>{events('A', 'B')}</or>"),
        ABC,
    ),
    "wear.xml": document(
        define("gate", "top", events("A")),
        define("basic-event", "A", f"<exponential>{floats(1e-6)}{TIME}</exponential>"),
    ),
}


class Ran(NamedTuple):
    status: int
    out: str
    err: str
    warnings: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """`shell(line, stdin)` runs a command line in a folder that holds `FILES`."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def shell(line, stdin=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                status = main(shlex.split(line))
            except SystemExit as error:
                status = error.code
        return Ran(status, *capsys.readouterr(), " ".join(str(each.message) for each in caught))

    return shell
