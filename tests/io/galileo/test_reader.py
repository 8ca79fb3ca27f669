import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.cli import main
from rarejax.io import limits
from tests.problems import dynamic_specs

KEY = np.zeros(2, np.uint32)
PAIR = "toplevel T;\nT wsp A B;\nA lambda=1e-3;\nB lambda=2e-3 dorm=0.5;\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("galileo")

    def read(content, name="tree.dft", encoding="utf-8", **options):
        (folder / name).write_bytes(content.encode(encoding))
        return rj.read(folder / name, **{"time": 1.0, **options})

    return read


def value(model, **options):
    return rj.estimate(KEY, model, **options).value


@given(
    seed=st.integers(0, 10**6),
    quote=st.sampled_from(["{}", '"{}"', "“{}”"]),
    space=st.sampled_from([" ", "\t", "\n  ", " /* ; */ ", "\u00a0"]),
    equals=st.sampled_from(["=", " = "]),
    ending=st.sampled_from([";\n", ";\r\n", " ;\r", ";", "; // a note; with a semicolon\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
)
def test_a_tree_reads_the_same_however_it_is_written(
    read, seed, quote, space, equals, ending, encoding
):
    generator = dynamic_specs.with_repair if seed % 2 else dynamic_specs.without_repair
    spec = generator(np.random.default_rng(seed), 4, (-1, 0))
    names = {*spec.events, *spec.gates}

    def spelled(word):
        return quote.format(word) if word in names else word.replace("=", equals)

    text = "".join(space.join(map(spelled, words)) + ending for words in spec.statements())
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert value(read(text, encoding=encoding)) == pytest.approx(value(spec.tree(1.0)), 1e-9)


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.lists(st.tuples(st.floats(0, 0.999), st.text(';="/*~(-0e 1g', max_size=3))),
)
def test_a_damaged_file_is_read_or_refused_with_its_name(read, seed, edits):
    spec = dynamic_specs.without_repair(np.random.default_rng(seed), 4, (-1, 0))
    text = "".join(" ".join(words) + ";\n" for words in spec.statements())
    for where, inserted in edits[:3]:
        place = int(where * len(text))
        text = text[:place] + inserted + text[place + 1 :]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            assert isinstance(read(text), rj.DynamicTree)
        except rj.ModelError as error:
            assert "tree.dft" in str(error)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("A lambda", "A laambda", r":3: Unknown key 'laambda'. Did you mean 'lambda'"),
        ("1e-3", "0,001", ":3: A comma"),
        ("1e-3", "-1", ":3: For 'A': lambda must not be negative"),
        ("1e-3", "1e-999", ":3: .*too small"),
        ("1e-3", "1e-3 cov=0.9", ":3: .*cov=0.9 has no agreed meaning"),
        ("1e-3", "1e-3 rate=2 shape=2", ":3: .*two lives"),
        ("lambda=1e-3", 'aph="file"', ":3: 'aph' is a phase-type law"),
        ("lambda=1e-3", "fail~weibull(1, 2)", ":3: The law 'weibull' is not read"),
        ("A B;", "A B", "missing at the end of line 2"),
        ("0.5;", "0.", ":4: .*cut short"),
        ("A B;", "A C;", ":2: Unknown event or gate 'C'"),
        ("A B;", "A T;", ":2: The gates form a cycle"),
        ("wsp", "2of3", ":2: 'T' is 2of3, but it has 2 inputs"),
        ("wsp", "pand-excl", ":2: The type 'pand-excl' has no agreed meaning"),
        ("wsp", "seq", ":2: 'T' has no output"),
        ("wsp", "wps", ":2: Unknown type of gate"),
        ("B lambda", "A lambda", ":4: 'A' is defined twice, first on line 3"),
        ("toplevel T;", "", "No statement names the top"),
        ("T wsp", "/* T wsp", ":2: A comment is never closed"),
        ("1e-3;", "1e-3 repair=1;\nF fdep A B;", ":3: Repair has no agreed meaning"),
        ("1e-3;", "x;\nparam x;", ":4: The param 'x' needs a value"),
    ],
)
def test_a_fault_is_refused_with_its_line(read, old, new, cause):
    with pytest.raises(rj.ModelError, match=cause):
        read(PAIR.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "remark"),
    [
        (" dorm=0.5", "", ":4: No dormancy is given for 'B'"),
        ("wsp", "csp", ":2: 'T' is a csp, but its spare 'B' has dorm=0.5"),
        ("A B;", "A B S;\nS seq A B;", ":2: 'S' has no output, so it is dropped"),
        ("1e-3;", "1e-3;\nC lambda=1;", ":4: No gate or rule uses 'C'"),
        ("1e-3;", "1e-3 interval=1;", ":3: No inspection lists 'A'"),
        ("1e-3;", "1e-3 res=0.5;", ":3: .*Storm ignores res"),
    ],
)
def test_a_doubtful_reading_is_warned_of_with_its_line(read, old, new, remark):
    with pytest.warns(UserWarning, match=remark):
        read(PAIR.replace(old, new))


