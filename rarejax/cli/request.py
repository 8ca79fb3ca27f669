"""What the flags ask for, in the terms of `rarejax.read` and `rarejax.estimate`."""

import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

import rarejax as rj
from rarejax.core.errors import ModelError
from rarejax.core.types import Key
from rarejax.structure.structure import Structure

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable
    from rarejax.system.model import System

FileModel: TypeAlias = "System | Repairable"

_RUN_OPTIONS = ("measure", "method", "rtol", "max_seconds", "max_evals", "max_nodes", "checkpoint")


def read_model(arguments: Namespace) -> FileModel:
    return rj.read(
        *arguments.files,
        time=arguments.time,
        top=arguments.top,
        components=arguments.components,
        # `cutsets` makes no estimate, and so lacks these two flags.
        measure=getattr(arguments, "measure", None),
        crews=getattr(arguments, "crews", None),
        terminals=arguments.terminals,
        fails=arguments.fails,
        directed=arguments.directed,
        encoding=arguments.encoding,
    )


def structure_of(model: FileModel) -> Structure:
    structure = model.structure
    assert structure is not None  # Only a `Repairable` that is built in Python can lack one.
    return structure


def run_options(arguments: Namespace) -> dict[str, Any]:
    """The options for `rarejax.estimate`. A flag that is not given leaves it its own default."""
    values = {name: getattr(arguments, name) for name in _RUN_OPTIONS}
    return {name: value for name, value in values.items() if value is not None}


def random_key(arguments: Namespace) -> Key:
    """The data of `jax.random.key(seed)`, made in NumPy so that nothing is compiled for it."""
    high_and_low_words: Any = np.array(divmod(arguments.seed, 2**32), np.uint32)
    return high_and_low_words


def input_paths(arguments: Namespace) -> list[str]:
    """Every file that the model is read from."""
    table = [arguments.components] if arguments.components else []
    return [*arguments.files, *table]


def check_output_path(path: str | None, arguments: Namespace) -> None:
    """Refuse a path that is an input or cannot be written, before any work is done for it."""
    if path is None:
        return
    inputs = [each for each in input_paths(arguments) if os.path.exists(each)]
    if os.path.exists(path) and any(os.path.samefile(each, path) for each in inputs):
        raise ModelError(f"{path}: This is one of the model's files. Write to another.")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.path.isdir(folder):
        raise ModelError(
            f"{path}: Cannot write the file: it is a folder, or its folder does not exist."
        )
