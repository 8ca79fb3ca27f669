import pytest

import rarejax as rj


def test_the_last_level_of_splitting_is_near_the_answer(splitting_run):
    result, _ = splitting_run
    reached = rj.plot.splitting_levels(result).lines[0].get_ydata()
    assert reached[-1] == pytest.approx(1.1e-5, rel=0.5)


def test_a_result_without_levels_is_refused(key, model):
    exact = rj.estimate(key, model)
    with pytest.raises(rj.ModelError, match="no levels"):
        rj.plot.splitting_levels(exact)
    with pytest.raises(rj.ModelError, match="not one of 'exact'"):
        rj.plot.mlmc_levels(exact)
