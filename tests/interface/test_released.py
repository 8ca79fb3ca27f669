"""A program written against any release still finds every name, argument and attribute."""

import json
from pathlib import Path

import pytest

from tests.interface.surface import surface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))

# A budget may grow, since that only turns an error into an answer.
BUDGETS = ("max_states",)


def broken_calls(released, now):
    """The ways in which a call that fitted the `released` parameters fails or changes `now`."""
    positions = {parameter[0]: index for index, parameter in enumerate(now)}
    for index, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [parameter[1] for parameter in now]:
                yield f"*{name} is gone"
        elif name not in positions:
            yield f"{name} is gone"
        else:
            _, kind_now, default_now = now[positions[name]]
            if kind != "KEYWORD_ONLY" and (kind_now != kind or positions[name] != index):
                yield f"{name} has moved"
            has_grown = name in BUDGETS and int(default_now) >= int(default)
            if default not in ("required", default_now) and not has_grown:
                yield f"the default of {name} was {default} and is {default_now}"
    known = {parameter[0] for parameter in released}
    for name, kind, default in now:
        if name not in known and default == "required" and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def breaks(released, now):
    for name, entry in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for change in broken_calls(entry.get("parameters", []), now[name].get("parameters", [])):
            yield f"{name}: {change}"
        for member, was in entry.get("members", {}).items():
            if member not in now[name]["members"]:
                yield f"{name}.{member} is gone"
            elif isinstance(was, list):
                for change in broken_calls(was, now[name]["members"][member] or []):
                    yield f"{name}.{member}: {change}"
            elif now[name]["members"][member] != was:
                yield f"{name}.{member} has changed"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_interface_is_kept(release):
    assert list(breaks(json.loads(release.read_text()), surface())) == []


@pytest.mark.parametrize(
    "now",
    [
        [["b", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "KEYWORD_ONLY", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "required"]],
    ],
    ids=["renamed", "keyword only", "other default", "new and required"],
)
def test_each_kind_of_break_is_noticed(now):
    assert list(broken_calls([["a", "POSITIONAL_OR_KEYWORD", "1"]], now))
