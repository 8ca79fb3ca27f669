"""What a model's files define for event trees, checked before any path is walked.

Trees, rules, initiating events and consequences have global names. A named branch and a functional
event belong to their tree. A sequence is looked for in the tree that names it, and then in the
others.
"""

from collections.abc import Iterable

from rarejax.core.errors import listing, suggestion
from rarejax.io.open_psa.definitions import Definition, in_dependency_order
from rarejax.io.open_psa.elements import content, descendants, label_of, unsupported
from rarejax.io.open_psa.spelling import SETTINGS, TESTS
from rarejax.io.xml import Element

# Each kind of definition is also the tag of a reference to it.
TREE = "event-tree"
SEQUENCE = "sequence"
BRANCH = "branch"
RULE = "rule"
FUNCTIONAL_EVENT = "functional-event"
INITIATOR = "initiating-event"
INITIATOR_GROUP = "initiating-event-group"
CONSEQUENCE = "consequence"
CONSEQUENCE_GROUP = "consequence-group"

COLLECTS = ("collect-formula", "collect-expression")
_ENDS = ("fork", SEQUENCE, BRANCH)
_WITHIN_TREE = (FUNCTIONAL_EVENT, SEQUENCE, BRANCH)
_INITIAL_STATE = "initial-state"


class Catalogue:
    """The definitions. The `scope` of one within a tree is that tree's name."""

    def __init__(self, elements: Iterable[Element]) -> None:
        self._defined: dict[tuple[str, str, str], Definition] = {}
        self._sequences: dict[str, list[Definition]] = {}
        self._states: dict[str, set[str]] = {}
        for element in elements:
            definition = self._add(element, scope="")
            if definition.kind == TREE:
                self._add_contents(definition)
        walked = [each for kind in (TREE, SEQUENCE, BRANCH, RULE) for each in self.of_kind(kind)]
        for definition in walked:
            self._check(definition)
        for definition in walked:
            for test in descendants(definition.element, TESTS):
                self._check_test(test)
        list(in_dependency_order(walked, self._uses))  # A cycle is an error.

    def _add(self, element: Element, scope: str) -> Definition:
        definition = Definition(
            element.tag.removeprefix("define-"), element["name"], scope, element
        )
        first = self._defined.setdefault((definition.kind, scope, definition.name), definition)
        if first is not definition:
            raise element.place.error(
                f"{definition.name!r} is defined twice. It was first at {first.element.place}."
            )
        if definition.kind == SEQUENCE:
            self._sequences.setdefault(definition.name, []).append(definition)
        return definition

    def _add_contents(self, tree: Definition) -> None:
        for element in content(tree.element):
            if (
                element.tag.removeprefix("define-") in _WITHIN_TREE
                and element.tag not in _WITHIN_TREE
            ):
                self._add(element, scope=tree.name)
            elif element.tag != _INITIAL_STATE:
                raise unsupported(element, "in an event tree")
        if len(tree.element.children_tagged(_INITIAL_STATE)) != 1:
            raise tree.element.place.error(
                f"The event tree {tree.name!r} needs one <initial-state>."
            )

    def of_kind(self, kind: str) -> list[Definition]:
        """The definitions of one kind, in the order written."""
        return [each for each in self._defined.values() if each.kind == kind]

    def labels(self) -> dict[str, str]:
        labels = {each.name: label_of(each.element) for each in self._defined.values()}
        return {name: label for name, label in labels.items() if label and label != name}

    def find(self, kind: str, name: str, tree: str, reference: Element) -> Definition:
        """What `name` means within `tree`. An error points to the `reference`."""
        scope = tree if kind in _WITHIN_TREE else ""
        if (kind, scope, name) in self._defined:
            return self._defined[kind, scope, name]
        elsewhere = self._sequences.get(name, []) if kind == SEQUENCE else []
        if len(elsewhere) == 1:
            return elsewhere[0]
        if elsewhere:
            trees = listing(each.scope for each in elsewhere)
            raise reference.place.error(f"The sequence {name!r} may be that of any of {trees}.")
        known = (
            each.name for each in self.of_kind(kind) if kind == SEQUENCE or each.scope == scope
        )
        raise reference.place.error(
            f"The {kind} {name!r} is undefined. {suggestion(name, known)}".strip()
        )

    def resolve(self, reference: Element, tree: str = "") -> Definition:
        return self.find(reference.tag, reference["name"], tree, reference)

    def body(self, definition: Definition) -> list[Element]:
        """The instructions of a tree, a branch, a sequence or a rule, and then any end."""
        if definition.kind == TREE:
            return content(definition.element.children_tagged(_INITIAL_STATE)[0])
        return content(definition.element)

    def members(self, group: Definition, kinds: tuple[str, str]) -> list[Definition]:
        """The definitions in a group and in the groups within it. `kinds` are those of the two."""

        def direct(definition: Definition) -> list[Definition]:
            if definition.kind != kinds[1]:
                return []
            for reference in content(definition.element):
                if reference.tag not in kinds:
                    raise unsupported(reference, f"in <{definition.element.tag}>")
            return [self.resolve(reference) for reference in content(definition.element)]

        return [each for each in in_dependency_order([group], direct) if each.kind == kinds[0]]

    def _tree_of(self, definition: Definition) -> str:
        return definition.name if definition.kind == TREE else definition.scope

    def _uses(self, definition: Definition) -> list[Definition]:
        holder = Element("block", {}, definition.element.place, self.body(definition))
        references = descendants(holder, (TREE, SEQUENCE, BRANCH, RULE))
        return [self.resolve(reference, self._tree_of(definition)) for reference in references]

    def _check(self, definition: Definition) -> None:
        if definition.kind in (TREE, BRANCH):
            self._check_branch(definition.element, self.body(definition), self._tree_of(definition))
        else:
            _check_instructions(self.body(definition))

    def _check_branch(self, parent: Element, body: list[Element], tree: str) -> None:
        if not body or body[-1].tag not in _ENDS:
            raise (body[-1] if body else parent).place.error(
                "A branch must end in a <fork>, a <sequence> or a named <branch>."
            )
        *instructions, end = body
        _check_instructions(instructions)
        if end.tag != "fork":
            return
        name = self.find(FUNCTIONAL_EVENT, end[FUNCTIONAL_EVENT], tree, end).name
        paths = content(end)
        for path in paths:
            if path.tag != "path":
                raise unsupported(path, "in a fork")
            self._check_branch(path, content(path), tree)
        states = {path["state"] for path in paths}
        if not paths or len(states) < len(paths):
            raise end.place.error(
                f"The fork of {name!r} needs paths, each with a state of its own."
            )
        self._states.setdefault(name, set()).update(states)

    def _check_test(self, test: Element) -> None:
        """A test of a name or a state that does not exist is always false, and likely a slip."""
        name = test["name"]
        if test.tag == "test-initiating-event":
            known: Iterable[str] = [each.name for each in self.of_kind(INITIATOR)]
            written, what = name, f"initiating event {name!r}"
        elif name not in self._states:
            known = self._states
            written, what = name, f"fork of {name!r}"
        else:
            known = self._states[name]
            written, what = test["state"], f"path on which {name!r} is {test['state']!r}"
        if written not in known:
            hint = suggestion(written, known)
            test.place.warn(f"There is no {what}, so this test is always false. {hint}".strip())


def _check_instructions(instructions: list[Element]) -> None:
    for instruction in instructions:
        inner = content(instruction)
        if instruction.tag == "block":
            _check_instructions(inner)
        elif instruction.tag == "if":
            if len(inner) not in (2, 3):
                raise instruction.place.error(
                    "<if> needs a condition, and one or two instructions."
                )
            _check_instructions(inner[1:])
        elif instruction.tag not in (*SETTINGS, *COLLECTS, RULE, TREE):
            raise unsupported(instruction, "as an instruction")