def test_the_format_is_told_from_the_content(read):
    assert value(read(PAIR, name="tree.txt")) == value(read(PAIR))


def test_a_windows_code_page_keeps_its_names(read):
    assert read(PAIR.replace("A", "Pümpe"), encoding="cp1252").names == ("Pümpe", "B")


def test_parameters_and_components_replace_numbers(read):
    expected = value(read(PAIR.replace("1e-3", "5e-3")))
    assert value(read("param x;" + PAIR.replace("1e-3", "x"), parameters={"x": 5e-3})) == expected
    assert value(read(PAIR, components={"A": rj.dist.Exponential(5e-3)})) == expected


def test_the_keys_of_laws_mean_what_they_do_in_storm(read):
    model = read("toplevel T; T and A B; A rate=50 shape=2; B mean=1 stddev=0.5;")
    assert model.components["A"].life.scale == 50
    assert model.components["B"].life.mu == 1


def test_prob_beside_a_life_is_the_chance_that_its_end_counts(read):
    with pytest.warns(UserWarning, match="both a life and prob"):
        model = read("toplevel A; A lambda=2 prob=0.25;")
    assert value(model) == pytest.approx(-0.25 * np.expm1(-2))


def test_the_dialect_of_fig(read):
    of_fig = read(
        "toplevel T; T wsp A B; R rbox prio A B;"
        "A fail~exponential(0.1) repair~exponential(2);"
        "B fail~exponential(0.2) dorm~exponential(0.1) repair~uniform(1, 3);"
    )
    assert of_fig.components["B"].dormancy == 0.5 and of_fig.components["B"].repair.mean == 2
    assert of_fig.logic.crews[0].by_priority


def test_only_the_dormancy_of_a_spare_is_a_parameter(read):
    assert len(jax.tree.leaves(read(PAIR.replace("1e-3", "1e-3 dorm=0.3")).components)) == 3


def test_an_option_of_another_format_is_refused(read):
    with pytest.raises(rj.ModelError, match="crews= has no meaning"):
        read(PAIR, crews=1)


def test_the_size_is_limited(read):
    events = "".join(f"E{i} lambda=1;" for i in range(limits.DYNAMIC_ELEMENTS))
    with pytest.raises(rj.ModelError, match="limit of 10,000 events and gates"):
        read(PAIR + events)


def test_the_commands_take_a_tree(tmp_path, capsys):
    path = tmp_path / "tree.dft"
    path.write_text("param x;" + PAIR.replace("A", '"<b>A"').replace("1e-3", "x"))
    given = [str(path), "--time", "1", "--parameter", "x=1e-3"]
    assert main(["estimate", *given]) == 0
    assert "unreliability   1.49" in capsys.readouterr().out
    assert main(["cutsets", *given]) != 0
    assert "no minimal cut sets" in capsys.readouterr().err
    assert main(["report", *given, "-o", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Birnbaum" in page and "Over time" in page and "Structure" in page
    assert "Not available" not in page and "<b>A" not in page
