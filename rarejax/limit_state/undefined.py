"""The share of an estimate that comes from points where `g` has no value.

Such a point counts as a failure. It may as well be safe, so the interval reaches down by their
share of the estimate, and if that is not negligible the status says so.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import equinox as eqx

from rarejax.core.arrays import stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import StatusCode

NEGLIGIBLE_SHARE = 1e-3
"""Derived: a tenth of the default precision, so it adds half a percent to the standard error."""


class MeanWithUndefined(Mean):
    """A `Mean` of weighted failures, and the moments of those among them that had no value."""

    undefined: Moments = eqx.field(kw_only=True)

    def merge(self, other: Self) -> Self:
        return replace(super().merge(other), undefined=self.undefined.merge(other.undefined))

    def read(self) -> tuple[ErrorModel, StatusCode]:
        error_model, status = super().read()
        undefined = stop_gradient(self.undefined.in_units(error_model.log_scale).mean)
        matters = undefined > NEGLIGIBLE_SHARE * error_model.centre
        widened = replace(error_model, bias_down=undefined)
        return widened, worst(status, when(matters, Status.MODEL_NAN))
