"""What the flags ask for, in the terms of `rarejax.read` and `rarejax.estimate`."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from rarejax.cli import streams
from rarejax.cli.shell import STANDARD_STREAM
from rarejax.core.errors import ModelError
from rarejax.core.types import Key
from rarejax.io.assembly import LacksData
from rarejax.io.proof_tests import MEASURES as SAFETY_MEASURES
from rarejax.io.study import Options, Study, Subject, checked_duration
from rarejax.structure.components import Components, groups_of
from rarejax.system.model import System, WithBasicEvents
from rarejax.system.open_psa_formulas.code import TIME_SLOT
from rarejax.system.open_psa_formulas.formulas import Formulas

if TYPE_CHECKING:
    from rarejax.dynamic.model import DynamicTree
    from rarejax.event_tree.model import EventTree
    from rarejax.repairable.model import Repairable

FileModel: TypeAlias = "System | Repairable | EventTree | DynamicTree"

MEAN_TIMES = ("mttf", "mtbf")
_RUN_OPTIONS = ("measure", "method", "rtol", "max_seconds", "max_evals", "max_nodes", "checkpoint")


@dataclass
class Case:
    """One model to analyse, with what its files say about it."""

    study: Study
    subject: Subject
    measure: str
    with_data: "FileModel | None"
    """It is `None` only for a command that needs no data."""

    @property
    def model(self) -> FileModel:
        assert self.with_data is not None
        return self.with_data

    @property
    def is_event_tree(self) -> bool:
        return self.subject.is_event_tree

    @property
    def time(self) -> float | None:
        """The mission time, if the measure depends on it."""
        model = self.with_data
        if model is None or model.time is None:
            return None
        if self.measure in SAFETY_MEASURES:
            depends = True
        elif isinstance(model, WithBasicEvents):
            depends = self.measure not in MEAN_TIMES and changes_with_time(model)
        else:
            depends = self.measure == "unreliability"
        return float(model.time) if depends else None

    @property
    def time_unit(self) -> str | None:
        """The unit of the model's times, unless nothing states one."""
        scale = self.study.scale
        return scale.name if scale.is_stated else None

    def with_unit(self, number: str) -> str:
        """A time for people to read, such as "8760 hours"."""
        if self.time_unit is None:
            return f"{number} (no unit is stated: hours, if the data are in hours)"
        return f"{number} {self.time_unit.removesuffix('s') if number == '1' else self.time_unit}"


def changes_with_time(model: WithBasicEvents) -> bool:
    holders = (each for each in vars(model).values() if isinstance(each, Components))
    for group in (group for holder in holders for group in groups_of(holder)):
        if isinstance(group.data, Formulas):
            code = group.data.code
            if TIME_SLOT in code.outputs or any(TIME_SLOT in each.args for each in code.operations):
                return True
        elif not hasattr(group.data, "dtype"):
            return True
    return False


def read_cases(
    arguments: Namespace, outputs: Iterable[str | None] = (), *, needs_data: bool = True
) -> list[Case]:
    """A case for each top gate that is asked for, or the one case that the files hold.

    The `outputs` are checked against every file that is read, with those that others include.
    """
    outputs = list(outputs)
    for path in outputs:
        streams.check_output(path, arguments)
    _check_checkpoint(arguments)
    study = _study(arguments)
    for path in outputs:
        streams.check_output(path, arguments, also_read=study.digests)

    subjects = study.subjects(arguments.top or ())
    if subjects[0].is_dynamic and arguments.command == "cutsets":
        raise ModelError(
            "A dynamic fault tree has no minimal cut sets, since the order of failures matters."
            " Use the command importance."
        )
    usual_measure = "unreliability" if subjects[0].is_dynamic else "probability"
    measure = getattr(arguments, "measure", None) or usual_measure
    cases = [Case(study, each, measure, _model_of(each, needs_data)) for each in subjects]
    if cases[0].is_event_tree and getattr(arguments, "times", None):
        raise ModelError("An event tree has no curve, so it takes --time and not --times.")
    if arguments.group:
        cases = [as_total(arguments, cases[0], group) for group in arguments.group]
    elif cases[0].is_event_tree and arguments.command in ("cutsets", "importance"):
        cases = [as_total(arguments, cases[0], "all")]
    if len(cases) > 1 and getattr(arguments, "checkpoint", None):
        raise ModelError("A checkpoint holds one run. Give --checkpoint with one --top or --group.")
    _warn_of_unused_time(arguments, cases)
    return cases


