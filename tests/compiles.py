"""Counting what XLA compiles."""

import contextlib

import jax

_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        event.endswith("backend_compile_duration") and _COMPILED.append(details["fun_name"])
    )
)


@contextlib.contextmanager
def compilations():
    """A list that, once the block has ended, names the programs compiled in it."""
    names, before = [], len(_COMPILED)
    yield names
    names += _COMPILED[before:]
