import numpy as np

import rarejax as rj
from rarejax.dist import Exponential, Normal


def test_many_inputs_keep_their_order():
    laws = {f"x{40 - i}": Exponential(i + 1.0) if i % 3 else Normal(i, 1.0) for i in range(40)}
    model = rj.LimitState(lambda x: x["x1"], laws)
    assert list(model.inputs) == list(laws)
    assert model.inputs["x39"].rate == 2
    medians = [np.log(2) / (i + 1) if i % 3 else i for i in range(40)]
    np.testing.assert_allclose(model.from_normal(np.zeros(40)), medians)
