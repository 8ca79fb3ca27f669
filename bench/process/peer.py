"""Fixed-effort splitting in plain NumPy, with `-g` as its importance function.

It is written as a careful user would write it. All the paths of a stage advance together, those
that are done are dropped at once, and the levels come from a pilot that passes a fifth at each.
"""

import time

import numpy as np

from tests.problems.process import formula

PILOT_PATHS = 2000
PATHS = 20_000
PASSING = 0.2


class Peer:
    def __init__(self, row, seed=0):
        self.row = row
        self.generator = np.random.Generator(np.random.SFC64(seed))
        self.step = formula(row["step"], "s, z", np)
        self.g = formula(row["g"], "s", np)
        self.stop = formula(row["stop"], "s", np) if "stop" in row else None
        self.start = np.array(row["start"])[:, None]
        self.horizon = row.get("steps")

    def noise(self, count):
        """NumPy's own samplers, which are quicker than SciPy's."""
        generator = self.generator
        samplers = {
            "uniform": lambda: generator.random(count),
            "norm": lambda scale=1.0: scale * generator.standard_normal(count),
            "expon": lambda scale: scale * generator.standard_exponential(count),
            "lomax": lambda c, scale: scale * np.expm1(generator.standard_exponential(count) / c),
        }
        return [samplers[spec["dist"]](**spec["params"]) for spec in self.row["noise"]]

    def has_ended(self, s, age):
        if self.row["measure"] != "probability":
            return s[0] == self.start[0]
        return self.stop(s) if self.stop else age >= self.horizon

    def stage(self, s, age, level):
        """The paths that bring g down to `level`, with their states and ages when they do."""
        number = np.arange(len(age))
        passed = []
        has_ended = np.zeros(len(age), bool)
        while len(number):
            has_passed = self.g(s) <= level
            is_done = has_passed | has_ended
            if is_done.any():
                (where,) = np.nonzero(has_passed)
                passed.append((number[where], np.array([row[where] for row in s]), age[where]))
                (where,) = np.nonzero(~is_done)
                number = number[where]
                s = [row[where] for row in s]
                age = age[where]
            s = self.step(s, self.noise(len(number)))
            age = age + 1
            has_ended = self.has_ended(s, age)
        return [np.concatenate(parts, axis=-1) for parts in zip(*passed, strict=True)]

    def to_end(self, s, age):
        """For each path until it ends: its least g, its steps, and those that it spends failed."""
        least = np.array(self.g(s), float)
        steps = np.zeros(len(age))
        failed = np.zeros(len(age))
        number = np.arange(len(age))
        while len(number):
            steps[number] += 1
            failed[number] += self.g(s) <= 0
            s = self.step(s, self.noise(len(number)))
            age = age + 1
            least[number] = np.minimum(least[number], self.g(s))
            is_done = self.has_ended(s, age)
            if self.row["measure"] != "unavailability":
                is_done = is_done | (self.g(s) <= 0)
            (where,) = np.nonzero(~is_done)
            number = number[where]
            s = [row[where] for row in s]
            age = age[where]
        return least, steps, failed

    def starts(self, count):
        return np.repeat(self.start, count, axis=1), np.zeros(count, int)

    def resampled(self, s, age, count):
        """Copies of the paths that have steps left, and the share of the paths that those are."""
        (alive,) = np.nonzero(age < (self.horizon or np.inf))
        parents = alive[self.generator.integers(len(alive), size=count)] if len(alive) else alive
        return parents, s[:, parents], age[parents], len(alive) / max(len(age), 1)

    def levels(self):
        s, age = self.starts(PILOT_PATHS)
        levels = []
        while len(age):
            least, _, _ = self.to_end(s, age)
            # With ties, the level must still be a new one.
            further = least[least < least.max()]
            level = min(np.quantile(least, PASSING, method="lower"), further.max(initial=-np.inf))
            if level <= 0:
                break
            levels.append(level)
            _, s, age = self.stage(s, age, level)
            _, s, age, _ = self.resampled(s, age, PILOT_PATHS)
        return [*levels, 0.0]

    def run(self, levels, count=PATHS):
        """The part of the estimate's rare factor that descends from each first path."""
        s, age = self.starts(count)
        ancestor = np.arange(count)
        weight = 1.0
        parts = np.zeros(count)
        for level in levels:
            number, s, age = self.stage(s, age, level)
            ancestor = ancestor[number]
            has_failed = self.g(s) <= 0
            reward = np.ones(has_failed.sum())
            if self.row["measure"] == "unavailability":
                _, _, reward = self.to_end(s[:, has_failed], age[has_failed])
            parts += np.bincount(ancestor[has_failed], weight * reward, count)
            ancestor = ancestor[~has_failed]
            parents, s, age, alive = self.resampled(s[:, ~has_failed], age[~has_failed], count)
            if not len(parents):
                break
            weight *= alive * len(ancestor) / count
            ancestor = ancestor[parents]
        return parts

    def seconds_to(self, rtol, budget):
        """The time to a relative error, from the variance of runs that take about `budget` in all.

        The pilot is not counted, nor is the error of a cycle's length. A variance that is carried
        by a few ancestors is usually too low. All three are in the peer's favour.
        """
        levels = self.levels()
        parts = []
        start = time.perf_counter()
        while time.perf_counter() - start < budget:
            parts.append(self.run(levels))
        seconds = time.perf_counter() - start
        parts = np.concatenate(parts)
        by_splitting = np.inf
        if parts.any():
            by_splitting = seconds * parts.var() / parts.mean() ** 2 / len(parts) / rtol**2
        return min(by_splitting, self.crude_seconds_to(rtol))

    def crude_seconds_to(self, rtol):
        """With a single level, which is quicker where splitting cannot help."""
        if self.row["measure"] != "probability":
            return np.inf
        start = time.perf_counter()
        self.run([0.0])
        return (time.perf_counter() - start) / PATHS / self.row["exact"] / rtol**2
