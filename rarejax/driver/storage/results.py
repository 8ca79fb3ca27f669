"""`rarejax.save` and `rarejax.load`."""

from dataclasses import fields
from typing import Any

import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import (
    Estimate,
    error_model_of,
    from_error_model,
    revise,
    status_codes,
    with_status_codes,
)
from rarejax.core.files import PathLike
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status
from rarejax.driver.storage import codec

RESULT = "rarejax-result"
CHECKPOINT = "rarejax-checkpoint"
VERSIONS = {RESULT: 1, CHECKPOINT: 2}

# They follow from the error model, but are stored too, so that they come back to the last digit.
_NUMBERS = ("value", "log_value", "std_error", "rel_error")


def encoded(result: Estimate) -> dict[str, Any]:
    """`result` as JSON data. Statuses go by name, so that their numbers are free to change."""
    result = to_host(result)
    error_model = error_model_of(result)
    error_fields = [field.name for field in fields(ErrorModel)]
    return {
        **{name: codec.encode(getattr(result, name)) for name in _NUMBERS},
        "method": result.method,
        "reason": result.reason,
        "approximate": result.approximate,
        "status": [str(Status(code)) for code in np.ravel(status_codes(result))],
        "n_evals": codec.encode(np.asarray(result.n_evals, np.int64)),
        "spread": {name: codec.encode(getattr(error_model, name)) for name in error_fields},
        "details": codec.encode(result.details),
    }


def _decoded(data: dict[str, Any]) -> Estimate:
    error_model = ErrorModel(**{name: codec.decode(item) for name, item in data["spread"].items()})
    n_evals = codec.decode(data["n_evals"])
    result = from_error_model(
        data["method"],
        error_model,
        n_evals,
        details=codec.decode(data["details"]),
        approximate=data["approximate"],
    )
    numbers = {name: codec.decode(data[name])[()] for name in _NUMBERS}
    codes = np.array([Status[name.upper()] for name in data["status"]], np.int32)
    result = revise(result, reason=data["reason"], **numbers)
    return with_status_codes(result, codes.reshape(n_evals.shape))


def save(result: Estimate, path: PathLike) -> None:
    """Write an `Estimate`, with its details, to a file that every later release can `load`.

    The file is JSON with a version and a checksum, and nothing in it is ever executed. It is
    replaced in one step, so a crash leaves the old file or the new one.

    Args:
        result: The estimate, of one model or of a stack.
        path: The file to write.

    Examples:
        >>> import rarejax as rj
        >>> result = rj.system.exact(rj.System(rj.parallel("a", "b"), 1e-4))
        >>> rj.save(result, "pumps.json")
        >>> print(rj.load("pumps.json").value == result.value)
        True
    """
    if not isinstance(result, Estimate) or not is_concrete(result):
        raise ModelError(f"save takes an Estimate and then a path, not {type(result).__name__}.")
    codec.write(path, RESULT, VERSIONS[RESULT], {"result": encoded(result)})


def load(path: PathLike) -> Estimate:
    """Read the `Estimate` in a file that `save` wrote, or the one so far in a checkpoint.

    Args:
        path: The file, from this release or any earlier one.

    Returns:
        The `Estimate`, with its details and its interval at any level.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("a", "b"), 1e-4)
        >>> _ = rj.estimate(jax.random.key(0), pumps, checkpoint="run.json")
        >>> print(f"{rj.load('run.json').value:.0e}")
        1e-08
    """
    document = codec.read(path, VERSIONS)
    if document.get("result") is None:
        raise ModelError(f"{path}: This checkpoint holds no result yet. Resume its run.")
    try:
        return _decoded(document["result"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise codec.damaged(path) from None
