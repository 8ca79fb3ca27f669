import jax.numpy as jnp

import rarejax as rj
from rarejax.event_tree import fork, split
from tests.contract.cases.case import Case


def plant():
    wind = split("wind", {"town": (0.3, "exposure"), "sea": (0.7, "fire")})
    spray = fork("spray", rj.any_of("pump", "power"), success="out", failure=wind)
    alarm = fork("alarm", rj.any_of("sensor", "power"), success=spray, failure="fire")
    data = {"sensor": 0.1, "power": 0.05, "pump": rj.dist.Exponential(0.02)}
    return rj.EventTree({"leak": alarm}, data, time=10.0, frequencies={"leak": 2.0})


def frequencies(model):
    alarmed = (1 - model.components["sensor"]) * (1 - model.components["power"])
    dry = alarmed * model.components["pump"].cdf(model.time)
    fire = dry * model.factors["wind.sea"] + 1 - alarmed
    return model.frequencies["leak"] * jnp.stack(
        [alarmed - dry, dry * model.factors["wind.town"], fire]
    )


def damage():
    return plant().total(["exposure", "fire"])


CASES = [
    Case("exact", plant, frequencies, options={"measure": "frequency"}),
    Case(
        "splitting",
        damage,
        lambda model: frequencies(model)[1:].sum(),
        1024,
        lambda model: {"measure": "frequency", "prepared": rj.event_tree.splitting.prepare(model)},
        runs=60,
    ),
]
