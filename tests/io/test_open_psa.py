import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st

import rarejax as rj
from tests.checks import assert_agrees

TIME = "<system-mission-time/>"


def floats(*values):
    return "".join(f'<float value="{value}"/>' for value in values)


def events(*names):
    return "".join(f'<event name="{name}"/>' for name in names)


def define(kind, name, body, more=""):
    return f'<define-{kind} name="{name}" {more}>{body}</define-{kind}>\n'


def document(*parts):
    return (
        '<?xml version="1.0"?>\n<opsa-mef><define-fault-tree name="T">\n'
        + "".join(parts)
        + "</define-fault-tree></opsa-mef>"
    )


ABC = "".join(
    define("basic-event", name, floats(p)) for name, p in zip("ABC", (0.1, 0.2, 0.3), strict=True)
)
TOP = define("gate", "top", events("A"))


@pytest.fixture
def read(tmp_path):
    def read(*parts, **options):
        (tmp_path / "model.xml").write_text(document(*parts), encoding="utf-8")
        return rj.read(tmp_path / "model.xml", **options)

    return read


def value(model):
    return rj.estimate(jax.random.key(0), model).value


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (f"<nand>{events('A', 'B')}</nand>", 0.98),
        (f"<nor>{events('A', 'B')}</nor>", 0.72),
        (f"<xor>{events('A', 'B')}</xor>", 0.26),
        (f"<iff>{events('A', 'B')}</iff>", 0.74),
        (f"<imply>{events('A', 'B')}</imply>", 0.92),
        (f'<atleast min="2">{events("A", "B", "C")}</atleast>', 0.098),
        (f'<cardinality min="1" max="2">{events("A", "B", "C")}</cardinality>', 0.49),
        (f"<and>{events('A')}<not><or>{events('B', 'C')}</or></not></and>", 0.056),
        (f"<and>{events('A', 'Unset')}</and>", 0.0),
        (f"<and>{events('A', 'On')}</and>", 0.1),
    ],
)
def test_gates(read, formula, expected):
    houses = define("house-event", "Unset", "") + define(
        "house-event", "On", '<constant value="true"/>'
    )
    assert value(read(define("gate", "top", formula), ABC, houses)) == pytest.approx(expected)


def with_repair(rate, repair, period, first, time):
    """Working, failed and in repair, by matrix exponentials."""
    generator = np.array([[-rate, rate, 0], [0, 0, 0], [repair, 0, -repair]])
    state, now = np.array([1.0, 0, 0]), 0.0
    for test in np.arange(first, time, period):
        state = state @ scipy.linalg.expm(generator * (test - now))
        state, now = np.array([state[0], 0, state[1] + state[2]]), test
    return (state @ scipy.linalg.expm(generator * (time - now)))[1:].sum()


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
            f"<histogram>{floats(0)}<bin>{floats(0.1, 1)}</bin><bin>{floats(0.3, 3)}</bin></histogram>",
            0.1625,
        ),
    ],
)
def test_expressions(read, expression, expected):
    model = read(TOP, define("basic-event", "A", expression), time=1000)
    assert value(model) == pytest.approx(expected, rel=1e-10, abs=0)


def test_time_and_shared_parameters_are_differentiable(read):
    event = f'<exponential><mul><int value="2"/><parameter name="rate"/></mul>{TIME}</exponential>'
    parts = [define("basic-event", name, event) for name in "AB"] + [
        define("parameter", "rate", floats(1e-5))
    ]
    model = read(define("gate", "top", f"<or>{events('A', 'B')}</or>"), *parts)
    slope, survival = jax.grad(lambda m: rj.system.exact(m).value)(model), math.exp(-4e-5 * 8760)
    np.testing.assert_allclose(
        [slope.parameters["rate"], slope.time], [4 * 8760 * survival, 4e-5 * survival]
    )


def group(model, *factors):
    members = "".join(f'<basic-event name="{name}"/>' for name in "ABC")
    body = "".join(f"<factor>{floats(factor)}</factor>" for factor in factors)
    body = f"<members>{members}</members><distribution>{floats(1e-3)}</distribution><factors>{body}</factors>"
    return define("gate", "top", f"<and>{events(*'ABC')}</and>") + define(
        "CCF-group", "G", body, f'model="{model}"'
    )


def test_common_cause_groups(read):
    def levels(model):
        p = dict(zip(model.structure.names, np.asarray(model.probabilities()), strict=True))
        return [p["[A]"], p.get("[A B]", 0), p["[A B C]"]]

    alpha = read(group("alpha-factor", 0.95, 0.04, 0.01))
    np.testing.assert_allclose(
        [*levels(alpha), value(alpha)],
        [8.962264e-4, 3.773585e-5, 2.830189e-5, 2.840833e-5],
        rtol=1e-6,
    )
    np.testing.assert_allclose(levels(read(group("MGL", 0.1, 0.3))), [9e-4, 3.5e-5, 3e-5])
    beta = read(group("beta-factor", 0.1))
    np.testing.assert_allclose(levels(beta), [9e-4, 0, 1e-4])
    assert jax.grad(lambda m: rj.system.exact(m).value)(beta).parameters[
        "G.factor3"
    ] == pytest.approx(1e-3, rel=1e-4)


def test_private_names_are_looked_up_locally_first(read):
    inner = define("gate", "top", events("A")) + define("basic-event", "A", floats(0.5))
    model = read(
        define("gate", "top", f"<and>{events('A', 'part.top')}</and>"),
        define("component", "part", inner, 'role="private"'),
        ABC,
    )
    assert model.structure.names == ("A", "T.part.A") and value(model) == pytest.approx(0.05)


