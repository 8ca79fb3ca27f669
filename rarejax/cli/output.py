"""Results as lines for people, and as JSON for programs."""

import json
import math
import textwrap
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from rarejax.core.estimate import Estimate, display_rows
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity

_LINE_WIDTH = 100
_LABEL_WIDTH = 16

ROWS_OF_EXACT_RESULT = ("value", "method", "status")
"""The rows of `display_rows` that say something about a result that was not sampled."""


def print_estimate(result: Estimate, name: str, more: Iterable[tuple[str, str]] = ()) -> None:
    """Print labelled lines: the value under `name`, how it was found, and then `more`."""
    rows = dict(display_rows(result))
    rows["method"] += f". {result.reason}"
    if not result.ok:
        rows["status"] += f". {result.status.explanation}"
    if result.std_error == 0 and result.ok:
        rows = {label: rows[label] for label in ROWS_OF_EXACT_RESULT}
    value = rows.pop("value")
    for label, text in [(name, value), *rows.items(), *more]:
        lines = textwrap.fill(
            text,
            _LINE_WIDTH,
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
        )
        print(lines)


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
        "status": str(result.status),
        "n_evals": result.n_evals,
        "approximate": result.approximate,
        "reason": result.reason,
    }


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
