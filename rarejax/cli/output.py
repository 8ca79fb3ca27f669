"""Results as lines for people, and as JSON for programs."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

import rarejax as rj
from rarejax.cli import advice
from rarejax.cli.request import MEAN_TIMES, Case
from rarejax.core.estimate import Estimate, display_rows, status_codes
from rarejax.core.status import Status
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity
from rarejax.driver.table import Row, as_text, printable
from rarejax.safety.records import SafetyDetails

_LINE_WIDTH = 100
_LABEL_WIDTH = 16
_UNIT_NOT_STATED = "that of the data, which state none (hours, if they are in hours)"

ROWS_OF_EXACT_RESULT = ("value", "method", "status")
"""The rows of `display_rows` that say something about a result that was not sampled."""


PERCENTILES = (5, 25, 50, 75, 95)


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Row]


def by_top(tops: Sequence[str | None], tables: Sequence[Table]) -> Table:
    """The tables of several top gates as one, with the gate in a first column."""
    header = max((table.header for table in tables), key=len)
    rows = [
        (top, *row, *[""] * (len(header) - len(row)))
        for top, table in zip(tops, tables, strict=True)
        for row in table.rows
    ]
    return Table(["top", *header], rows)


def status_text(result: Estimate) -> str:
    """The worst status of a result that is not ok, with its cause and its cure."""
    status = Status(int(np.max(status_codes(result))))
    return f"{status}: {advice.as_flags(status.explanation)}"


def time_rows(case: Case) -> list[tuple[str, str]]:
    """The line that gives the mission time, or the unit of a mean time, where either applies."""
    if case.measure in MEAN_TIMES:
        return [("time unit", case.time_unit or _UNIT_NOT_STATED)]
    return [] if case.time is None else [("time", case.with_unit(f"{case.time:g}"))]


def print_top(top: str, is_first: bool) -> None:
    if not is_first:
        print()
    _print_lines([("top", printable(top))])


def print_estimate(
    result: Estimate, name: str, case: Case, more: Iterable[tuple[str, str]] = ()
) -> None:
    """Print labelled lines: the value under `name`, how it was found, and then `more`."""
    rows = _rows_with_reasons(result)
    value = rows.pop("value")
    group = [("sequences", _about_total(case))] if case.is_event_tree else []
    _print_lines(
        [(name, value), *group, *safety_rows(result, case), *time_rows(case), *rows.items(), *more]
    )


def _about_total(case: Case) -> str:
    assert isinstance(case.model, rj.EventTree)
    count = len(case.model.sequences)
    return f"{printable(str(case.subject.top))} ({count:,} added up; --group chooses them)"


def print_method(result: Estimate, more: Iterable[tuple[str, str]]) -> None:
    """Print how a table of values was found, and then `more`."""
    _print_lines([*_method_rows(result), *more])


def _method_rows(result: Estimate) -> list[tuple[str, str]]:
    rows = _rows_with_reasons(result)
    return [(label, rows[label]) for label in ("method", "evaluations", "status") if label in rows]


def safety_rows(result: Estimate, case: Case) -> list[tuple[str, str]]:
    """The lines that give the SIL band and the peak of a safety function."""
    data = safety_data(result)
    if not data:
        return []
    when = case.with_unit(f"{data['peak_time']:g}")
    return [
        ("SIL band", str(data["sil"] or "none: it is worse than SIL 1")),
        ("peak", f"{data['peak']:.6g} (the probability of failure at {when})"),
    ]


def safety_data(result: Estimate) -> dict[str, Any]:
    if not isinstance(result.details, SafetyDetails):
        return {}
    return {name: getattr(result.details, name).item() for name in ("sil", "peak", "peak_time")}


def print_curve(
    result: Estimate,
    name: str,
    case: Case,
    times: list[float],
    percentiles: Mapping[str, Any],
    more: Iterable[tuple[str, str]],
) -> None:
    """Print a row for each time, and then how they were found."""
    print(as_text(*curve_table(result, name, case, times, percentiles)))
    print()
    _print_lines([("time unit", case.time_unit or _UNIT_NOT_STATED), *_method_rows(result), *more])


def _rows_with_reasons(result: Estimate) -> dict[str, str]:
    rows = dict(display_rows(result))
    rows["method"] += f". {advice.as_flags(result.reason)}"
    if not np.all(result.ok):
        rows["status"] += f". {status_text(result).partition(': ')[2]}"
    elif isinstance(result.details, SafetyDetails):
        # Its error is only that of rounding.
        return {label: rows[label] for label in ROWS_OF_EXACT_RESULT} | {
            "value": f"{result.value:.6g}"
        }
    elif not np.any(result.std_error):
        return {label: rows[label] for label in ROWS_OF_EXACT_RESULT}
    return rows


def _print_lines(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        wrapped = textwrap.fill(
            text,
            _LINE_WIDTH,
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
            break_on_hyphens=False,  # A flag must stay whole.
        )
        print(wrapped)


def curve_table(
    result: Estimate, name: str, case: Case, times: list[float], percentiles: Mapping[str, Any]
) -> Table:
    """A curve for people to read. An exact one needs no errors."""
    unit = f" ({case.time_unit})" if case.time_unit else ""
    columns: dict[str, Any] = {f"time{unit}": [f"{time:g}" for time in times], name: result.value}
    if np.any(result.std_error) or not np.all(result.ok):
        low, high = result.interval()
        columns |= {"standard error": result.std_error, "95% from": low, "to": high}
    if not np.all(result.ok):
        columns["status"] = _status_names(result)
    return _table_of(columns | dict(percentiles), len(times))


def estimate_table(
    result: Estimate,
    case: Case,
    times: list[float] | None = None,
    percentiles: Mapping[str, Any] | None = None,
) -> Table:
    """An estimate for a spreadsheet, with a row for each of `times` if it is a curve."""
    columns = estimate_data(result) | {"status": _status_names(result)}
    columns["low"], columns["high"] = columns.pop("interval")
    time = "" if case.time is None else case.time
    columns |= {"time": time if times is None else times, "time_unit": case.time_unit or ""}
    return _table_of(columns | dict(percentiles or {}), 1 if times is None else len(times))


def _status_names(result: Estimate) -> list[str]:
    return [str(Status(int(code))) for code in np.ravel(status_codes(result))]


def _table_of(columns: Mapping[str, Any], count: int) -> Table:
    filled = [np.broadcast_to(column, (count,)).tolist() for column in columns.values()]
    return Table(list(columns), list(zip(*filled, strict=True)))


def print_json(data: dict[str, Any]) -> None:
    """Print strict JSON, in which infinity is the string "inf" and NaN is null."""
    print(json.dumps(_for_json(data), allow_nan=False))


def _for_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else repr(value)
    return value


def estimate_data(result: Estimate) -> dict[str, Any]:
    """The keys that the JSON of every estimate has."""
    return {
        "value": result.value,
        "std_error": result.std_error,
        "interval": result.interval(),
        "method": result.method,
        "status": str(Status(int(np.max(status_codes(result))))),
        "n_evals": result.n_evals,
        "approximate": result.approximate,
        "reason": result.reason,
        **safety_data(result),
    }


def json_key(heading: str) -> str:
    return heading.replace("standard error", "std_error").replace(" ", "_")


def case_data(case: Case) -> dict[str, Any]:
    """The keys that say what a result is of."""
    return {"top": case.subject.top, "time": case.time, "time_unit": case.time_unit}


def importance_data(importance: Importance) -> list[dict[str, Any]]:
    """One object for each component, with every measure and its standard error."""
    measures = [field.name for field in fields(importance.std_error)]
    components = []
    for row in importance.rows():
        component = dict(zip(("name", "probability", *measures), row, strict=True))
        name = component["name"]
        component["std_error"] = {
            measure: getattr(importance.std_error, measure)[name] for measure in measures
        }
        components.append(component)
    return components


def sensitivity_data(sensitivity: Sensitivity) -> list[dict[str, Any]]:
    """One object for each parameter."""
    keys = ("name", "value", "gradient", "std_error", "elasticity")
    return [dict(zip(keys, row, strict=True)) for row in sensitivity.rows()]
