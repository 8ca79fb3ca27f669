"""The ordered mapping."""

import jax

from rarejax.core.named import Named


def test_named_keeps_its_order():
    named = jax.jit(lambda m: m)(Named({"z": 1.0, "a": 2.0}))
    assert list(named) == ["z", "a"] and named.get("b") is None
