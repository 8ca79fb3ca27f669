import numpy as np
import pytest

from rarejax.simulation.scores import score_rows, stack_scores, unstack_gradients

PARAMETERS = {"a": (np.zeros(2), np.zeros(())), "absent": None, "b": np.zeros(())}


def rows(*values):
    return np.array(values, float)[:, None]


def test_scores_find_their_rows_by_name():
    scores = {"b": [rows(4)], "absent": [rows(9)], "a": [rows(1, 2), rows(3)]}
    assert stack_scores(PARAMETERS, scores)[:, 0].tolist() == [1, 2, 3, 4]
    assert score_rows(PARAMETERS) == {"a": slice(0, 3), "b": slice(3, 4)}


@pytest.mark.parametrize("of_b", [{}, {"b": [rows(4, 5)]}], ids=["missing", "too many"])
def test_a_field_with_the_wrong_number_of_scores_is_refused(of_b):
    with pytest.raises(ValueError, match="'b' has 1 numbers"):
        stack_scores(PARAMETERS, {"a": [rows(1, 2, 3)], **of_b})


def test_gradients_return_to_their_leaves():
    gradients = unstack_gradients(PARAMETERS, np.array([[1.0, 2, 3, 4]]), unused=["b"])
    assert gradients["a"][0].tolist() == [[1, 2]]
    assert gradients["a"][1].tolist() == [3]
    assert gradients["b"].tolist() == [0]