def test_several_files_includes_and_overrides(tmp_path, read):
    (tmp_path / "data.xml").write_text(f"<opsa-mef><model-data>{ABC}</model-data></opsa-mef>")
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    include = f'<xi:include {namespace} href="data.xml" xpointer="xpointer(/opsa-mef/*)"/>'
    assert value(read(TOP, include)) == 0.1
    assert value(read(TOP, components={"A": 0.4})) == 0.4
    assert value(rj.read(tmp_path / "model.xml", tmp_path / "data.xml")) == 0.1
    assert value(read(TOP, define("gate", "other", events("B")), ABC, top="other")) == 0.2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = document(
        define("gate", "top", events("Kühler€")), define("basic-event", "Kühler€", floats(0.1))
    )
    (tmp_path / "m.xml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert rj.read(tmp_path / "m.xml").structure.names == ("Kühler€",)


def test_a_long_chain_of_gates(read):
    chain = [define("gate", f"g{i}", f"<or>{events(f'g{i + 1}', 'B')}</or>") for i in range(3000)]
    assert value(read(*chain, define("gate", "g3000", events("A")), ABC)) == pytest.approx(0.28)


def test_deviates_are_drawn_once_for_all_their_uses(read, key):
    rate = define(
        "parameter", "p", f"<lognormal-deviate>{floats(1e-3, 3, 0.95)}</lognormal-deviate>"
    )
    shared = [define("basic-event", name, '<parameter name="p"/>') for name in "AB"]
    own = define("basic-event", "C", f"<uniform-deviate>{floats(0.2, 0.4)}</uniform-deviate>")
    model = read(define("gate", "top", f"<and>{events(*'ABC')}</and>"), rate, *shared, own)
    result, sigma = rj.uncertainty(key, model, n=20_000), math.log(3) / st.norm.ppf(0.95)
    assert value(model) == pytest.approx(3e-7)
    assert_agrees(result.estimate, 3e-7 * math.exp(sigma**2))
    assert st.kstest(result.models.components["C"], st.uniform(0.2, 0.2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([TOP, "<oops>\n"], r"model.xml:5: Malformed XML"),
        (
            [define("gate", "top", events("Pmup")), define("basic-event", "Pump", floats(0.1))],
            r":3: .*undefined.*'Pump'",
        ),
        ([TOP, ABC, define("gate", "B", events("A"))], r":7: 'B' is defined twice.*:5"),
        (
            [TOP, ABC, define("gate", "x", events("y")), define("gate", "y", events("x"))],
            r":8: .*cycle: x -> y -> x",
        ),
        ([TOP, ABC, define("parameter", "p", '<parameter name="p"/>')], r":7: .*cycle"),
        ([TOP, define("basic-event", "A", floats(1.5))], r":4: The probability of 'A' is 1.5"),
        ([TOP, define("basic-event", "A", floats("0,5"))], r":4: '0,5' is not a number"),
        ([TOP, define("basic-event", "A", "0.5")], r":4: .*cannot hold the text"),
        ([TOP, define("basic-event", "A", "")], r":4: .*has no probability"),
        ([TOP, define("basic-event", "A", floats(0.1, 0.2))], r":4: .*exactly one"),
        (
            [TOP, define("basic-event", "A", f"<exponential>{floats(-1)}{TIME}</exponential>")],
            r":4: .*negative",
        ),
        (
            [TOP, define("basic-event", "A", '<extern-function name="f"/>')],
            r":4: <extern-function> is not supported",
        ),
        (
            [TOP, define("gate", "other", events("B")), ABC],
            r":4: .*several top gates: 'top', 'other'",
        ),
        (
            [TOP, ABC, define("substitution", "s", "")],
            r":7: <define-substitution> is not supported",
        ),
        (
            [define("gate", "top", f"<pand>{events('A', 'B')}</pand>"), ABC],
            r":3: <pand> is not supported",
        ),
        ([define("gate", "top", '<gate name="A"/>'), ABC], r":3: 'A' is used as a gate"),
        (
            [define("gate", "top", f'<atleast min="3">{events("A", "B")}</atleast>'), ABC],
            r":3: min='3'",
        ),
        ([define("gate", "top", "<or>" * 300 + "</or>" * 300)], r":3: .*limit of 200"),
        (
            ['<include xmlns="http://www.w3.org/2001/XInclude" href="../other.xml"/>'],
            r":3: Only files in the model's folder",
        ),
        (
            ['<include xmlns="http://www.w3.org/2001/XInclude" href="model.xml"/>'],
            r":3: .*includes itself",
        ),
    ],
)
def test_errors_give_the_file_line_and_cause(read, parts, message):
    with pytest.raises(rj.ModelError, match=message):
        read(*parts)


def test_entities_are_refused(tmp_path):
    (tmp_path / "m.xml").write_text('<!DOCTYPE opsa-mef [<!ENTITY p "0.1">]>\n<opsa-mef/>')
    with pytest.raises(rj.ModelError, match="m.xml:1: The entity 'p'"):
        rj.read(tmp_path / "m.xml")


def test_units_that_are_not_converted_are_pointed_out(read):
    event = define("basic-event", "A", f'<exponential><parameter name="r"/>{TIME}</exponential>')
    with pytest.warns(UserWarning, match="years-1"):
        read(TOP, event, define("parameter", "r", floats(1e-3), 'unit="years-1"'))
