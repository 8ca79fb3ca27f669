import rarejax as rj
from rarejax.plot.bars import draw_elasticities


def names_on(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_components_are_ranked(key, model):
    assert names_on(rj.plot.importance(rj.importance(key, model))) == ["c", "b", "a"]


def test_parameters_are_ranked(key, model):
    assert names_on(rj.plot.elasticity(rj.sensitivity(key, model), most=2)) == ["time", "c.rate"]


def test_a_derivative_that_is_only_noise_gets_no_bar():
    rows = [
        ("sampled badly", 1.0, 9.0, 8.0, 9.0),
        ("sampled well", 1.0, 2.0, 0.1, 2.0),
        ("exact", 1.0, 1e-6, 0.0, 1e-6),
        ("rounding", 1.0, 1e-17, 0.0, 1e-17),
    ]
    ax = draw_elasticities(rows)
    assert names_on(ax) == ["sampled well", "exact"]
    assert ax.get_title("right") == "2 within noise, not drawn"
