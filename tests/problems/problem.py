"""What a family gives the calibration matrix: `PROBLEMS` in `tests/problems/<family>.py`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Problem:
    """A model with an exact answer, and the methods to try on it.

    Attributes:
        model: Builds the model.
        exact: The answer, or a function of the model that computes it without sampling.
        methods: Names for `rarejax.estimate`, `"auto"` and `"sampling"` among them.
        options: Further arguments of `rarejax.estimate`, such as `measure`.
        generated: Whether it comes from a seeded generator instead of the reference set.
    """

    name: str
    model: Callable[[], Any]
    exact: Any
    methods: tuple[str, ...]
    options: dict = field(default_factory=dict)
    generated: bool = False
