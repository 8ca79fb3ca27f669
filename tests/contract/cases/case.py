"""What a family gives the contract tests: `CASES` in `tests/contract/cases/<family>.py`, one or
more for each estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Case:
    """A small problem with a closed form.

    Attributes:
        method: The estimator's name.
        model: Builds the model. It should hold every kind of leaf that the estimator accepts.
        exact: The true value as a JAX function of the model, so that it also gives the true
            gradient.
        n: Enough for about 10% error, or `None` for a deterministic method.
        options: The estimator's options, or a function of the model that returns them (`prepared`
            too).
        refused: A regular expression for the paths of the leaves whose gradient must be NaN.
        rtol: The systematic error allowed in the value and in each gradient.
        runs: The number of keys.
        label: Tells several cases of one method apart.
    """

    method: str
    model: Callable[[], Any]
    exact: Callable[[Any], Any]
    n: Any = None
    options: Any = field(default_factory=dict)
    refused: str = "$^"
    rtol: float = 1e-8
    runs: int = 200
    label: str = ""
