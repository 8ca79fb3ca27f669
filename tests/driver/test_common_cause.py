import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential, LogNormal, Weibull

PUMPS = rj.System(rj.at_least(2, "a", "b", "c"), 1e-3)

FILE = """<opsa-mef><define-fault-tree name="t">
<define-gate name="top"><atleast min="2">
<basic-event name="a"/><basic-event name="b"/><basic-event name="c"/></atleast></define-gate>
<define-CCF-group name="g" model="{model}">
<members><basic-event name="a"/><basic-event name="b"/><basic-event name="c"/></members>
<distribution><float value="1e-3"/></distribution><factors>{factors}</factors>
</define-CCF-group></define-fault-tree></opsa-mef>"""


@pytest.mark.parametrize(
    ("option", "model", "factors"),
    [
        ("beta", "beta-factor", [0.1]),
        ("greek", "MGL", [0.1, 0.3]),
        ("alpha", "alpha-factor", [0.9, 0.07, 0.03]),
    ],
)
def test_it_is_the_group_of_a_file(option, model, factors, key, tmp_path):
    written = "".join(f'<factor><float value="{factor}"/></factor>' for factor in factors)
    (tmp_path / "tree.xml").write_text(FILE.format(model=model, factors=written))
    from_python = rj.common_cause(PUMPS, ["a", "b", "c"], **{option: factors})
    expected = rj.estimate(key, rj.read(tmp_path / "tree.xml")).value
    assert rj.estimate(key, from_python).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("life", [Exponential(0.5), Weibull(2.5, 3.0)])
def test_a_member_keeps_its_life(life, key):
    model = rj.common_cause(
        rj.System(rj.any_of("a", rj.all_of("a", "b")), life, time=2.0), ["a", "b"], beta=0.3
    )
    assert rj.estimate(key, model).value == pytest.approx(float(life.cdf(2.0)))


def test_a_repairable_group(key):
    pair = rj.Repairable(rj.parallel("a", "b"), Exponential(1e-3), Exponential(1.0))
    model = rj.common_cause(pair, ["a", "b"], beta=0.1)
    own, common = 9e-4 / 1.0009, 1e-4 / 1.0001
    assert rj.estimate(key, model).value == pytest.approx(common + (1 - common) * own**2)


@pytest.mark.slow
def test_the_factor_can_be_differentiated():
    def value(beta):
        return rj.system.exact(
            rj.common_cause(rj.System(rj.parallel("a", "b"), 0.01), ["a", "b"], beta=beta)
        ).value

    assert jax.grad(value)(0.1) == pytest.approx(0.01 * (1 - 0.009**2) - 0.999 * 2 * 0.009 * 0.01)


@pytest.mark.parametrize(
    ("model", "members", "options", "message"),
    [
        (PUMPS, ["a", "b"], {}, "exactly one"),
        (PUMPS, ["a", "a"], {"beta": 0.1}, "two or more different"),
        (PUMPS, ["a", "d"], {"beta": 0.1}, "'d'"),
        (PUMPS, ["a", "b"], {"beta": 1.1}, "between 0 and 1"),
        (PUMPS, ["a", "b"], {"greek": [0.1, 0.2]}, "one number"),
        (
            rj.System(PUMPS.structure, np.array([0.1, 0.2, 0.1])),
            ["a", "b"],
            {"beta": 0.1},
            "'b' differs",
        ),
        (rj.System(PUMPS.structure, LogNormal()), ["a", "b"], {"beta": 0.1}, "LogNormal"),
    ],
)
def test_mistakes_are_named(model, members, options, message):
    with pytest.raises(rj.ModelError, match=message):
        rj.common_cause(model, members, **options)
