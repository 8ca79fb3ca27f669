"""Every code sample in the manual runs, and its links and lists are whole."""

import re
import runpy
import shlex

import numpy as np
import pytest

import rarejax as rj
from rarejax.cli import main
from tests.docs import samples
from tests.docs.samples import ROOT
from tests.interface.surface import PACKAGES

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def blocks(page, language):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def assert_reads_the_same(printed, shown):
    """The words are the same, and so is each line's first number, but for sampling error.

    Another CPU may round differently and so take other samples, which rules out an exact match.
    """
    for now, then in zip(printed.splitlines(), shown.splitlines(), strict=True):
        assert _NUMBER.sub("", now).split() == _NUMBER.sub("", then).split()
        numbers = [_NUMBER.search(line) for line in (now, then)]
        if all(numbers):
            first, second = (float(number[0].replace(",", "")) for number in numbers)
            assert first == pytest.approx(second, rel=0.25, abs=0), (now, then)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "(?:python|console)")],
    ids=lambda page: page.name,
)
def test_samples_run_and_print_what_the_page_shows(page):
    commands = re.findall(r"^\$ rarejax (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    with samples.among_examples():
        ran, namespace = samples.run(page)
        for command in commands:
            assert main(shlex.split(command)) == 0
    assert all(np.all(value.ok) for value in namespace.values() if isinstance(value, rj.Estimate))
    for match, printed in ran:
        if match["output"] is not None:
            assert_reads_the_same(printed, match["output"])


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            assert (target := page.parent / path if path else page).exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], (
                    path,
                    anchor,
                )


def test_every_public_name_and_status_is_documented():
    api = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    for name in rj.__all__:
        assert (f"<!-- api:{name} -->" if name in PACKAGES else f"::: rarejax.{name}\n") in api
    results = (ROOT / "docs" / "results.md").read_text("utf-8")
    assert [status for status in rj.Status if f"`{status}`" not in results] == []


@pytest.mark.slow
def test_the_design_example_meets_its_target():
    (width, depth), check = runpy.run_path(str(ROOT / "examples" / "design.py"))["design"]()
    assert check.ok and check.value == pytest.approx(1e-7, rel=0.1) and 1.5 < depth / width < 3
