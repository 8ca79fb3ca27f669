"""Reference problems as models, for tests and benchmarks."""

import functools

import jax.numpy as jnp

import rarejax as rj
from tests import reference

ROWS = {row["name"]: row for row in reference.rows("limit_states")}


def function(row, xp=jnp):
    return eval(f"lambda x: {row['g']}", {"xp": xp})


def laws(row):
    return [law for spec in row["inputs"] for law in [reference.law(spec)] * spec.get("count", 1)]


@functools.cache
def model(name):
    return rj.LimitState(function(ROWS[name]), laws(ROWS[name]), ROWS[name].get("correlation"))
