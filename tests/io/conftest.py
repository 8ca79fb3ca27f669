import warnings
from typing import NamedTuple

import pytest

import rarejax as rj
from tests.io.open_psa.documents import document, value


class Outcome(NamedTuple):
    model: rj.System
    warnings: str
    """All of them, joined."""

    @property
    def value(self):
        return float(value(self.model))


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    """`save(name, content)` writes text or bytes to a file, and returns its path."""
    folder = tmp_path_factory.mktemp("files")

    def save(name, content):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(tmp_path):
    """`read(*definitions, **options)` reads an Open-PSA fault tree that has those definitions."""

    def read(*definitions, **options):
        path = tmp_path / "model.xml"
        path.write_text(document(*definitions), encoding="utf-8")
        return rj.read(path, **options)

    return read


@pytest.fixture
def outcome(save):
    """`outcome(*contents, **options)` reads files of those contents, and collects the warnings."""

    def outcome(*contents, **options):
        paths = [save(f"file{index}.txt", content) for index, content in enumerate(contents)]
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = rj.read(*paths, **options)
        return Outcome(model, " ".join(str(warning.message) for warning in caught))

    return outcome
