"""The summary of results that are sums of exact terms and of independently sampled ones."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import Elementwise, ErrorModel
from rarejax.core.summary import Mean, Summary
from rarejax.core.types import AnyArray, Float, StatusCode


class SumOfTerms(Summary):
    """The estimate `known + weights @ sampled`.

    Attributes:
        sampled: The probabilities of the sampled formulas, each from samples of its own.
        weights: What each counts for in each result.
        known: The sum of each result's exact terms.
        ceiling: The greatest value that a result can have.
    """

    is_linear: ClassVar[bool] = True

    sampled: Mean
    weights: Float[AnyArray, "*results formulas"]
    known: Float[AnyArray, "*results"]
    ceiling: Elementwise

    def merge(self, other: Self) -> Self:
        return replace(self, sampled=self.sampled.merge(other.sampled))

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        of_formulas, status = self.sampled.read()
        weights = self.weights * xp.exp(of_formulas.log_scale)
        value = self.known + (weights * of_formulas.centre).sum(-1)

        # Errors are in units of the result, so that their squares do not underflow.
        unit = stop_gradient(xp.where(value > 0, value, 1.0))
        shares = stop_gradient(weights) / unit[..., None]
        of_formulas = stop_gradient(of_formulas)

        def scaled(length: Elementwise) -> Float[AnyArray, "*results formulas"]:
            return shares * xp.where(shares > 0, length, 0.0)

        # Variances and third cumulants add. One more observation is of one formula only.
        errors = scaled(of_formulas.error)
        error = xp.sqrt((errors**2).sum(-1))
        relative = errors / xp.where(error > 0, error, 1.0)[..., None]
        error_model = ErrorModel(
            log_scale=xp.log(unit),
            centre=value / unit,
            error=error,
            skew=(of_formulas.skew * relative**3).sum(-1),
            dof=xp.where(shares > 0, of_formulas.dof, np.inf).min(-1),
            step_down=scaled(of_formulas.step_down).max(-1),
            step_up=scaled(of_formulas.step_up).max(-1),
            bias_up=scaled(of_formulas.bias_up).sum(-1),
            ceiling=self.ceiling,
        )
        return error_model, status
