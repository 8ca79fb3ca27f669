"""The result of every estimator, and the ways in which an estimator makes one."""

import html
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import is_concrete, namespace, stop_gradient, to_host
from rarejax.core.interval import Elementwise, ErrorModel, trusted_interval
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Summary
from rarejax.core.types import AnyArray, Float, Int, Shaped, StatusCode
from rarejax.core.validation import as_fraction

# The count of evaluations is held as two int32 digits in this base, so that it needs no 64-bit
# type.
_BASE = 1 << 20

Count = Shaped[AnyArray, "*stack"]


class Estimate(eqx.Module):
    """A value with its error, and whether they can be trusted.

    Every estimator returns one. It is a pytree, so it passes through `jit` and `vmap`, and
    `jax.grad` applies to its `value` and `log_value`. Look at `ok` before using it.

    Attributes:
        value: The estimate, which is an array for a curve or a stack of models.
        log_value: Its logarithm, which holds what would underflow in `value`.
        std_error: Its standard error.
        rel_error: `std_error / abs(value)`, correct even where both underflow.
        details: What is particular to the method. Each estimator says what it holds.
        method: The name of the estimator.
        approximate: Whether the method has an error that the interval does not count.
        reason: Why `rarejax.estimate` chose that method.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), [0.1, 0.2])
        >>> result = rj.system.crude(jax.random.key(0), pumps, 10**7)
        >>> print(result.status, result.n_evals)
        ok 10000000
        >>> low, high = result.interval(0.99)
        >>> print(f"{low:.3f} to {high:.3f}")
        0.020 to 0.020
    """

    value: Float[AnyArray, "*value"]
    log_value: Float[AnyArray, "*value"]
    std_error: Float[AnyArray, "*value"]
    rel_error: Float[AnyArray, "*value"]
    details: Any
    _spread: ErrorModel
    _code: Int[AnyArray, "*stack"]
    _evals: Int[AnyArray, "*stack 2"]
    _summary: Summary | None
    method: str = eqx.field(static=True)
    approximate: bool = eqx.field(static=True, default=False)
    reason: str = eqx.field(static=True, default="")

    @property
    def status(self) -> Any:
        """A `Status`. For a stack, or while traced, it is an array of codes that equal them."""
        if is_concrete(self._code) and np.ndim(self._code) == 0:
            return Status(int(self._code))
        return self._code

    @property
    def ok(self) -> Any:
        """Whether the interval can be trusted. For a stack it is an array."""
        return self.status == Status.OK

    @property
    def n_evals(self) -> Any:
        """The number of model evaluations or simulated events. While traced it is a float."""
        if not is_concrete(self._evals):
            return self._evals[..., 0].astype(float) * _BASE + self._evals[..., 1].astype(float)
        total = np.asarray(self._evals, np.int64) @ np.array([_BASE, 1])
        return total if total.ndim else int(total)

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[AnyArray, "*value"], Float[AnyArray, "*value"]]:
        """Give a confidence interval, which holds for few hits and for skewed weights too.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and upper ends. With no hits, the upper end is a one-sided bound. If the
            status says that the error cannot be trusted, they are widened to what is really known.
        """
        level = as_fraction("level", level, example=0.95)
        if is_concrete(self._spread):
            error_model = to_host(self._spread)
        else:
            error_model = stop_gradient(self._spread)
        with np.errstate(invalid="ignore", over="ignore"):
            return trusted_interval(error_model, level, self._code)

    def __repr__(self) -> str:
        # The result of mapping over an `Estimate` may have any leaves at all.
        holds_numbers = all(map(eqx.is_array_like, jax.tree.leaves(self._spread)))
        if not (is_concrete(self) and holds_numbers):
            return f"Estimate({self.method}, value={self.value!r})"
        text = dict(display_rows(self))
        return (
            f"Estimate({text['value']} ± {text['standard error']}, 95% in {text['95% interval']},"
            f" {text['method']}, {text['evaluations']} evaluations, {text['status']})"
        )

    def _repr_html_(self) -> str:
        rows = display_rows(self)
        if self.reason:
            rows.append(("why", self.reason))
        cells = (f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in rows)
        return f"<table>{''.join(cells)}</table>"


def error_model_of(estimate: Estimate) -> ErrorModel:
    return estimate._spread


def summary_of(estimate: Estimate) -> Summary | None:
    """What the run kept of its samples, if it can be pooled with others into one longer run."""
    return estimate._summary


def status_codes(estimate: Estimate) -> Int[AnyArray, "*stack"]:
    """The status as an array, whether or not it is traced or of a stack."""
    return estimate._code