def as_total(arguments: Namespace, case: Case, group: str) -> Case:
    """The case of a group of an event tree's sequences. Its name stands for a top gate's."""
    from rarejax.cli import groups  # Other models need not wait for it.

    name, total = groups.total_of(groups.require_event_tree(case.with_data), group)
    measure = getattr(arguments, "measure", None) or groups.measure_of_total(total)
    return Case(case.study, replace(case.subject, top=name), measure, total)


def _study(arguments: Namespace) -> Study:
    files, tables = streams.inputs(arguments)
    times = getattr(arguments, "times", None)
    options = Options(
        time=times[-1] if times and arguments.time is None else arguments.time,
        components=tables or None,
        # `cutsets` makes no estimate, and so lacks these two flags. Repair is nothing to it.
        measure=getattr(arguments, "measure", "probability"),
        crews=getattr(arguments, "crews", None),
        terminals=arguments.terminals,
        fails=arguments.fails,
        directed=arguments.directed,
        encoding=arguments.encoding,
        probability=arguments.probability,
        column=arguments.column,
        ignore=arguments.ignore,
        time_unit=arguments.time_unit,
        histogram=arguments.histogram,
        phase=arguments.phase,
        frequencies=dict(arguments.frequency) if arguments.frequency else None,
        parameters=dict(arguments.parameter) if arguments.parameter else None,
    )
    return Study(files, options)


def _model_of(subject: Subject, needs_data: bool) -> "FileModel | None":
    try:
        return subject.model()
    except LacksData as error:
        if needs_data or subject.is_event_tree:
            raise
        if not error.nothing_has_data:
            warnings.warn(f"{error} The sets are listed without probabilities.", stacklevel=1)
        return None


def _check_checkpoint(arguments: Namespace) -> None:
    if getattr(arguments, "checkpoint", None) == STANDARD_STREAM:
        raise ModelError("--checkpoint is read as well as written, so it needs a file and not -.")


def _warn_of_unused_time(arguments: Namespace, cases: list[Case]) -> None:
    times = getattr(arguments, "times", None)
    measure = cases[0].measure
    if any(case.time is not None for case in cases):
        if times and arguments.time is not None and arguments.command == "estimate":
            warnings.warn("--time is not used, since --times gives the times.", stacklevel=1)
    elif arguments.time is not None or (times and measure == "probability"):
        if measure in ("probability", "frequency"):
            reason = "no component's probability depends on it"
        elif measure == "unavailability":
            reason = "the unavailability is that of the long run"
        else:
            reason = f"the {measure.upper()} is a mean over all time"
        flag = "--times" if arguments.time is None else "--time"
        warnings.warn(f"{flag} has no effect on the answer, since {reason}.", stacklevel=1)


def asks_for_several(arguments: Namespace, cases: list[Case]) -> bool:
    """Whether the output lists top gates. It does for `--top all`, however many there are."""
    tops = arguments.top or []
    is_all = [top.casefold() for top in tops] == ["all"] and cases[0].subject.top != tops[0]
    return len(tops) > 1 or len(cases) > 1 or is_all


def times_of(arguments: Namespace, case: Case) -> list[float] | None:
    """The times of `--times`, in the model's unit."""
    if not arguments.times:
        return None
    scale = case.study.scale
    times = [scale.convert(checked_duration(time)) for time in arguments.times]
    scale.warn_of_guess()
    return times


def run_options(arguments: Namespace, case: Case) -> dict[str, Any]:
    """The options for `rarejax.estimate`. A flag that is not given leaves it its own default."""
    values = {name: getattr(arguments, name) for name in _RUN_OPTIONS}
    if case.is_event_tree:
        values["measure"] = case.measure
    if case.measure == "pfh":
        values["hours"] = float(case.study.scale.hours)
    return {name: value for name, value in values.items() if value is not None}


def random_key(arguments: Namespace) -> Key:
    """The data of `jax.random.key(seed)`, made in NumPy so that nothing is compiled for it."""
    high_and_low_words: Any = np.array(divmod(arguments.seed, 2**32), np.uint32)
    return high_and_low_words
