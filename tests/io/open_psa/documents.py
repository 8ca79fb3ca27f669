"""Pieces of Open-PSA files. Each definition takes one line."""

import jax

import rarejax as rj

TIME = "<system-mission-time/>"


def floats(*values):
    return "".join(f'<float value="{value}"/>' for value in values)


def events(*names):
    return "".join(f'<event name="{name}"/>' for name in names)


def define(kind, name, body, attributes=""):
    return f'<define-{kind} name="{name}" {attributes}>{body}</define-{kind}>\n'


def document(*definitions):
    """A whole file, in which the first definition is on line 3."""
    return (
        '<?xml version="1.0"?>\n<opsa-mef><define-fault-tree name="T">\n'
        + "".join(definitions)
        + "</define-fault-tree></opsa-mef>"
    )


def value(model):
    return rj.estimate(jax.random.key(0), model).value


ABC = (
    define("basic-event", "A", floats(0.1))
    + define("basic-event", "B", floats(0.2))
    + define("basic-event", "C", floats(0.3))
)
TOP = define("gate", "top", events("A"))