def display_rows(estimate: Estimate) -> list[tuple[str, str]]:
    """The labels and texts by which a concrete estimate is shown."""
    host = to_host(estimate)
    error_model = error_model_of(host)
    # These are in float64, where a float32 `value` may have underflowed.
    with np.errstate(invalid="ignore", over="ignore"):
        value = error_model.centre * np.exp(error_model.log_scale)
        error = error_model.total_error * np.exp(error_model.log_scale)
    low, high = estimate.interval()

    # Enough digits to tell the ends of the interval apart.
    least_error = np.min(host.rel_error, where=np.asarray(host.rel_error) > 0, initial=1.0)
    digits = int(np.clip(2 - np.floor(np.log10(least_error)), 4, 15))
    statuses = [str(Status(int(code))) for code in np.unique(status_codes(host))]
    if estimate.approximate:
        statuses.append("approximate")
    return [
        ("value", _as_text(value, max(digits, 6))),
        ("standard error", _as_text(error, 2)),
        ("95% interval", f"{_as_text(low, digits)} to {_as_text(high, digits)}"),
        ("method", estimate.method),
        ("evaluations", f"{int(np.sum(estimate.n_evals)):,}"),
        ("status", ", ".join(statuses)),
    ]


def _as_text(numbers: Elementwise, digits: int) -> str:
    formatter: Any = {"float_kind": lambda number: f"{number:.{digits}g}"}
    text = np.array2string(
        np.asarray(numbers, float), formatter=formatter, threshold=6, edgeitems=2
    )
    return " ".join(text.split())


def from_error_model(
    method: str,
    error_model: ErrorModel,
    n_evals: Count,
    *,
    status: StatusCode = Status.OK,
    details: Any = None,
    approximate: bool = False,
    summary: Summary | None = None,
) -> Estimate:
    """The estimate of a method that works out its own error.

    Without a `summary`, the driver pools such runs as replicates.
    """
    xp = namespace(error_model, status, n_evals)
    shape = np.broadcast_shapes(np.shape(error_model.centre), np.shape(error_model.log_scale))

    def to_full_shape(leaf: Elementwise) -> Elementwise:
        array = xp.asarray(leaf, float)
        return array if array.shape == shape else xp.broadcast_to(array, shape)

    error_model = jax.tree.map(to_full_shape, error_model)
    centre = error_model.centre
    with np.errstate(all="ignore"):
        scale = xp.exp(error_model.log_scale)
        error = stop_gradient(error_model).total_error
        log_value = xp.log(centre) + error_model.log_scale
        value = centre * scale
        std_error = error * stop_gradient(scale)
        # An exact 0 has no relative error, and an unknown error stays infinite even beside inf.
        rel_error = xp.where(xp.isinf(error), np.inf, error / xp.abs(stop_gradient(centre)))
        rel_error = xp.where(error == 0, 0.0, rel_error)

    # Python floats would be static leaves, which runs could not be stacked over.
    summary = jax.tree.map(lambda x: xp.asarray(x, float) if isinstance(x, float) else x, summary)
    return Estimate(
        value=value,
        log_value=log_value,
        std_error=std_error,
        rel_error=rel_error,
        details=details,
        _spread=error_model,
        _code=worst(status, when(xp.isnan(value), Status.MODEL_NAN)),
        _evals=_as_digits(n_evals),
        _summary=summary,
        method=method,
        approximate=approximate,
    )


def from_summary(
    method: str,
    summary: Summary,
    n_evals: Count,
    *,
    status: StatusCode = Status.OK,
    details: Any = None,
    approximate: bool = False,
) -> Estimate:
    """The estimate of a method that averages independent observations."""
    error_model, status_of_sample = summary.read()
    return from_error_model(
        method,
        error_model,
        n_evals,
        status=worst(status, status_of_sample),
        details=details,
        approximate=approximate,
        summary=summary,
    )


def from_value(
    method: str,
    value: Elementwise = None,
    *,
    log_value: Elementwise = None,
    rel_error: Elementwise = 0.0,
    ceiling: float = 1.0,
    n_evals: Count = 0,
    status: StatusCode = Status.OK,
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
    error = rel_error * stop_gradient(abs(centre))
    error_model = ErrorModel(log_scale, centre, error, ceiling=ceiling)
    return from_error_model(
        method, error_model, n_evals, status=status, details=details, approximate=approximate
    )


def revise(
    estimate: Estimate, *, status: StatusCode = Status.OK, extra_evals: Count = 0, **fields: Any
) -> Estimate:
    """`estimate` with a status at least as serious as `status`, more evaluations or new fields."""
    xp = namespace(estimate._code, status)
    code = xp.maximum(estimate._code, xp.asarray(status, "int32"))
    evals = estimate._evals + _as_digits(extra_evals)
    return replace(estimate, _code=code, _evals=evals, **fields)


def with_status_codes(estimate: Estimate, codes: Int[AnyArray, "*stack"]) -> Estimate:
    """`estimate` with exactly these statuses, as a stored one had them."""
    return replace(estimate, _code=codes)


def as_stack(estimate: Estimate, members: int) -> Estimate:
    """`estimate`, with the first axis of its value taken as that of a stack."""
    codes = np.full(members, estimate._code)
    return replace(estimate, _code=codes, _evals=np.tile(estimate._evals, (members, 1)))


def without_summary(estimate: Estimate) -> Estimate:
    """`estimate`, in a form that stacks with those of other methods."""
    return replace(estimate, _summary=None)


def _as_digits(count: Count) -> Int[AnyArray, "*stack 2"]:
    xp = namespace(count)
    count = stop_gradient(count)
    digits = [xp.asarray(count // _BASE), xp.asarray(count % _BASE)]
    return xp.stack(digits, axis=-1).astype("int32")
