import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import rarejax as rj
from tests.checks import assert_agrees
from tests.io.open_psa.documents import TIME, TOP, define, events, floats, value


def with_repair(rate, repair_rate, interval, first_test, time):
    """The probability of being down, from the chain of working, failed and in repair."""
    generator = np.array([[-rate, rate, 0], [0, 0, 0], [repair_rate, 0, -repair_rate]])
    state = np.array([1.0, 0, 0])
    now = 0.0
    for test in np.arange(first_test, time, interval):
        working, failed, in_repair = state @ scipy.linalg.expm(generator * (test - now))
        state = np.array([working, 0, failed + in_repair])
        now = test
    _, failed, in_repair = state @ scipy.linalg.expm(generator * (time - now))
    return failed + in_repair


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (f"<exponential>{floats(1e-20)}{TIME}</exponential>", 1e-17),
        (
            f"<GLM>{floats(0.1, 1e-3, 2e-3)}{TIME}</GLM>",
            0.1 * math.exp(-3) + (1 - math.exp(-3)) / 3,
        ),
        (f"<Weibull>{floats(2000, 2, 500)}{TIME}</Weibull>", -math.expm1(-1 / 16)),
        (f"<Weibull>{floats(2000, 2, 1500)}{TIME}</Weibull>", 0.0),
        (f"<periodic-test>{floats(1e-4, 300, 100)}{TIME}</periodic-test>", -math.expm1(-0.03)),
        (f"<periodic-test>{floats(1e-4, 300, 2000)}{TIME}</periodic-test>", -math.expm1(-0.1)),
        (
            f"<periodic-test>{floats(1e-3, 0.01, 120, 70)}{TIME}</periodic-test>",
            with_repair(1e-3, 0.01, 120, 70, 1000),
        ),
        (
            f"<periodic-test>{floats(0.01, 0.01, 120, 70)}{TIME}</periodic-test>",
            with_repair(0.01, 0.01, 120, 70, 1000),
        ),
        (f"<div><sub>{floats(9, 1, 2)}</sub><mean>{floats(10, 30)}</mean></div>", 0.3),
        (
            f"<switch><case><lt>{TIME}{floats(5)}</lt>{floats(0.1)}</case>{floats(0.2)}</switch>",
            0.2,
        ),
        (f"<lognormal-deviate>{floats(-5, 1)}</lognormal-deviate>", math.exp(-4.5)),
        (
            f"<histogram>{floats(0)}"
            f"<bin>{floats(0.1, 1)}</bin><bin>{floats(0.3, 3)}</bin></histogram>",
            0.1625,
        ),
    ],
)
def test_expressions(read, expression, expected):
    model = read(TOP, define("basic-event", "A", expression), time=1000)
    assert value(model) == pytest.approx(expected, rel=1e-10, abs=0)


def test_time_and_shared_parameters_are_differentiable(read):
    event = f'<exponential><mul><int value="2"/><parameter name="rate"/></mul>{TIME}</exponential>'
    model = read(
        define("gate", "top", f"<or>{events('A', 'B')}</or>"),
        define("basic-event", "A", event),
        define("basic-event", "B", event),
        define("parameter", "rate", floats(1e-5)),
    )
    gradient = jax.grad(lambda m: rj.system.exact(m).value)(model)
    survival = math.exp(-4e-5 * 8760)
    np.testing.assert_allclose(gradient.parameters["rate"], 4 * 8760 * survival)
    np.testing.assert_allclose(gradient.time, 4e-5 * survival)


def test_deviates_are_drawn_once_for_all_their_uses(read, key):
    rate = define(
        "parameter", "p", f"<lognormal-deviate>{floats(1e-3, 3, 0.95)}</lognormal-deviate>"
    )
    shared = [define("basic-event", name, '<parameter name="p"/>') for name in "AB"]
    own = define("basic-event", "C", f"<uniform-deviate>{floats(0.2, 0.4)}</uniform-deviate>")
    model = read(define("gate", "top", f"<and>{events(*'ABC')}</and>"), rate, *shared, own)
    result = rj.uncertainty(key, model, n=20_000)
    sigma = math.log(3) / scipy.stats.norm.ppf(0.95)
    assert value(model) == pytest.approx(3e-7)
    assert_agrees(result.estimate, 3e-7 * math.exp(sigma**2))
    uniform = scipy.stats.uniform(0.2, 0.2)
    assert scipy.stats.kstest(result.models.components["C"], uniform.cdf).pvalue > 1e-4


def test_units_that_are_not_converted_are_pointed_out(read):
    event = define("basic-event", "A", f'<exponential><parameter name="r"/>{TIME}</exponential>')
    with pytest.warns(UserWarning, match="years-1"):
        read(TOP, event, define("parameter", "r", floats(1e-3), 'unit="years-1"'))
