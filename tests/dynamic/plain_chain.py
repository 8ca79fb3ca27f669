"""A second reading of the semantics, one state at a time in plain Python, to check the first.

It takes a `Spec` with exponential laws, and shares no code with the library. Its spares are single
events. It drops nothing, has no modules, and finds probabilities by a series of positive terms.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np


class State(NamedTuple):
    phases: tuple
    failed: frozenset
    memory: tuple
    tossed: frozenset
    """Pairs of a dependency and whether its coin came up."""
    queue: tuple
    round: int


class PlainChain:
    def __init__(self, spec, *, absorbing):
        self.spec = spec
        self.names = list(spec.events)
        self.absorbing = absorbing
        new = State((0,) * len(self.names), frozenset(), (0,) * len(spec.gates), frozenset(), (), 0)
        self.index = {}
        self.start = defaultdict(float)
        for chance, state in self.settled(new):
            self.start[self.number(state)] += chance
        self.rates = defaultdict(float)
        done = 0
        while done < len(self.index):
            for state in list(self.index)[done:]:
                for rate, after in self.moves(state):
                    for chance, settled in self.settled(after):
                        self.rates[done, self.number(settled)] += rate * chance
                done += 1
        self.is_down = np.array([spec.top in state.failed for state in self.index])
        self.matrix = np.zeros((done, done))
        for pair, rate in self.rates.items():
            self.matrix[pair] = rate * (pair[0] != pair[1])

    def number(self, state):
        return self.index.setdefault(state, len(self.index))

    def has_ended(self, state):
        return self.absorbing and self.spec.top in state.failed

    def with_gates(self, state, phases):
        """The state with these phases, or `None` if a restriction forbids it."""
        events = self.spec.events
        failed = {n for n, p in zip(self.names, phases, strict=True) if p == events[n]["phases"]}
        memory = dict(zip(self.spec.gates, state.memory, strict=True))
        for _ in range(len(memory)):
            before = dict(memory)
            failed -= set(memory)
            for name, (kind, inputs) in self.spec.gates.items():
                fails, memory[name] = self.gate(name, kind, inputs, state, failed, before, memory)
                failed |= {name} if fails else set()
            if memory == before:
                break
        for kind, inputs in self.spec.restrictions:
            flags = [each in failed for each in inputs]
            if (kind == "mutex" and sum(flags) > 1) or (
                kind == "seq" and flags != sorted(flags, reverse=True)
            ):
                return None
        return state._replace(
            phases=tuple(phases), failed=frozenset(failed), memory=tuple(memory.values())
        )

    def gate(self, name, kind, inputs, state, failed, before, memory):
        if isinstance(kind, int):
            return sum(each in failed for each in inputs) >= kind, 0
        if kind == "por":
            was_first = inputs[0] in failed and not state.failed.intersection(inputs)
            return name in state.failed or was_first, 0
        if kind == "pand":
            counted = state.memory[list(memory).index(name)]
            count = 0
            while count < len(inputs) and inputs[count] in failed:
                if count >= counted and inputs[count] in state.failed:
                    break
                count += 1
            return count == len(inputs), count
        taken = self.in_use(before, name) | self.in_use(memory, name)
        free = [i for i, each in enumerate(inputs) if each not in failed | taken]
        return not free, min(free, default=len(inputs))

    def in_use(self, memory, but=None):
        return {
            inputs[memory[name]]
            for name, (kind, inputs) in self.spec.gates.items()
            if kind == "wsp" and name != but and memory[name] < len(inputs)
        }

    def with_phase(self, state, name, phase):
        phases = list(state.phases)
        phases[self.names.index(name)] = phase
        return self.with_gates(state, phases)

    def settled(self, state):
        """Each way in which the dependents can fail, with its chance."""
        spec = self.spec
        from_start = [(None, [n], e["prob"]) for n, e in spec.events.items() if e.get("prob")]
        for j, (trigger, dependents, p) in enumerate(spec.dependencies + from_start):
            if self.has_ended(state) or (j, False) in state.tossed:
                continue
            for name in dependents:
                if name in state.failed or not (trigger is None or trigger in state.failed):
                    continue
                if p < 1 and (j, True) not in state.tossed:
                    return [
                        (chance * further, settled)
                        for side, chance in ((True, p), (False, 1 - p))
                        for further, settled in self.settled(
                            state._replace(tossed=state.tossed | {(j, side)})
                        )
                    ]
                after = self.with_phase(state, name, spec.events[name]["phases"])
                if after is not None:
                    return self.settled(after)
        return [(1.0, state)]

    def moves(self, state):
        if self.has_ended(state):
            return
        spec = self.spec
        spares = {n for kind, inputs in spec.gates.values() if kind == "wsp" for n in inputs[1:]}
        dormant = spares - self.in_use(dict(zip(spec.gates, state.memory, strict=True)))
        inspected = spec.inspection[2] if spec.inspection else ()
        for name, phase in zip(self.names, state.phases, strict=True):
            event = spec.events[name]
            rate = event["lambda"] * (event["dorm"] if name in dormant else 1)
            if rate and phase < event["phases"]:
                after = self.with_phase(state, name, phase + 1)
                if after is not None and name in after.failed and name in spec.crew:
                    after = after._replace(queue=(*state.queue, name))
                if after is not None:
                    yield rate, after
            if name in state.failed and event.get("repair") and name not in state.queue[1:]:
                after = self.with_phase(state, name, 0)
                yield event["repair"], after._replace(queue=state.queue[name in spec.crew :])
        if spec.inspection:
            rounds, rate, _ = spec.inspection
            after = state._replace(round=(state.round + 1) % rounds)
            by_name = dict(zip(self.names, state.phases, strict=True))
            is_worn = any(by_name[n] >= spec.events[n]["interval"] for n in inspected)
            if after.round == 0 and is_worn:
                after = self.with_gates(
                    after, [p * (n not in inspected) for n, p in by_name.items()]
                )
            yield rate, after

    def down_at(self, time):
        """By uniformisation over a short step, and then squaring."""
        leaving = self.matrix.sum(1)
        rate = max(leaving.max(), 1 / time)
        squarings = int(np.ceil(np.log2(rate * time))) + 1
        x = rate * time / 2**squarings
        jumps = self.matrix / rate + np.diag(1 - leaving / rate)
        term = np.exp(-x) * np.eye(len(jumps))
        step = term
        for k in range(1, 30):
            term = term @ jumps * (x / k)
            step = step + term
        step = np.linalg.matrix_power(step, 2**squarings)
        return sum(chance * step[i, self.is_down].sum() for i, chance in self.start.items())
