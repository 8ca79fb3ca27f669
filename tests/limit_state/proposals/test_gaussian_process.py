import numpy as np

from rarejax.core.staged import run_staged
from rarejax.limit_state.proposals.gaussian_process import GaussianProcess, condition, train

U = np.random.default_rng(0).uniform(-3, 3, (2, 30))
G = np.sin(U[0])


def padded_process():
    return condition(np.pad(U, ((0, 0), (0, 5))), np.pad(G, (0, 5)), np.int32(30), np.zeros(2))


def test_the_process_passes_through_its_data_and_is_unsure_far_away():
    mean, std = run_staged(
        GaussianProcess.predict, padded_process(), np.hstack([U, [[9.0], [9.0]]])
    )
    np.testing.assert_allclose(mean[:-1], G, atol=1e-6)
    assert std[:-1].max() < 1e-3 < 0.1 < std[-1]


def test_training_gives_an_unused_input_the_longer_length():
    used, unused = run_staged(train, padded_process()).log_lengths
    assert unused > used + 1
