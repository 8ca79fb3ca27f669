import numpy as np
import pytest

from rarejax.limit_state.roots import find_crossings, resolution

ROOTS = np.array([0.01, 0.7, 1.99])


@pytest.mark.parametrize(
    ("shape", "most_calls"),
    [(np.expm1, 12), (np.sign, 30), (lambda gap: np.where(gap < 0, np.nan, gap), 30)],
    ids=["smooth", "jump", "nan"],
)
def test_crossings_are_bracketed_to_the_resolution(shape, most_calls, as_on_host):
    def along(t, mask=None):
        return shape(ROOTS - t)

    a = np.zeros(3)
    b = np.full(3, 2.0)
    root, safe_end, calls = find_crossings(along, a, along(a), b, along(b), np.ones(3, bool))
    np.testing.assert_allclose(root, ROOTS, atol=resolution(), rtol=0)
    assert np.all(along(safe_end) > 0)
    assert calls <= 3 * most_calls
