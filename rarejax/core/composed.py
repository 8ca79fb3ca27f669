"""Summaries of quantities that are made from others which have been sampled."""

from dataclasses import replace
from typing import Self

import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import Elementwise, ErrorModel
from rarejax.core.status import worst
from rarejax.core.summary import Summary
from rarejax.core.types import StatusCode

# The fields of an `ErrorModel` that are distances from its centre.
_DISTANCES = ("error", "step_down", "step_up", "bias_down", "bias_up")
# Tuned: an allowance, in units of the last place, for the rounding in an offset that is a long sum.
_ROUNDINGS = 64


class Affine(Summary):
    """The estimate `offset + factor * X`, where X is sampled and the others are known.

    Attributes:
        sample: The summary of X.
        factor: A number that is not negative. Where it is 0, the sample has no part.
        offset: Likewise a number that is not negative.
    """

    sample: Summary
    factor: Elementwise
    offset: Elementwise

    def merge(self, other: Self) -> Self:
        # The known numbers of two runs are equal, unless one is the empty summary of all zeros.
        xp = namespace(self, other)
        factor = xp.maximum(self.factor, other.factor)
        offset = xp.maximum(self.offset, other.offset)
        return type(self)(self.sample.merge(other.sample), factor, offset)

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        of_sample, status = self.sample.read()

        # Work in the unit of the larger part.
        has_offset = self.offset > 0
        log_offset = stop_gradient(xp.log(xp.where(has_offset, self.offset, 1.0)))
        log_scale = xp.maximum(of_sample.log_scale, xp.where(has_offset, log_offset, -np.inf))
        log_scale = stop_gradient(xp.where(xp.isfinite(log_scale), log_scale, 0.0))
        unit = self.factor * xp.exp(of_sample.log_scale - log_scale)
        largest_exponent = -np.log(np.finfo(unit.dtype).tiny)
        known_part = self.offset * xp.exp(xp.minimum(-log_scale, largest_exponent))

        def scaled(length: Elementwise) -> Elementwise:
            return xp.where((self.factor == 0) & xp.isinf(length), 0.0, length) * unit

        distances = {name: stop_gradient(scaled(getattr(of_sample, name))) for name in _DISTANCES}
        rounding = _ROUNDINGS * np.finfo(unit.dtype).eps * stop_gradient(known_part)
        distances["error"] = xp.maximum(distances["error"], rounding)
        error_model = replace(
            of_sample,
            log_scale=log_scale,
            centre=known_part + scaled(of_sample.centre),
            floor=stop_gradient(self.factor) * of_sample.floor,
            **distances,
        )
        return error_model, status


class Product(Summary):
    """The estimate `X * Y` of a positive quantity, from independent runs for X and for Y."""

    first: Summary
    second: Summary

    def merge(self, other: Self) -> Self:
        return type(self)(self.first.merge(other.first), self.second.merge(other.second))

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        x, status_of_x = self.first.read()
        y, status_of_y = self.second.read()
        is_known = (x.centre > 0) & (x.centre < np.inf) & (y.centre > 0) & (y.centre < np.inf)
        centre_x = xp.where(is_known, x.centre, 1.0)
        centre_y = xp.where(is_known, y.centre, 1.0)

        def terms(name: str) -> tuple[Elementwise, Elementwise]:
            """What a distance of each factor is worth in the product, by the delta method."""
            return stop_gradient((getattr(x, name) * centre_y, getattr(y, name) * centre_x))

        distances = {name: xp.hypot(*terms(name)) for name in _DISTANCES}

        # Third cumulants add.
        error = distances["error"]
        has_shape = is_known & (error > 0) & (error < np.inf)
        part_x, part_y = (xp.where(has_shape, term, 0.0) for term in terms("error"))
        unit = xp.where(has_shape, error, 1.0)
        skew = x.skew * (part_x / unit) ** 3 + y.skew * (part_y / unit) ** 3

        distances["error"] = xp.where(is_known, error, np.inf)
        error_model = ErrorModel(
            log_scale=xp.where(is_known, x.log_scale + y.log_scale, 0.0),
            centre=xp.where(is_known, centre_x * centre_y, np.inf),
            skew=skew,
            dof=xp.minimum(x.dof, y.dof),
            ceiling=np.inf,
            **distances,
        )
        return error_model, worst(status_of_x, status_of_y)
