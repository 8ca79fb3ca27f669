"""Every public name has a docstring that teaches, and its example runs."""

import contextlib
import doctest
import inspect
import io
import re

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from jax.experimental.compilation_cache import compilation_cache

from rarejax.driver.families import all_families
from tests.docs.samples import among_examples
from tests.interface.surface import public_objects

PUBLIC = public_objects()
ESTIMATORS = {method.estimator for family in all_families() for method in family.methods}
each_name = pytest.mark.parametrize("name", PUBLIC)


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)*)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(text):
    """The names that the sections on arguments and attributes explain."""
    entries = section(text, "Args") + section(text, "Attributes")
    return set(re.findall(r"^ {4}\*{0,2}(\w+):", entries, re.MULTILINE))


def parameters(function):
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def public_methods(kind):
    for name, member in inspect.getmembers(kind, inspect.isroutine):
        is_ours = (getattr(member, "__module__", None) or "").startswith("rarejax")
        if is_ours and not name.startswith("_"):
            yield member


@each_name
def test_docstring_is_whole(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert ">>>" in section(text, "Examples")
    if inspect.isclass(thing):
        if not issubclass(thing, (Exception, int)) and not inspect.isabstract(thing):
            assert parameters(thing.__init__) <= described(text)
        assert [m.__name__ for m in public_methods(thing) if not inspect.getdoc(m)] == []
        return
    assert parameters(thing) <= described(text)
    if inspect.signature(thing).return_annotation is not None:
        assert section(text, "Returns")
    if thing in ESTIMATORS:
        assert re.search(r"\b(19|20)\d\d\b", section(text, "References"))
        assert inspect.getmodule(thing).__name__.endswith(f"._{thing.__name__}")


@pytest.fixture
def jax_settings():
    """An example may turn on JAX's persistent cache, in a folder that does not outlive it."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.mark.slow
@pytest.mark.usefixtures("jax_settings")
@each_name
def test_examples_print_what_they_show(name):
    matplotlib.use("agg")
    thing = PUBLIC[name]
    documented = [thing, *(public_methods(thing) if inspect.isclass(thing) else ())]
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with among_examples(), contextlib.redirect_stdout(io.StringIO()) as report:
        for each in documented:
            # The namespace is empty, so that an example can be pasted as it stands.
            text = inspect.getdoc(each) or ""
            runner.run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    plt.close("all")
    assert runner.tries and not runner.failures, report.getvalue()
