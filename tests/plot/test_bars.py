import rarejax as rj


def names_on(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_components_are_ranked(key, model):
    assert names_on(rj.plot.importance(rj.importance(key, model))) == ["c", "b", "a"]


def test_parameters_are_ranked(key, model):
    assert names_on(rj.plot.elasticity(rj.sensitivity(key, model), most=2)) == ["time", "c.rate"]
