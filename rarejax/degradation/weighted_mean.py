"""The allowance for an unseen observation, in a mean of weights or conditional probabilities.

`rarejax.core.interval` has the policy: no error is smaller than the effect of one more observation.
A good twist makes the weights nearly equal, so their own spread says little about that one. It is
taken to lie anywhere from 0 to three times their mean.
"""

from dataclasses import replace

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.summary import Mean
from rarejax.core.types import StatusCode

# Tuned: how many means above the mean the unseen weight may be. More widens the intervals of short
# runs on nearly constant weights. Checked on the coverage in tests/problems/degradation.py.
_MEANS_ABOVE = 2


class WeightedMean(Mean):
    """A mean of positive weights that have no known upper bound."""

    def read(self) -> tuple[ErrorModel, StatusCode]:
        error_model, status = super().read()
        xp = namespace(self)
        # One more weight of 0 would lower the mean by about mean / n.
        step = stop_gradient(error_model.centre) / xp.maximum(self.moments.count, 1.0)
        step_down = xp.maximum(error_model.step_down, step)
        step_up = xp.maximum(error_model.step_up, _MEANS_ABOVE * step)
        return replace(error_model, step_down=step_down, step_up=step_up), status
