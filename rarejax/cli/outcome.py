"""What a command has found for one case."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rarejax.cli.output import Table
from rarejax.core.estimate import Estimate


class Outcome(NamedTuple):
    """It comes in each form of output. Only those asked for are made."""

    data: Callable[[], dict[str, Any]]
    table: Callable[[], Table]
    show: Callable[[], None]
    estimates: tuple[Estimate, ...] = ()
