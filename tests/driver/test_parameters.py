"""A model's numbers by the user's names."""

import rarejax as rj
from rarejax.dist import Exponential, Normal, Shifted, Truncated, Uniform
from rarejax.driver.parameters import Parameters


def test_components_go_by_their_own_names_unless_two_would_clash():
    components = {"pump": Shifted(Exponential(2.0), 0.5), "time": 0.25, "a:b": 0.125}
    parameters = Parameters(rj.System(rj.series(*components), components, time=7.0))
    named = dict(zip(parameters.labels, parameters.values, strict=True))
    assert named == {
        "pump.rate": 2,
        "pump.by": 0.5,
        "components.time": 0.25,
        "time": 7,
        "a:b": 0.125,
    }


def test_inputs_in_a_list_go_by_their_places():
    inputs = [Normal(1.0, 2.0), Truncated(Uniform(0.0, 9.0), 3.0, 4.0)]
    parameters = Parameters(rj.LimitState(lambda x: x[0], inputs))
    assert parameters.values[parameters.find("inputs[0].std")] == 2
    assert parameters.values[parameters.find("inputs[1].low")] == 3
    assert parameters.values[parameters.find("inputs[1].law.high")] == 9
