"""The public Galileo files that have exact answers. `bench.dynamic` samples them all too."""

import numpy as np
import pytest

import rarejax as rj
from tests.reference import DYNAMIC_TREES, dynamic_answers, dynamic_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# These age, have fixed periods or are too large, and so are sampled.
SAMPLED = ("weibull", "periodic", "ftpp_large", "ftpp_complex", "cabinets")
ROWS = [row for row in dynamic_rows() if not any(word in row["file"] for word in SAMPLED)]


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=[pytest.mark.slow] * ("ftpp" in row["file"])) for row in ROWS],
    ids=lambda row: row["file"],
)
def test_exact_answers(key, row):
    for answer in dynamic_answers(row):
        model = rj.read(DYNAMIC_TREES / row["file"], time=answer.time)
        result = rj.estimate(key, model, measure=answer.measure)
        assert result.method == "exact"
        assert result.status == (rj.Status.INFINITE if answer.low == np.inf else rj.Status.OK)
        assert result.value == pytest.approx(answer.low, rel=1e-6, abs=4 * answer.std_error)


@pytest.mark.parametrize(
    "row", [row for row in dynamic_rows() if row["order_dependent"]], ids=lambda row: row["file"]
)
def test_an_order_that_matters_is_warned_of(row):
    with pytest.warns(UserWarning, match="their order may change the answer"):
        rj.read(DYNAMIC_TREES / row["file"])
