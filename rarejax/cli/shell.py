"""Reading a command line as a shell's user means it. This module must not import JAX.

Files may come before, between or after the flags, even after a flag that takes several values.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Sequence

from rarejax.cli import arguments as flags
from rarejax.core.errors import ModelError
from rarejax.io import times

STANDARD_STREAM = "-"

# Each of these abbreviates a flag in the first release, and other flags have come to share it.
_ABBREVIATIONS = {
    "--ti": "--time",
    "--tim": "--time",
    "--co": "--components",
    "--p": "--paths",
    "--h": "--help",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments, with the command line itself in `argv`. A mistake ends the process."""
    parser = flags.parser()
    words = _with_units_joined([_in_full(word) for word in argv])
    arguments, left_over = parser.parse_known_args(words)
    arguments.argv = list(argv)
    command = getattr(arguments, "parser", parser)
    unknown = [word for word in left_over if word.startswith("-") and word != STANDARD_STREAM]
    if unknown or (left_over and "files" not in arguments):
        command.error(f"unrecognized arguments: {' '.join(unknown or left_over)}")
    if "files" not in arguments:
        return arguments

    files = [*arguments.files, *left_over]
    files += _take_back_draws(arguments, command)
    files += _take_back(getattr(arguments, "times", None), _is_times, kept=1)
    files += _take_back_terminals(arguments.terminals, has_files=bool(files))
    if not files:
        command.error("the following arguments are required: FILE")
    # Where two files define the same thing, their order matters.
    arguments.files = sorted(files, key=words.index) if set(files) <= set(words) else files
    if getattr(arguments, "times", None):
        arguments.times = [time for text in arguments.times for time in _split_times(text)]
    return arguments


def warn_of_repeats(arguments: argparse.Namespace) -> None:
    """Say which flags take one value and were given several."""
    for flag, values in getattr(arguments, flags.GIVEN, {}).items():
        if len(set(values)) > 1:
            message = f"{flag} is given {len(values)} times, and only {values[-1]!r} is used."
            warnings.warn(message, stacklevel=1)


def _in_full(word: str) -> str:
    flag, equals, value = word.partition("=")
    return _ABBREVIATIONS.get(flag, flag) + equals + value


def _with_units_joined(words: list[str]) -> list[str]:
    """The words, with the unit of `--time 18 months` joined to its number."""
    joined: list[str] = []
    flag = ""
    for word in words:
        follows_time = flag in ("--time", "--times") and joined[-1][-1:].isdecimal()
        unit = word.partition(",")[0]
        if follows_time and unit.isalpha() and times.length_of(unit) and not os.path.isfile(word):
            joined[-1] += f" {word}"
            continue
        if word.startswith("--"):
            flag = word.partition("=")[0]
        joined.append(word)
    return joined


def _split_times(text: str) -> list[str]:
    return [time.strip() for time in text.split(",") if time.strip()] or [text]


def _is_times(text: str) -> bool:
    try:
        for time in _split_times(text):
            times.duration(time)
    except ModelError:
        return False
    return True


def _is_file(word: str) -> bool:
    return word == STANDARD_STREAM or (os.path.exists(word) and not os.path.isdir(word))


def _take_back(values: list[str] | None, is_value: Callable[[str], bool], kept: int) -> list[str]:
    """Take the files out of a flag's `values`, and return them. The first `kept` stay."""
    if not values:
        return []
    files = [word for word in values[kept:] if not is_value(word)]
    values[kept:] = [word for word in values[kept:] if is_value(word)]
    return files


def _take_back_terminals(terminals: list[str] | None, has_files: bool) -> list[str]:
    if not terminals:
        return []
    # Two nodes are needed, so a node that has the name of some file is not lost.
    is_whole = "," in terminals[0] or terminals[0].casefold() == "all"
    kept = 1 if is_whole or not has_files and len(terminals) == 2 else 2
    files = _take_back(terminals, lambda word: not _is_file(word), kept)
    if not files and not has_files and len(terminals) > kept:
        return [terminals.pop()]  # It is a file that does not exist, and the error will say so.
    return files


def _take_back_draws(arguments: argparse.Namespace, command: argparse.ArgumentParser) -> list[str]:
    """Make a count of the value of `--uncertainty`, or return it if it is a file."""
    given = getattr(arguments, "uncertainty", None)
    if not isinstance(given, str):
        return []
    try:
        arguments.uncertainty = flags.count(given)
    except argparse.ArgumentTypeError as error:
        if arguments.files and not _is_file(given):
            command.error(f"argument --uncertainty: {error}")
        arguments.uncertainty = flags.DRAWS
        return [given]
    return []
