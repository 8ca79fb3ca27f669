"""Executes the notebooks, two at a time. With `--save`, it stores their outputs."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbclient
import nbformat


def execute(path, save):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=path.parent, timeout=600, record_timing=False)
    if save:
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
