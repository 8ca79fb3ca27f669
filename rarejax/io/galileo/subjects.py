"""A Galileo file among the files and options of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

from rarejax.core.errors import unknown
from rarejax.dynamic.model import MEASURES
from rarejax.io.galileo.reader import GalileoFile
from rarejax.io.sources import Sources
from rarejax.io.study import Options, Subject
from rarejax.structure.components import structure_of

_TAKEN_OPTIONS = ("time", "components", "measure", "encoding", "time_unit", "parameters")


def only_file(found: Sources, options: Options) -> GalileoFile:
    """The file, if nothing is given beside it that it would have to ignore."""
    (file, statements), *others = found.dynamic_trees
    if others or found.fault_trees or found.other_structures or found.component_tables:
        raise file.error("A Galileo file holds a whole model, so give no other file with it.")
    for name, default in Options()._asdict().items():
        if name not in _TAKEN_OPTIONS and getattr(options, name) is not default:
            raise file.error(f"{name}= has no meaning for a dynamic fault tree.")
    for name in ("components", "parameters"):
        if not isinstance(getattr(options, name), Mapping | None):
            raise file.error(
                f"A Galileo file holds its own data, so {name}= can only be a mapping by name."
            )
    # The command line's `cutsets` reads every model for its probability.
    if options.measure not in (None, "probability", *MEASURES):
        raise file.error(unknown("measure of a dynamic fault tree:", options.measure, MEASURES))
    return GalileoFile(statements, file, options.parameters)


def subjects(
    file: GalileoFile, tops: Sequence[str], time: float | None, components: Any
) -> list[Subject]:
    """One for each of `tops`. With none, or with "all", it is that of the file's own top."""
    if [top.casefold() for top in tops] == ["all"] and tops[0] not in file.gates:
        tops = []

    def subject(top: str) -> Subject:
        tree = file.tree(top, time, components or {})
        return Subject(structure_of(tree.components), {}, {}, lambda: tree, top, is_dynamic=True)

    return [subject(top) for top in dict.fromkeys(tops or [file.top])]
