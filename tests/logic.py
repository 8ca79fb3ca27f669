"""Random structures with their truth tables, for checking against enumeration."""

import itertools

import numpy as np

import rarejax as rj


def states(n):
    """Booleans `(n, 2 ** n)`."""
    return np.array(list(itertools.product([False, True], repeat=n))).T


def random_tree(seed, n=8, gates=12, coherent=True):
    """A structure on components `0 .. n - 1` with repeated events, and whether it fails in each of
    `states(n)`.
    """
    rng, x = np.random.default_rng(seed), states(n) if n <= 16 else np.zeros((n, 1), bool)
    nodes, unused = [(i, x[i]) for i in range(n)], list(range(n))
    for g in range(gates):
        picks = {
            *unused[: 2 if g < gates - 1 else None],
            *rng.choice(len(nodes), rng.integers(1, 3)),
        }
        unused = [i for i in unused if i not in picks] + [len(nodes)]
        parts, tables = zip(*(nodes[i] for i in sorted(picks)), strict=True)
        k, kind = int(rng.integers(1, len(parts) + 1)), 9 if coherent else rng.integers(6)
        node = rj.at_least(k, *parts), np.sum(tables, 0) >= k
        if kind == 0:
            node = rj.xor(*parts), np.sum(tables, 0) % 2 == 1
        nodes.append((rj.not_(node[0]), ~node[1]) if kind == 1 else node)
    return nodes[-1]


def probability(table, p):
    x, p = states(len(p)), np.asarray(p)[:, None]
    return np.prod(np.where(x, p, 1 - p), axis=0) @ table


def minimal_sets(table, n):
    failing = [frozenset(np.flatnonzero(column).tolist()) for column in states(n).T[table]]
    return {s for s in failing if not any(other < s for other in failing)}
