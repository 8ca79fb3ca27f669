"""The names of classes in stored files, gathered from each package's `records` table."""

import functools
import importlib

from rarejax.core import records as core_records
from rarejax.driver.families import all_families


@functools.cache
def _record_types() -> dict[str, type]:
    types = dict(core_records.RECORDS)
    for family in all_families():
        types |= importlib.import_module(f"rarejax.{family.name}.records").RECORDS
    return types


@functools.cache
def _record_names() -> dict[type, str]:
    return {kind: name for name, kind in _record_types().items()}


@functools.cache
def _checkpoint_names() -> dict[type, str]:
    names = {kind: name.partition(".")[2] for kind, name in _record_names().items()}
    for family in all_families():
        names |= importlib.import_module(f"rarejax.{family.name}.records").CHECKPOINT_NAMES
    return names


def record_name(kind: type) -> str | None:
    """The name under which instances of `kind` are stored, or `None` if they cannot be."""
    return _record_names().get(kind)


def record_type(name: str) -> type:
    """The class of a stored record. A name that no table lists is a `KeyError`."""
    return _record_types()[name]


def checkpoint_name(kind: type) -> str:
    """The name of a class in the digest by which a checkpoint recognises its model and options.

    A class that no table lists is a user's own or a public one, and goes by its own name.
    """
    return _checkpoint_names().get(kind, kind.__name__)
