"""`rarejax.read`, which turns a model's files into a model."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from rarejax.core.errors import ModelError, listing
from rarejax.core.files import PathLike
from rarejax.io.entries import ProbabilityOrLaw
from rarejax.io.study import Options, Study
from rarejax.system.model import System

if TYPE_CHECKING:
    from rarejax.dynamic.model import DynamicTree
    from rarejax.event_tree.model import EventTree
    from rarejax.repairable.model import Repairable


def read(
    *paths: PathLike,
    time: float | str | None = None,
    top: str | None = None,
    components: PathLike | list[PathLike] | Mapping[Any, Any] | ProbabilityOrLaw | None = None,
    measure: str | None = None,
    crews: int | None = None,
    terminals: Iterable[Hashable] | str | None = None,
    fails: str | None = None,
    directed: bool = False,
    encoding: str | None = None,
    probability: float | None = None,
    column: Mapping[str, str | Iterable[str]] | Iterable[str] | None = None,
    ignore: Iterable[str] | str | None = None,
    time_unit: str | None = None,
    histogram: str | None = None,
    phase: str | None = None,
    frequencies: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> "System | Repairable | EventTree | DynamicTree":
    """Read a model from Open-PSA, Galileo, GraphML, GML, SNDlib, CSV, TSV or xlsx files.

    A model is one structure and any number of component tables. The structure is a fault tree, a
    list of cut sets or path sets, or a network. What each file holds is told from its content.
    Everything in the files is used, is known to be harmless, or is named in a warning or an error.

    Args:
        *paths: The files of one fault tree, or one list of sets or network, and any component
            tables.
        time: The mission time: a number in the model's unit, or text such as `"18 months"`. For an
            Open-PSA model it is one year by default.
        top: The gate to analyse. It is needed if a fault tree has several that no other gate uses.
            In files with event trees, it reads that gate instead.
        components: Data that replace or complete the files' own: the path of a component table, a
            list of such paths in which the later prevail, or a mapping from name to probability or
            lifetime law. For a list of sets or a network, it may be one probability or law, which
            serves every component that has no other.
        measure: What will be estimated. `"unavailability"`, `"unreliability"` and `"mtbf"` need
            repair columns and give a `Repairable`. So does `"mttf"` if there are repair columns.
            `"probability"` leaves them out without a warning. With `"pfd"` or `"pfh"`, or beside
            proof tests, a component that has a repair and no tests is `Monitored`.
        crews: How many components of a `Repairable` can be in repair at once. By default, all.
        terminals: The nodes of a network that must stay connected, by id or by label, or `"all"`.
        fails: What can fail in a network: `"edges"`, `"nodes"` or `"both"`. By default, whichever
            have data.
        directed: Whether the edges of a network go one way.
        encoding: The code page of tables that are not Unicode. By default, Windows-1252.
        probability: The probability of failure of every component that has no data.
        column: Which column is which, as a mapping from role to heading, or as texts like
            `"name=Unit ID"`. A role is any heading that is understood, and may have a unit:
            `{"rate per year": "Outages"}`. It serves for a network's attributes too.
        ignore: The headings of columns to leave out without a warning. Attributes, sheets and
            titles can be named too.
        time_unit: The unit of the model, and of every time and rate that states none, such as
            `"years"`. By default it is hours, unless an Open-PSA model is all in years.
        histogram: What the second number in each bin of an Open-PSA histogram is: `"weights"`, as
            in the SCRAM solver and by default, or `"values"`, as in the format's specification.
        phase: The one phase of an Open-PSA alignment to read, such as `"Outages/Normal"`. An event
            tree is otherwise the mean over the phases. Among several alignments, it may name one.
        frequencies: Those of an event tree's initiators by name, to replace or complete the files'.
        parameters: The value of each `param` that a Galileo file declares.

    Returns:
        A `System`, an `EventTree` if the files have event trees, or a `Repairable` if `measure`
        asks for one. The named parameters and common-cause factors of an Open-PSA model are in its
        `parameters`, in the file's units. A Galileo file gives a `DynamicTree`.

    Raises:
        ModelError: If a file cannot be read or is ambiguous. The message names the file, the line
            or cell, and the cause.

    Examples:
        >>> import pathlib, tempfile
        >>> import rarejax as rj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "cut_sets.csv")
        ...     _ = path.write_text("cut set\\nTank\\nPump1,Pump2\\n")
        ...     model = rj.read(path, components={"Tank": 0.001}, probability=0.1)
        >>> model.structure.names
        ('Tank', 'Pump1', 'Pump2')
        >>> print(f"{rj.system.exact(model).value:.4f}")
        0.0110
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ModelError("read needs one or more paths, each as an argument of its own.")
    if top is not None and not isinstance(top, str):
        raise ModelError(f"top must be the name of one gate, not {top!r}. Read each in turn.")
    options = Options(
        time=time,
        components=components,
        measure=measure.casefold() if isinstance(measure, str) else measure,
        crews=crews,
        terminals=terminals,
        fails=fails,
        directed=directed,
        encoding=encoding,
        probability=probability,
        column=column,
        ignore=ignore,
        time_unit=time_unit,
        histogram=histogram,
        phase=phase,
        frequencies=frequencies,
        parameters=parameters,
    )
    subjects = Study(paths, options).subjects([] if top is None else [top])
    if len(subjects) > 1:
        tops = listing(subject.top for subject in subjects)
        raise ModelError(f"read gives one model, and the top gates are {tops}. Read each in turn.")
    return subjects[0].model()
