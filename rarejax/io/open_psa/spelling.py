"""One spelling for each element, and an account of every attribute.

XFTA and the format's older drafts spell some elements differently, and programs differ in letter
case. The rest of the reader sees only the specification's spellings.
"""

from collections.abc import Iterable

from rarejax.core.errors import listing
from rarejax.io import harmless
from rarejax.io.place import Place
from rarejax.io.tables.choices import Choices
from rarejax.io.xml import Element

ROOT = "opsa-mef"
MISSION_TIME = "system-mission-time"

# These use the fault trees. They change no gate, except along a path of an event tree.
EVENT_TREE_TAGS = (
    "define-event-tree",
    "define-initiating-event",
    "define-initiating-event-group",
    "define-consequence",
    "define-consequence-group",
    "define-rule",
)
SETTINGS = ("set-house-event", "set-gate", "set-basic-event", "set-parameter")
TESTS = ("test-initiating-event", "test-functional-event")
ALIGNMENT = "define-alignment"
SUBSTITUTION = "define-substitution"

# By their lower case. Any other tag is in lower case already.
_TAGS = {
    "open-psa": ROOT,
    "openpsa": ROOT,
    "mission-time": MISSION_TIME,
    "at-least": "atleast",
    "glm": "GLM",
    "weibull": "Weibull",
    "define-ccf-group": "define-CCF-group",
}
_NAMED = ("name", "role")
_ATTRIBUTES = {
    # XFTA marks a model that has only gates and events as pure.
    ROOT: ("name", "pure", "version", "author"),
    "define-parameter": (*_NAMED, "unit"),
    "define-CCF-group": (*_NAMED, "model"),
    "event": ("name", "type"),
    "parameter": ("name", "unit"),
    MISSION_TIME: ("unit",),
    "float": ("value", "unit"),
    "int": ("value", "unit"),
    "bool": ("value",),
    "constant": ("value",),
    "atleast": ("min",),
    "cardinality": ("min", "max"),
    "factor": ("level",),
    **dict.fromkeys(("gate", "basic-event", "house-event"), ("name",)),
    **dict.fromkeys(("event-tree", "sequence", "branch", "rule"), ("name",)),
    **dict.fromkeys(("initiating-event", "initiating-event-group"), ("name",)),
    **dict.fromkeys(("consequence", "consequence-group", "test-initiating-event"), ("name",)),
    **dict.fromkeys(SETTINGS, ("name", "direction")),
    "define-initiating-event": ("name", "event-tree"),
    "define-initiating-event-group": ("name", "event-tree"),
    "define-phase": ("name", "time-fraction"),
    SUBSTITUTION: ("name", "type"),  # The type is only a hint.
    "fork": ("functional-event",),
    "path": ("state",),
    "test-functional-event": ("name", "state"),
}
_OWN_PREFIX = "rarejax-"


def respell(roots: Iterable[Element], choices: Choices) -> None:
    """Give the elements their usual spellings in place, and name the attributes that are unread."""
    unread: dict[str, Place] = {}
    for root in roots:
        stack = [root]
        while stack:
            element = stack.pop()
            _respell(element)
            for name, place in _unread_attributes(element):
                unread.setdefault(name, place)
            if element.tag not in ("label", "attributes"):
                stack += reversed(element.children)

    names = [name for name in unread if not choices.ignores(name) and not harmless.is_heading(name)]
    if names:
        subject = "The attribute {} is" if len(names) == 1 else "The attributes {} are"
        unread[names[0]].warn(
            f"{subject.format(listing(names))} not read. If that is right, give ignore={names[:1]}."
        )


def _respell(element: Element) -> None:
    tag = element.tag.lower()
    element.tag = _TAGS.get(tag, tag)
    if tag in ("true", "false"):
        element.tag = "constant"
        element.attributes["value"] = tag


def _unread_attributes(element: Element) -> list[tuple[str, Place]]:
    if element.tag == "attributes":
        # These are the user's own, to which the format gives no meaning.
        names = [
            (entry.attributes.get("name", entry.tag), entry.place) for entry in element.children
        ]
        return [(name, place) for name, place in names if not name.startswith(_OWN_PREFIX)]
    known = _ATTRIBUTES.get(element.tag, _NAMED if element.tag.startswith("define-") else ())
    # A name with a space has a namespace, as that of a schema's location does.
    names_in_xml = [name for name in element.attributes if name not in known and " " not in name]
    return [(name, element.place) for name in names_in_xml]
