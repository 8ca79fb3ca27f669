"""The uncertainty that a PSA table states for a probability, a rate or a mean time.

The table's figure is the mean m, and one more number gives the spread:

    lognormal   an error factor EF, the 95th percentile over the median; or a standard deviation s
    gamma       a shape α, or s
    beta        α, or s
    normal      s
    uniform     its two ends

The errors here give only the cause. `data_columns` adds the place.
"""

import math
from collections.abc import Collection
from statistics import NormalDist

from rarejax.core.errors import ModelError
from rarejax.io.tables.laws import Parameters
from rarejax.system.open_psa_formulas.expression import NUMBER, Expression

# Cited: the percentile of an error factor, in WASH-1400 and in the Open-PSA format.
_LEVEL = 0.95
# Figures that follow from each other are each rounded, often to two digits.
_TOLERANCE = 0.1
_SPREADS = {
    "lognormal": (("error factor",), ("std",)),
    "gamma": (("alpha", "beta"), ("alpha",), ("shape",), ("std",)),
    "beta": (("alpha", "beta"), ("alpha",), ("std",)),
    "normal": (("std",),),
    "uniform": (("low", "high"),),
}


def spread_among(name: str | None, fields: Collection[str]) -> tuple[str, ...]:
    """Those of a row's fields that give the spread of the law `name`. There may be none."""
    for spread in _SPREADS.get(name or "lognormal", ()):
        # Only an error factor says by itself which law is meant.
        if set(spread) <= set(fields) and (name is not None or spread == ("error factor",)):
            return spread
    return ()


def mean_over_median(error_factor: float) -> float:
    """exp(σ² / 2), with σ = ln(EF) / Φ⁻¹(0.95)."""
    return math.exp(_sigma(error_factor) ** 2 / 2)


def deviate(name: str | None, mean: float, spread: Parameters) -> Expression | None:
    """The deviate with this mean and spread, or `None` if it could take only one value."""
    std = spread.get("std")
    if mean == 0 or std == 0 or spread.get("error factor") == 1:
        return None
    if any(value < 0 for value in spread.values()) or 0 in (
        spread.get("alpha"),
        spread.get("shape"),
    ):
        raise ModelError("The parameters of the uncertainty must be positive.")
    if name == "uniform":
        check_mean(mean, (spread["low"] + spread["high"]) / 2)
        return _expression("uniform-deviate", *sorted(spread.values()))
    if name == "normal":
        return _expression("normal-deviate", mean, spread["std"])
    if name == "gamma":
        return _gamma(mean, spread)
    if name == "beta":
        return _beta(mean, spread)
    sigma = _sigma(spread["error factor"]) if std is None else math.log1p((std / mean) ** 2) ** 0.5
    return _expression("lognormal-deviate", math.log(mean) - sigma**2 / 2, sigma)


def reciprocal(mean_time: Expression) -> Expression:
    """The rate that goes with an uncertain mean time."""
    return Expression("div", (Expression(NUMBER, value=1.0), mean_time))


def _sigma(error_factor: float) -> float:
    if not 1 <= error_factor < 1e9:
        raise ModelError(f"An error factor must be at least 1, and not absurd: {error_factor:g}.")
    return math.log(error_factor) / NormalDist().inv_cdf(_LEVEL)


def _gamma(mean: float, spread: Parameters) -> Expression:
    if "std" in spread:
        alpha = (mean / spread["std"]) ** 2
    else:
        alpha = spread.get("alpha") or spread["shape"]
    return _expression("gamma-deviate", alpha, mean / alpha)


def _beta(mean: float, spread: Parameters) -> Expression:
    if "std" in spread:
        alpha = mean * (mean * (1 - mean) / spread["std"] ** 2 - 1)
    else:
        alpha = spread["alpha"]
    if mean >= 1 or alpha <= 0:
        raise ModelError(f"No beta law has the mean {mean:g} and this spread.")
    if "beta" in spread:
        check_mean(mean, alpha / (alpha + spread["beta"]))
    return _expression("beta-deviate", alpha, alpha * (1 - mean) / mean)


def check_mean(stated: float, implied: float) -> None:
    if not math.isclose(stated, implied, rel_tol=_TOLERANCE):
        raise ModelError(
            f"The row gives {stated:g}, but its uncertainty has the mean {implied:g}. Correct one."
        )


def _expression(op: str, *numbers: float) -> Expression:
    return Expression(op, tuple(Expression(NUMBER, value=number) for number in numbers))
