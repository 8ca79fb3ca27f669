"""The library's advice, which is in Python's syntax, as flags. This module must not import JAX.

So `Give column={'name': 'Unit ID'}` becomes `Give --column 'name=Unit ID'`. Any other quoted text
is the user's own, and stays as it is.
"""

import ast
import re
import shlex

_ARGUMENTS = (
    *("time", "times", "time_unit", "top", "components", "probability", "column", "ignore"),
    *("terminals", "fails", "directed", "encoding", "histogram", "measure", "crews", "method"),
    *("rtol", "checkpoint", "cutoff", "most", "phase"),
)
# These are no words of English, so they are arguments even with no "=" after them.
_BARE_ARGUMENTS = ("max_seconds", "max_evals", "max_nodes", "max_order", "rtol")
# Advice that has no flag of the same name.
_PHRASES = {
    r"Give (System|EventTree|the Repairable) a time=": "Give time=",
    r"Give the tree a time=": "Give time=",
    r"(The param .* needs a value\.) Give parameters=.*": r"\1 Give --parameter NAME=VALUE.",
    r"parameters= is for": "--parameter is for",
    r"Give frequencies=\.": "Give --frequency INITIATOR=F.",
    r"frequencies= is for": "--frequency is for",
    r"max_order, cutoff or most, or count them": "max_order, cutoff= or most=",
    r"Give parameters=\{name: law\}": "Give a table an 'error factor' column, or a tree a deviate",
    r"a law from rarejax\.dist": "a rate, an MTBF or a law",
    r"Use another law, or Truncated\(law, low=0\)": "Use another law",
    r"Raise max_states, or use": "Use",
    r"Use terms=1, or keep fewer with most=": "Use another method=",
    r" If the model is traced, give types=, or prepared=\S+\(model\)\.": "",
    r" Turn on jax_enable_x64\.": "",
    r"^Unknown option of (.*?): '(\w+)'\..*": r"\2= is not an option of \1 for this measure.",
    r"^Unknown measure of a System: .*": (
        r"\g<0> With repair, also 'unavailability', 'mtbf' or 'unreliability'."
    ),
    r"^(most|crews) must be": r"\1= must be",
    r" \(static under jit\)": "",
    r"a positive number or None": "a positive number",
    r"\bterminals= \((--terminals [^)]*)\)": r"\1",
}

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"{_QUOTED}|True|\[(?:{_QUOTED}|[, ])*\]|\{{(?:{_QUOTED}|[,: ])*\}}"
_ADVICE_OR_QUOTATION = re.compile(
    rf"""
      (?<![^\s(]) (?P<name>{"|".join(_ARGUMENTS + _BARE_ARGUMENTS)}) =
      (?P<value>{_VALUE})? (?![\w/])
    | (?<![^\s(]) (?P<bare>{"|".join(_BARE_ARGUMENTS)}) (?=[\s,]|\.?$|\.\s)
    | (?<![\w=]) {_QUOTED}
    """,
    re.VERBOSE,
)


def as_flags(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _ADVICE_OR_QUOTATION.sub(_flags, message)


def _flags(match: re.Match[str]) -> str:
    name = match["name"] or match["bare"]
    if name is None:
        return match[0]
    flag = "--" + name.replace("_", "-")
    try:
        value = ast.literal_eval(match["value"] or "True")
    except (ValueError, SyntaxError):
        return match[0]
    if value is True:
        return flag
    if isinstance(value, dict):
        value = [f"{role}={heading}" for role, heading in value.items()]
    values = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(each)}" for each in values)
