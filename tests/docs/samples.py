"""Running the code samples of a page of the manual.

A `python` block may be followed by a `text` block, which holds what it prints, and then by an image
in `pictures/`, which is the figure that it draws. A page's blocks share one namespace.

`python -m tests.docs.samples docs/PAGE.md` writes the outputs and the pictures anew.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib
import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[2]
_SAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]*pictures/[^)]+)\))?",
    re.MULTILINE,
)


class Sample(NamedTuple):
    match: re.Match
    printed: str


@contextlib.contextmanager
def among_examples():
    """Work in an empty folder that has the files which the samples read."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("examples", "rarejax/models"):
            shutil.copytree(ROOT / name, name)
        yield


def run(page, save_pictures=False):
    """The page's samples with what each printed, and the namespace that they leave."""
    matplotlib.use("agg")
    namespace = {"__name__": "sample"}
    samples = []
    for match in _SAMPLE.finditer(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match["code"], page.name, "exec"), namespace)
        if match["picture"]:
            assert plt.get_fignums(), f"Nothing draws {match['picture']}"
            if save_pictures:
                plt.savefig(page.parent / match["picture"], dpi=110, bbox_inches="tight")
        plt.close("all")
        samples.append(Sample(match, printed.getvalue()))
    return samples, namespace


def refresh(page):
    text = page.read_text("utf-8")
    with among_examples():
        samples, _ = run(page, save_pictures=True)
    for match, printed in reversed(samples):
        if match["output"] is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: match.start("output")] + lines + text[match.end("output") :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
