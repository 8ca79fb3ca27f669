"""Executes the notebooks, two at a time. With `--save`, it stores their outputs."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbclient
import nbformat


def drop_progress_lines(notebook):
    """A progress line that has been cleared is still an output, with nothing in it."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if each.get("data") != {"text/plain": ""}]


def execute(path, save):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=path.parent, timeout=600, record_timing=False)
    if save:
        drop_progress_lines(notebook)
        nbformat.write(notebook, path)
    return f"{path.name} ran"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb"))
    )
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # It would keep the figures out of the notebooks.
    with ProcessPoolExecutor(2) as pool:
        print(*pool.map(partial(execute, save=arguments.save), arguments.notebooks), sep="\n")
