"""Results as lines for people and as JSON for programs."""

import json
import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from rarejax.core.estimate import Estimate, display_rows


def print_json(data: Any) -> None:
    """Strict JSON: infinity is the string "inf", and NaN is null."""

    def plain(x: Any) -> Any:
        x = x.tolist() if isinstance(x, np.ndarray | np.generic) else x
        if isinstance(x, dict):
            return {key: plain(value) for key, value in x.items()}
        if isinstance(x, list | tuple):
            return [plain(item) for item in x]
        if isinstance(x, float) and not math.isfinite(x):
            return None if math.isnan(x) else repr(x)
        return x

    print(json.dumps(plain(data), allow_nan=False))


def as_data(result: Estimate) -> dict[str, Any]:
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


def print_estimate(result: Estimate, name: str, more: Iterable[tuple[str, str]] = ()) -> None:
    rows = dict(display_rows(result))
    rows["method"] += f". {result.reason}"
    if not result.ok:
        rows["status"] += f". {result.status.explanation}"
    if result.std_error == 0 and result.ok:
        rows = {label: rows[label] for label in ("value", "method", "status")}
    for label, text in [(name, rows.pop("value")), *rows.items(), *more]:
        print(textwrap.fill(text, 100, initial_indent=f"{label:<16}", subsequent_indent=" " * 16))
