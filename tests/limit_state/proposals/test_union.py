import math

import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state.auto.mode_search import measure_union
from rarejax.limit_state.proposals.union import cover_parts
from tests.checks import assert_agrees
from tests.limit_state.models import normal_tail, on_host, standard_model

INDICES = np.linspace(4.0, 5.0, 40)
ANY_OF_THE_PLANES = 1 - np.prod(1 - normal_tail(INDICES))


def planes(x):
    return jnp.min(INDICES - x)


def union_for(g, d):
    return cover_parts(HostKey(0), on_host(g, d), math.inf)


def test_flat_parts_get_their_half_spaces_in_proportion_to_their_probabilities(as_on_host):
    union = union_for(planes, 40)
    assert union.is_flat
    assert union.is_complete
    assert union.proposal.is_half_space.all()
    np.testing.assert_allclose(union.proposal.mean, np.diag(INDICES), atol=1e-9)
    np.testing.assert_allclose(
        union.proposal.weight, normal_tail(INDICES) / normal_tail(INDICES).sum()
    )
    assert measure_union(HostKey(1), on_host(planes, 40), union).variance < 0.5


def test_a_parallel_part_is_located_at_its_corner(as_on_host):
    sizes = np.array([[1.0, 1e3], [1e-2, 1.0]])
    union = union_for(lambda x: (sizes * (3 - x.reshape(2, 2))).max(1).min(), 4)
    corners = union.points.beta[:, None] * union.points.alpha
    np.testing.assert_allclose(corners, [[3, 3, 0, 0], [0, 0, 3, 3]], atol=0.05)


def test_a_part_that_bends_inwards_gets_a_gaussian_short_of_its_plane(as_on_host):
    union = union_for(lambda x: jnp.min(6 - x[:2] - 0.04 * jnp.sum(x[2:] ** 2)), 40)
    assert not union.proposal.is_half_space.any()
    # The sum of squares is about 38.
    np.testing.assert_allclose(union.proposal.mean.max(1), 6 - 0.04 * 38, atol=0.5)


def test_a_part_without_a_gradient_leaves_the_union_incomplete(as_on_host):
    union = union_for(lambda x: jnp.minimum(4 - x[0], jnp.ceil(4 - x[1])), 2)
    assert not union.is_complete


def test_a_parallel_system_has_no_union(as_on_host):
    assert union_for(lambda x: jnp.max(2 - x), 3) is None


@pytest.mark.slow
def test_half_spaces_are_unbiased_when_compiled_though_the_parts_have_moved(key, as_on_host):
    proposal = union_for(planes, 40).proposal
    nearer = standard_model(lambda x: planes(x) - 0.5, 40)
    result = rj.limit_state.importance_sampling(key, nearer, 100_000, proposal=proposal)
    assert_agrees(result, 1 - np.prod(1 - normal_tail(INDICES - 0.5)))
    assert result.rel_error < 0.02


def test_importance_sampling_takes_more_modes_than_its_searches_can_hold(key):
    result = rj.estimate(key, standard_model(planes, 40), method="importance_sampling", rtol=0.02)
    assert_agrees(result, ANY_OF_THE_PLANES)


def test_a_mode_that_a_part_hides_is_not_lost(key):
    def g(x):
        return jnp.minimum(jnp.where(x[2] > 4.5, -1.0, 4.5 - x[0]), 4.5 - x[1])

    result = rj.estimate(key, standard_model(g, 3), rtol=0.02)
    assert_agrees(result, 1 - (1 - normal_tail(4.5)) ** 3)


def test_a_union_is_stored_and_resumed(key, tmp_path):
    model = standard_model(planes, 40)
    first = rj.estimate(key, model, rtol=0.02, checkpoint=tmp_path / "run")
    assert "40 flat parts" in first.reason
    assert rj.estimate(key, model, rtol=0.02, checkpoint=tmp_path / "run").value == first.value
    rj.save(first, tmp_path / "result")
    assert rj.load(tmp_path / "result").details.proposal.is_half_space[:40].all()


@pytest.mark.slow
def test_a_union_has_sensitivities_and_sweeps(key):
    def shifted(x, shift):
        return planes(x) + shift

    def model(shift):
        return rj.LimitState(shifted, [rj.dist.Normal(0.0, 1.0)] * 40, args=shift)

    def exact(shift):
        return 1 - np.prod(1 - normal_tail(INDICES + shift))

    slope = (exact(1e-4) - exact(-1e-4)) / 2e-4
    assert rj.sensitivity(key, model(0.0), rtol=0.03).gradient.args == pytest.approx(slope, rel=0.1)
    curve = rj.estimate(key, rj.sweep(model, {"shift": [0.0, 2.0]}), rtol=0.02)
    assert_agrees(curve, np.array([exact(0.0), exact(2.0)]))
