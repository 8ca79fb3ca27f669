import pytest

import rarejax as rj
from rarejax.dist import Lomax
from rarejax.lifetime import crude, exact

# Its path sets are {a} and {b, c}, so its tail index is that of a, or the sum of the other two.
STRUCTURE = rj.Structure.from_cut_sets([["a", "b"], ["a", "c"]])


@pytest.mark.parametrize(
    ("index", "solved", "sampled"),
    [(1.0, "infinite", "infinite"), (1.5, "ok", "infinite"), (2.5, "ok", "ok")],
)
def test_infinite_means_and_variances_are_a_status(key, index, solved, sampled):
    model = rj.System(STRUCTURE, Lomax([index, 1.8, 1.8]))
    assert str(exact(model).status) == solved
    assert str(crude(key, model, 10_000).status) == sampled
