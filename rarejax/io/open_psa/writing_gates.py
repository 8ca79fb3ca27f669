"""A structure's threshold gates as the definitions of an Open-PSA fault tree."""

from rarejax.io.open_psa import markup
from rarejax.io.open_psa.definitions import BASIC_EVENT, GATE
from rarejax.structure.gates import FALSE, TRUE, Gates, component, is_negated, negation, node_of


def gate_definitions(gates: Gates, events: list[str], identifiers: markup.Identifiers) -> list[str]:
    """The line of each gate, from the top down. `events` holds the components' identifiers."""
    top = node_of(gates.top)
    gate_identifiers = {}
    for node in gates.nodes:
        untitled = "top" if node == top else f"G{node - gates.n}"
        gate_identifiers[node] = identifiers.new(gates.titles.get(node, untitled))

    def reference(literal: int) -> str:
        node = node_of(literal)
        if gates.is_gate(node):
            event = markup.reference(GATE, gate_identifiers[node])
        else:
            event = markup.reference(BASIC_EVENT, events[node - 1])
        return f"<not>{event}</not>" if is_negated(literal) else event

    lines = []
    if gates.top in (FALSE, TRUE):
        # A tree must depend on some event, so a constant is "A or not A", or "A and not A".
        opposites = [reference(component(0)), reference(negation(component(0)))]
        formula = _formula(1 if gates.top == TRUE else 2, opposites)
        lines.append(markup.definition(GATE, identifiers.new("top"), formula))
    elif is_negated(gates.top) or not gates.is_gate(top):
        lines.append(markup.definition(GATE, identifiers.new("top"), reference(gates.top)))

    for node in reversed(gates.nodes):
        k, literals = gates[node]
        arguments = []
        seen = set()
        for literal in literals:
            argument = reference(literal)
            if literal in seen:
                # A gate may name an argument only once, so a second vote goes through a proxy.
                proxy = identifiers.new(f"{gate_identifiers[node]}-again")
                lines.append(markup.definition(GATE, proxy, argument))
                argument = markup.reference(GATE, proxy)
            seen.add(literal)
            arguments.append(argument)
        lines.append(markup.definition(GATE, gate_identifiers[node], _formula(k, arguments)))
    return lines


def _formula(k: int, arguments: list[str]) -> str:
    """The formula that is true when at least `k` of the arguments are."""
    body = "".join(arguments)
    if k == 1:
        return f"<or>{body}</or>"
    if k == len(arguments):
        return f"<and>{body}</and>"
    return f'<atleast min="{k}">{body}</atleast>'
