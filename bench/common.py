"""Timing, and writing measured tables into the manual."""

import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from rarejax.core.staged import InStages
from rarejax.core.work import run_block
from rarejax.driver.planning import make_job, make_request
from tests.reference import OPEN_PSA

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"


def timed(function):
    """`(seconds, result)` of one call, waiting for JAX."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_time(function, repeats=3):
    """The least of several warm times. The first call, which compiles, is not counted."""
    timed(function)
    return min(timed(function)[0] for _ in range(repeats))


def block(model, method, **options):
    """The seconds and the result of one of the driver's blocks, on one thread."""
    job = make_job(jax.random.key(0), model, make_request(model, method=method, **options))
    stages = InStages(run_block, job.work(model), np.uint32(0))

    def run():
        return stages(np.uint32(0))

    return best_time(run, 2), run()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def in_fresh_process(code):
    """`(seconds, peak megabytes, standard output)` of Python `code`, started in the checkout."""
    peak = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + peak], cwd=ROOT, check=True, capture_output=True, text=True
    )
    *output, kilobytes = done.stdout.splitlines()
    return time.perf_counter() - start, int(kilobytes) / 1024, "\n".join(output)


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = name[1] if name else platform.processor()
    versions = f"JAX {jax.__version__}, NumPy {np.__version__}, Python {platform.python_version()}"
    return f"{os.cpu_count()} cores of {cpu}, device {jax.devices()[0].device_kind}, {versions}"


def table(header, rows):
    def line(cells):
        return (
            "| "
            + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
            + " |"
        )

    return "\n".join([line(header), "|" + " --- |" * len(header), *map(line, rows)])


def _block(name):
    return re.compile(rf"(<!-- bench:{re.escape(name)} -->\n)(.*?)(<!-- /bench -->)", re.DOTALL)


def published(name):
    """The text that the manual has under this name."""
    blocks = (_block(name).search(page.read_text()) for page in DOCS.rglob("*.md"))
    return next(filter(None, blocks))[2]


def publish(name, text):
    """Print `text`, and put it in the manual between `<!-- bench:NAME -->` and its end."""
    module = sys._getframe(1).f_globals["__spec__"].name.removesuffix(".__main__")
    text = f"{text}\n\n`python -m {module}` on {machine()}."
    print(f"\n{name}\n{text}", flush=True)
    block = _block(name)
    pages = [page for page in DOCS.rglob("*.md") if block.search(page.read_text())]
    if len(pages) != 1:
        raise LookupError(
            f"{len(pages)} pages under docs/ have a block named bench:{name}; one must."
        )
    pages[0].write_text(block.sub(lambda m: f"{m[1]}{text}\n{m[3]}", pages[0].read_text()))


def run_parts(*parts):
    """The parts named on the command line, or all of them, in float64."""
    if not OPEN_PSA.exists():
        return print("The public Open-PSA files are absent. See tests/reference/README.md.")
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or [part.__name__ for part in parts]:
        {part.__name__: part for part in parts}[name]()
