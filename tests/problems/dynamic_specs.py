"""Random dynamic fault trees as plain data, which can be written as Galileo text or built."""

from dataclasses import dataclass, field

import rarejax as rj
from rarejax.dist import Exponential


@dataclass
class Spec:
    """A tree with exponential laws.

    Attributes:
        events: The Galileo keys of each.
        gates: A kind and inputs for each, after those of its inputs. A vote's kind is its k.
        dependencies: A trigger, dependents and a probability for each.
        restrictions: `"seq"` or `"mutex"`, and inputs, for each.
        crew: The events that share one.
        inspection: Its phases, their rate and its events, if there is one.
    """

    events: dict = field(default_factory=dict)
    gates: dict = field(default_factory=dict)
    dependencies: list = field(default_factory=list)
    restrictions: list = field(default_factory=list)
    crew: tuple = ()
    inspection: tuple | None = None

    @property
    def top(self):
        return list(self.gates)[-1]

    def statements(self):
        """The words of each Galileo statement."""
        yield ["toplevel", self.top]
        for name, (kind, inputs) in self.gates.items():
            yield [name, f"{kind}of{len(inputs)}" if isinstance(kind, int) else kind, *inputs]
        for j, (trigger, dependents, p) in enumerate(self.dependencies):
            yield [f"D{j}", "fdep" if p == 1 else f"pdep={p!r}", trigger, *dependents]
        for j, (kind, inputs) in enumerate(self.restrictions):
            yield [f"R{j}", kind, *inputs]
        if self.crew:
            yield ["Crew", "ru_f", *self.crew]
        if self.inspection:
            phases, rate, events = self.inspection
            yield ["Rounds", f"{phases}insp{rate!r}", *events]
        for name, keys in self.events.items():
            yield [name, *(f"{key}={value!r}" for key, value in keys.items())]

    def tree(self, time=None):
        parts = {name: name for name in self.events}
        makers = {"pand": rj.priority_and, "por": rj.priority_or, "wsp": rj.spare}
        for name, (kind, inputs) in self.gates.items():
            given = [parts[each] for each in inputs]
            parts[name] = rj.at_least(kind, given) if isinstance(kind, int) else makers[kind](given)
        rules = [parts[name] for name in self.gates]
        for trigger, dependents, p in self.dependencies:
            rules.append(rj.dependency(parts[trigger], dependents, probability=p))
        for kind, inputs in self.restrictions:
            maker = rj.in_sequence if kind == "seq" else rj.mutually_exclusive
            rules.append(maker([parts[each] for each in inputs]))
        if self.crew:
            rules.append(rj.repair_unit(list(self.crew)))
        if self.inspection:
            phases, rate, events = self.inspection
            rules.append(rj.inspection(list(events), every=Exponential(rate), phases=phases))
        events = {name: _event(keys) for name, keys in self.events.items()}
        return rj.DynamicTree(parts[self.top], events, time, rules=rules)


def _event(keys):
    return rj.BasicEvent(
        Exponential(keys["lambda"]) if keys["lambda"] else None,
        probability=keys.get("prob"),
        dormancy=keys["dorm"],
        phases=keys["phases"],
        repair=Exponential(keys["repair"]) if keys.get("repair") else None,
        threshold=keys.get("interval"),
    )


def _some(rng, items, count):
    items = list(items)
    return [items[i] for i in rng.permutation(len(items))[:count]]


def _logic(rng, size, decades, kinds):
    """Spare gates that may share their spares, and other gates over those and the other events."""
    spec = Spec()
    for i in range(size):
        spec.events[f"e{i}"] = {
            "lambda": float(10 ** rng.uniform(*decades)),
            "dorm": float(rng.choice([0, 0, 0.3, 1])),
            "phases": 1 + int(rng.random() < 0.15),
        }
    names = list(spec.events)
    spares = [names.pop() for _ in range(rng.integers(0, 3))]
    unused = names
    for _ in range(rng.integers(1, 3) if spares else 0):
        name = f"g{len(spec.gates)}"
        spec.gates[name] = ("wsp", [unused.pop(0), *_some(rng, spares, len(spares))])
        unused.append(name)
    usable = list(unused)
    while len(unused) > 1:
        inputs = _some(rng, unused, rng.integers(2, 4))
        unused = [each for each in unused if each not in inputs]
        if rng.random() < 0.3:
            inputs = list(dict.fromkeys(inputs + _some(rng, usable, 1)))
        kind = str(rng.choice(kinds))
        name = f"g{len(spec.gates)}"
        spec.gates[name] = ({"and": len(inputs), "or": 1, "vote": 2}.get(kind, kind), inputs)
        unused.append(name)
        usable.append(name)
    return spec


def without_repair(rng, size, decades):
    """Every kind of gate and rule, with rates between these powers of ten."""
    spec = _logic(rng, size, decades, ["and", "and", "or", "vote", "pand", "pand", "por"])
    nodes = [*spec.events, *list(spec.gates)[:-1]]
    for _ in range(rng.integers(0, 3)):
        (trigger,) = _some(rng, nodes, 1)
        dependents = _some(rng, [n for n in spec.events if n != trigger], rng.integers(1, 3))
        spec.dependencies.append((trigger, dependents, float(rng.choice([1, 0.2, 1e-4]))))
    if rng.random() < 0.4:
        spec.restrictions.append((str(rng.choice(["seq", "mutex"])), _some(rng, nodes, 2)))
    if rng.random() < 0.3:
        spec.events["e0"] |= {"lambda": 0, "phases": 1, "prob": float(10 ** rng.uniform(-4, -1))}
    return spec


def with_repair(rng, size, decades, *, spread=1.0, keeps_wear=True):
    """Own repairers, a crew and an inspection, whose rates are within `spread` decades of 1.

    If it `keeps_wear`, events that are not inspected may have phases. The long run then begins only
    after several of their lives, which a sampler can seldom afford.
    """
    spec = _logic(rng, size, decades, ["and", "and", "or", "vote", "pand"])
    role = {name: rng.choice(["own", "crew", "inspected"]) for name in spec.events}
    for name, keys in spec.events.items():
        if role[name] == "inspected":
            keys["interval"] = 1
        else:
            keys["repair"] = float(10 ** rng.uniform(-spread, spread))
            keys["phases"] = keys["phases"] if keeps_wear else 1
    spec.crew = tuple(name for name in role if role[name] == "crew")
    if inspected := [name for name in role if role[name] == "inspected"]:
        spec.inspection = (int(rng.integers(1, 4)), float(10 ** rng.uniform(0, spread)), inspected)
    return spec
