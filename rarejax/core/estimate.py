"""The result of every estimator."""

import html
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import Array, is_concrete, namespace, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Summary

_WORD = (
    1 << 20
)  # n_evals is held as two int32 digits in this base, so that it needs no 64-bit type.


class Estimate(eqx.Module):
    """A value with its error, and whether they can be trusted.

    Attributes:
        value: The estimate, an array for a curve or a stack of models.
        log_value: Its logarithm, which holds what would underflow in `value`.
        std_error: Its standard error.
        rel_error: `std_error / abs(value)`, correct even where both underflow.
        details: What is particular to the method.
        method: The name of the estimator.
        reason: Why `rarejax.estimate` chose that method.
        approximate: Whether the method has an error that the interval does not count.
    """

    value: Array
    log_value: Array
    std_error: Array
    rel_error: Array
    details: Any
    _spread: ErrorModel
    _code: Array
    _evals: Array
    _summary: Summary | None
    method: str = eqx.field(static=True)
    approximate: bool = eqx.field(static=True, default=False)
    reason: str = eqx.field(static=True, default="")

    @property
    def status(self) -> Any:
        """A `Status`, or under a transformation an array of codes that compare equal to them."""
        return (
            Status(int(self._code))
            if is_concrete(self._code) and np.ndim(self._code) == 0
            else self._code
        )

    @property
    def ok(self) -> Any:
        """Whether the interval can be trusted."""
        return self.status == Status.OK

    @property
    def n_evals(self) -> Any:
        """The number of model evaluations or simulated events: an integer, or a float while traced."""
        if not is_concrete(self._evals):
            return self._evals[..., 0].astype(float) * _WORD + self._evals[..., 1].astype(float)
        total = np.asarray(self._evals, np.int64) @ np.array([_WORD, 1])
        return total if total.ndim else int(total)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of a confidence interval. With no hits it is a one-sided bound."""
        if not 0 < level < 1:
            raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        spread = to_host(self._spread) if is_concrete(self._spread) else stop_gradient(self._spread)
        with np.errstate(invalid="ignore", over="ignore"):
            return spread.interval(level)

    def _rows(self) -> list[tuple[str, str]]:
        host = to_host(self)
        with np.errstate(invalid="ignore", over="ignore"):
            value = host._spread.centre * np.exp(host._spread.log_scale)
            error = host._spread.total_error * np.exp(host._spread.log_scale)
        low, high = self.interval()
        # Enough digits to tell the ends of the interval apart.
        closest = np.min(host.rel_error, where=np.asarray(host.rel_error) > 0, initial=1.0)
        digits = int(np.clip(2 - np.floor(np.log10(closest)), 4, 15))
        codes = np.unique(host._code)
        status = (
            ", ".join(str(Status(int(code))) for code in codes) + ", approximate" * self.approximate
        )
        return [
            ("value", _text(value, max(digits, 6))),
            ("standard error", _text(error, 2)),
            ("95% interval", f"{_text(low, digits)} to {_text(high, digits)}"),
            ("method", self.method),
            ("evaluations", f"{int(np.sum(self.n_evals)):,}"),
            ("status", status),
        ]

    def __repr__(self) -> str:
        if not is_concrete(self) or not all(map(eqx.is_array_like, jax.tree.leaves(self._spread))):
            return f"Estimate({self.method}, value={self.value!r})"
        value, error, interval, method, evals, status = (text for _, text in self._rows())
        return (
            f"Estimate({value} ± {error}, 95% in {interval}, {method}, {evals} evaluations,"
            f" {status})"
        )

    def _repr_html_(self) -> str:
        rows = self._rows() + ([("why", self.reason)] if self.reason else [])
        cells = "".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in rows
        )
        return f"<table>{cells}</table>"


def _text(x: Array, digits: int) -> str:
    formatter: Any = {"float_kind": lambda v: f"{v:.{digits}g}"}
    text = np.array2string(np.asarray(x, float), formatter=formatter, threshold=6, edgeitems=2)
    return " ".join(text.split())


def from_error_model(
    method: str,
    spread: ErrorModel,
    n_evals: Array,
    *,
    status: Array = Status.OK,
    details: Any = None,
    approximate: bool = False,
    summary: Summary | None = None,
) -> Estimate:
    """The estimate of a method that works out its own error. The driver pools such runs as
    replicates.
    """
    xp = namespace(spread, status, n_evals)
    shape = np.broadcast_shapes(np.shape(spread.centre), np.shape(spread.log_scale))
    spread = jax.tree.map(lambda x: xp.asarray(x, float), spread)
    spread = jax.tree.map(lambda x: x if x.shape == shape else xp.broadcast_to(x, shape), spread)
    centre = spread.centre
    log_scale = spread.log_scale
    with np.errstate(all="ignore"):
        scale = xp.exp(log_scale)
        error = stop_gradient(spread).total_error
        log_value = xp.log(centre) + log_scale
        value = centre * scale
        std_error = error * stop_gradient(scale)
        rel_error = xp.where(
            error == 0,
            0.0,
            xp.where(xp.isinf(error), np.inf, error / xp.abs(stop_gradient(centre))),
        )
    code = worst(status, when(xp.isnan(value), Status.MODEL_NAN))
    leaves = jax.tree.map(lambda x: xp.asarray(x, float) if isinstance(x, float) else x, summary)
    fields = (
        value,
        log_value,
        std_error,
        rel_error,
        details,
        spread,
        code,
        _digits(n_evals),
        leaves,
    )
    return Estimate(*fields, method, approximate)


def from_summary(
    method: str,
    summary: Summary,
    n_evals: Array,
    *,
    status: Array = Status.OK,
    details: Any = None,
    approximate: bool = False,
) -> Estimate:
    """The estimate of a method that averages independent observations."""
    spread, implied = summary.read()
    code = worst(status, implied)
    return from_error_model(
        method,
        spread,
        n_evals,
        status=code,
        details=details,
        approximate=approximate,
        summary=summary,
    )


def from_value(
    method: str,
    value: Array = None,
    *,
    log_value: Array = None,
    rel_error: Array = 0.0,
    ceiling: float = 1.0,
    n_evals: Array = 0,
    status: Array = Status.OK,
    details: Any = None,
    approximate: bool = False,
) -> Estimate:
    """The estimate of a deterministic method, from the value or its logarithm."""
    if value is None:
        xp = namespace(log_value)
        log_scale = xp.where(xp.isfinite(log_value), stop_gradient(log_value), 0.0)
        centre = xp.exp(log_value - log_scale)
    else:
        log_scale = 0.0
        centre = value
    spread = ErrorModel(log_scale, centre, rel_error * stop_gradient(abs(centre)), ceiling=ceiling)
    return from_error_model(
        method, spread, n_evals, status=status, details=details, approximate=approximate
    )


def revise(
    estimate: Estimate, *, status: Array = Status.OK, extra_evals: Array = 0, **fields: Any
) -> Estimate:
    """`estimate` with a status at least as serious as `status`, more evaluations, or other fields."""
    xp = namespace(estimate._code, status)
    code = xp.maximum(estimate._code, xp.asarray(status, "int32"))
    return replace(
        estimate, **({"_code": code, "_evals": estimate._evals + _digits(extra_evals)} | fields)
    )


def _digits(count: Array) -> Array:
    xp = namespace(count)
    count = stop_gradient(count)
    return xp.stack([xp.asarray(count // _WORD), xp.asarray(count % _WORD)], axis=-1).astype(
        "int32"
    )
