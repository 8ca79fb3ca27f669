"""Every code sample in the manual runs, and its links and lists are whole."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import rarejax as rj
from rarejax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page, "(?:python|console)")], ids=lambda page: page.name
)
def test_samples_run(page, tmp_path, monkeypatch):
    for folder in ("examples", "rarejax/models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "sample"}
    for code in samples(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    assert all(np.all(value.ok) for value in namespace.values() if isinstance(value, rj.Estimate))
    for line in re.findall(r"^\$ rarejax (.*)", "".join(samples(page, "console")), re.MULTILINE):
        assert main(shlex.split(line)) == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            assert (target := page.parent / path if path else page).exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
                    path,
                    anchor,
                )


def test_every_public_name_and_status_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    packages = [getattr(rj, name) for name in rj._PACKAGES]
    names = [*rj.__all__, *(name for package in packages for name in package.__all__), *map(str, rj.Status)]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


def test_the_design_example_meets_its_target():
    (width, depth), check = runpy.run_path(str(ROOT / "examples" / "design.py"))["design"]()
    assert check.ok and check.value == pytest.approx(1e-7, rel=0.1) and 1.5 < depth / width < 3
