"""The inverse question: the output that is passed with a given probability.

Subset simulation descends until its level has that probability, and reads the quantile from the
last population. The error comes from independent runs, which grow until it is small enough.
"""

import math
import numbers
from typing import Any

import numpy as np

from rarejax.core import keys
from rarejax.core.arrays import Array, Key, next_power_of_two
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_count
from rarejax.limit_state.host import opened
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import AnyModel, is_black_box, ordered
from rarejax.limit_state.subset import descend

_RUNS = 24
_P0 = 0.2


def threshold(
    key: Key,
    model: LimitState,
    probability: float,
    *,
    rtol: float = 0.05,
    max_evals: int = 10**9,
    executor: Any = None,
    vectorized: bool | None = None,
) -> Estimate:
    """The `t` with `P(phi(X) > t) = probability` for an exceedance, or else `P(g(X) <= t) =
    probability`.

    It runs on the host in float64, and takes black boxes. `rtol` is the standard error to reach, as
    a relative change in the probability of passing `t`. The model's own threshold plays no part.
    """
    for name, value in (("probability", probability), ("rtol", rtol)):
        if not (isinstance(value, numbers.Real) and 1e-300 < float(value) < 1):
            raise ModelError(f"{name} must be a number between 0 and 1, not {value!r}.")
    with host_scope("limit_state.threshold", key, check_model("threshold", model, LimitState)) as (
        key,
        model,
    ):
        exceedance = model.threshold is not None
        model = model._with(threshold=np.zeros(()) if exceedance else None)
        with np.errstate(all="ignore"):
            host: AnyModel = opened(model, {"executor": executor, "vectorized": vectorized})
            result = _search(
                HostKey.of(keys.key_words(key)),
                host,
                math.log(probability),
                rtol,
                as_count("max_evals", max_evals),
            )
    centre, error, calls, status = result
    spread = ErrorModel(
        0.0,
        -centre if exceedance else centre,
        error,
        dof=_RUNS - 1.0,
        floor=-np.inf,
        ceiling=np.inf,
    )
    return from_error_model(
        "threshold", spread, host.session.calls if is_black_box(host) else calls, status=status
    )


def _search(
    key: AnyKey, model: AnyModel, log_p: float, rtol: float, budget: int
) -> tuple[float, float, int, Array]:
    levels = math.ceil(log_p / math.log(_P0))
    n = next_power_of_two(max(8 * levels / rtol**2 / _RUNS, 512))
    n = min(
        n, max(2**21 // next_power_of_two(model.dimension), 2048), budget // (_RUNS * (levels + 2))
    )
    if n < 20:
        raise ModelError(
            "max_evals is too small for this probability."
            f" Allow {20 * _RUNS * (levels + 2)} or more."
        )
    runs: list[tuple[Array, ...]] = []
    wanted = _RUNS
    while len(runs) < wanted:
        runs.append(_quantile(keys.fold_in(key, len(runs)), model, log_p, n, levels + 8))
        values, rates, calls, codes = np.array(runs).T
        if len(runs) == wanted:
            error = values.std(ddof=1) / math.sqrt(len(runs))
            need = (error / max(rates.mean(), 1e-300) / rtol) ** 2 if error else 0.0
            if need > 1 and codes.max() == Status.OK:
                wanted = min(math.ceil(wanted * min(1.3 * need, 8.0)), int(budget // calls.max()))
    status = worst(codes.max(), when(need > 1, Status.BUDGET_SPENT))
    return values.mean(), error, int(calls.sum()), status


def _quantile(key: AnyKey, model: AnyModel, log_p: float, n: int, most: int) -> tuple[Array, ...]:
    """The margin's quantile, its change for a unit of log probability, the calls and a status."""
    last = descend(key, model, n, _P0, most, log_target=log_p)
    share = np.exp(log_p - last.log_p)
    shares = np.minimum(share * np.exp(np.array([-0.25, 0.0, 0.25])), 1.0)
    low, value, high = np.interp(shares * n - 0.5, np.arange(n), np.sort(ordered(last.g)))
    short = (share < _P0 / 2) & (high > low)
    status = worst(when(short, Status.LEVEL_CAP), when(last.undefined > 0, Status.MODEL_NAN))
    return value, (high - low) / np.log(shares[2] / shares[0]), last.calls, status
