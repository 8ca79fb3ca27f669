"""The mean life in plain NumPy, for the laws of `system.on_host`.

    E[T] = ∫ P(T > t) dt = ∫ P(T > t) t dx,    where x = log t.

For these laws the integrand is analytic in x, and vanishes at both ends. So the error of the
trapezoidal rule squares each time that its step is halved (Trefethen and Weideman, 2014). Towards
time 0 the integrand falls only as exp(x), and a change of variable crosses that in a few steps.
"""

import numpy as np

from rarejax.core.types import Float
from rarejax.structure.diagram import Diagram
from rarejax.system.on_host import MOST_VALUES, Laws, evaluated

# Derived: beyond this cumulative hazard, a component's survival is below the least float.
_LAST_HAZARD = 750.0
# Derived: x = centre + s - exp(-s) is below the centre by 58 at this s.
_FIRST_S = -4.0
_FIRST_STEPS = 16
_MOST_HALVINGS = 9
# Tuned: once a halving changes the sum by this little, its error is about the square of that. Ten
# times the first figure to the power 1.5 is stated, which allows for a slower convergence.
_CHANGE = 1e-8
REL_ERROR = 1e-11


def mean_lives(dual: Diagram, laws: Laws) -> Float[np.ndarray, " members"] | None:
    """Those of a system that is sure to fail, unless they are better traced or need a status."""
    has_life = np.isfinite(laws.log_scale)
    # Before the centre, all the components together have a cumulative hazard below 1.
    centre = (laws.log_scale - np.log(has_life.sum(0)) / laws.shape).min(0)
    last = np.where(has_life, laws.log_scale + np.log(_LAST_HAZARD) / laws.shape, -np.inf).max(0)
    span = last - centre + 1 - _FIRST_S

    def mean_at(fractions: Float[np.ndarray, " points"]) -> Float[np.ndarray, " members"]:
        s = _FIRST_S + span * fractions
        x = centre + s - np.exp(-s)
        with np.errstate(over="ignore", invalid="ignore"):
            integrand = evaluated(dual, laws, x, is_dual=True) * np.exp(x) * (1 + np.exp(-s))
        return (span * integrand).mean(1)

    steps = _FIRST_STEPS
    value = mean_at(np.arange(steps) / steps)
    for _ in range(_MOST_HALVINGS):
        if 2 * steps * len(value) * (len(dual) + dual.n) > MOST_VALUES:
            return None
        coarse = value
        value = (coarse + mean_at((np.arange(steps) + 0.5) / steps)) / 2
        steps *= 2
        # Two coarse sums can agree by chance, if both step over the whole of a steep law.
        is_resolved = span * laws.shape.max(0) < steps
        if np.all(is_resolved[:, 0] & (np.abs(value - coarse) < _CHANGE * value)):
            return value
    return None
