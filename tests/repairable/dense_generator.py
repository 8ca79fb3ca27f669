"""The four measures of a small exponential system, by code that shares nothing with the package."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg


@dataclass
class DenseChain:
    """A state lists the types of the failed units: those under repair, and then the queue."""

    counts: list
    required: list
    failure_rates: list
    repair_rates: list
    crews: int
    dormancy: float = 1.0
    priority: object = None
    propagation: dict = field(default_factory=dict)

    def spares(self, state, t):
        """It is negative if the type has failed."""
        return self.counts[t] - state.count(t) - self.required[t]

    def after_assigning_crews(self, busy, waiting):
        state = (*busy, *waiting)
        while waiting and len(busy) < self.crews:
            if self.priority is None:
                chosen = waiting[0]
            elif self.priority == "critical":
                chosen = min(waiting, key=lambda t: (self.spares(state, t), t))
            else:
                chosen = min(waiting, key=self.priority.index)
            waiting.remove(chosen)
            busy.append(chosen)
        return (*sorted(busy), *waiting)

    def transitions(self, state):
        busy = list(state[: self.crews])
        waiting = list(state[self.crews :])
        for i, t in enumerate(busy):
            still_busy = busy[:i] + busy[i + 1 :]
            yield self.after_assigning_crews(still_busy, list(waiting)), self.repair_rates[t]
        for t, count in enumerate(self.counts):
            at_risk = count - state.count(t) - max(self.spares(state, t), 0) * (1 - self.dormancy)
            if not at_risk:
                continue
            for victims, probability in self.propagation_outcomes(state, t):
                after = self.after_assigning_crews(list(busy), [*waiting, t, *victims])
                yield after, self.failure_rates[t] * at_risk * probability

    def propagation_outcomes(self, state, origin):
        exposed = {
            target: p
            for (source, target), p in sorted(self.propagation.items())
            if source == origin and state.count(target) + (target == origin) < self.counts[target]
        }
        for hits in itertools.product((False, True), repeat=len(exposed)):
            p = np.array(list(exposed.values()))
            yield list(itertools.compress(exposed, hits)), np.prod(np.where(hits, p, 1 - p))

    def measures(self, time):
        states = [()]
        entries = []
        for i, state in enumerate(states):
            for after, rate in self.transitions(state):
                if after not in states:
                    states.append(after)
                entries.append((i, states.index(after), rate))
        generator = np.zeros((len(states), len(states)))
        for i, j, rate in entries:
            generator[i, j] += rate
            generator[i, i] -= rate

        types = range(len(self.counts))
        up = np.array([all(self.spares(state, t) >= 0 for t in types) for state in states])
        balance = np.vstack([generator.T[1:], np.ones(len(states))])
        steady = np.linalg.solve(balance, np.eye(len(states))[-1])
        while_up = generator[up][:, up]
        return {
            "unavailability": steady[~up].sum(),
            "mtbf": 1 / (steady[up] @ generator[up][:, ~up].sum(1)),
            "mttf": np.linalg.solve(-while_up, np.ones(up.sum()))[0],
            "unreliability": 1 - scipy.linalg.expm(while_up * time)[0].sum(),
        }
