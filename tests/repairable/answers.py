"""Answers for repairable systems that share no code with the package."""

import itertools

import numpy as np
import scipy.linalg
import scipy.stats

import rarejax as rj
from tests.reference import law


def model_of(row):
    laws = law(row["life"]), law(row["repair"])
    options = row["crews"], row.get("standby", "hot"), row.get("time")
    return rj.Repairable.from_groups(row["counts"], row["required"], *laws, *options)


def one_crew(count, rate, repair):
    """The chance that all `count` exponential units are down, for any law of repair (an M/G/1
    queue).

    The chain is that of the number down when a repair begins, solved by its cut equations.
    """
    y = np.linspace(-25, 6, 1500)
    times, weights = np.asarray(repair.ilogsf(-np.exp(y))), np.exp(y - np.exp(y)) * (y[1] - y[0])

    def at_least(new, down):
        return weights @ scipy.stats.binom.sf(new - 1, count - down, -np.expm1(-rate * times))

    def none(down):
        return weights @ np.exp(-rate * times * (count - down))

    starts = {1: 1.0}
    for k in range(1, count - 1):
        starts[k + 1] = sum(p * at_least(k + 2 - j, j) for j, p in starts.items()) / none(k + 1)
    nodes, sizes = np.polynomial.legendre.leggauss(64)
    lost = -np.expm1(-rate * np.outer(times, (nodes + 1) / 2))
    down = sum(p * (weights * times) @ lost ** (count - k) @ sizes / 2 for k, p in starts.items())
    return down / (sum(starts.values()) * (weights @ times) + none(1) / (count * rate))


def by_matrix(counts, required, fail, mend, crews, time, pace=1.0, priority=None, propagation=None):
    """All four measures from a dense generator. A state lists the failed units, those under repair
    first.
    """
    pace, types = np.broadcast_to(pace, len(counts)), range(len(counts))

    def margin(state, t):
        return counts[t] - state.count(t) - required[t]

    def served(busy, waiting):
        while waiting and len(busy) < crews:
            keys = {
                None: lambda t, state=(*busy, *waiting): 0,
                "critical": lambda t, state=(*busy, *waiting): (margin(state, t), t),
            }
            chosen = min(waiting, key=keys.get(priority) or priority.index)
            waiting.remove(chosen)
            busy.append(chosen)
        return (*sorted(busy), *waiting)

    def moves(state):
        busy, waiting = list(state[:crews]), list(state[crews:])
        for i, t in enumerate(busy):
            yield served(busy[:i] + busy[i + 1 :], list(waiting)), mend[t]
        for t in types:
            spares = max(margin(state, t), 0)
            rate = fail[t] * (counts[t] - state.count(t) - spares * (1 - pace[t]))
            links = sorted((b, p) for (a, b), p in (propagation or {}).items() if a == t)
            links = [(b, p) for b, p in links if state.count(b) + (b == t) < counts[b]]
            for hits in itertools.product((0, 1), repeat=len(links)) if rate else ():
                chance = np.prod(
                    [p if hit else 1 - p for hit, (_, p) in zip(hits, links, strict=True)]
                )
                taken = [b for hit, (b, _) in zip(hits, links, strict=True) if hit]
                yield served(list(busy), [*waiting, t, *taken]), rate * chance

    states, q = [()], np.zeros((3000, 3000))
    for i, state in enumerate(states):
        for after, rate in moves(state):
            if after not in states:
                states.append(after)
            q[i, states.index(after)] += rate
    q = q[: len(states), : len(states)]
    q -= np.diag(q.sum(1))
    up = np.array([all(margin(state, t) >= 0 for t in types) for state in states])
    steady = np.linalg.solve(np.vstack([q.T[1:], np.ones(len(q))]), np.eye(len(q))[-1])
    inner = q[up][:, up]
    return {
        "unavailability": steady[~up].sum(),
        "mtbf": 1 / (steady[up] @ q[up][:, ~up].sum(1)),
        "mttf": np.linalg.solve(-inner, np.ones(up.sum()))[0],
        "unreliability": 1 - scipy.linalg.expm(inner * time)[0].sum(),
    }
