"""One timed case in this process: `python -m bench.exact.cases LIBRARY CASE [ARGUMENT]`.

Imports come first and are not timed. Building the model is, and so is any compiling. It prints the
CPU seconds and the answers, by which the two libraries are checked against each other.
"""

import gc
import importlib
import itertools
import json
import sys
import time

import networkx as nx
import numpy as np

SETS = 1000
SECONDS_OF_SWEEP = 5.0
UNITS = 6
FAILURE_RATES = 1e-3 * (1 + np.arange(UNITS) / 5)
REPAIR_RATES = 1 / (1 + np.arange(UNITS) / 3)

# Ten stages in series, each of three unlike blocks in parallel.
STAGES = np.arange(30).reshape(10, 3).tolist()
SHAPES = np.linspace(1.1, 3.0, 30)
SCALES = np.linspace(1500.0, 800.0, 30)
TIMES = np.linspace(10.0, 2000.0, 200)
MISSION = 500.0


def factors(count):
    """Those by which the parameter sets of a sweep differ, for each of `count` parameters."""
    return np.random.default_rng(0).uniform(0.5, 2.0, (SETS, count))


class Ours:
    def __init__(self):
        import jax

        import rarejax as rj

        # The package imports its parts when they are first used.
        for name in (
            "system.methods",
            "lifetime.methods",
            "repairable.methods",
            "structure.frontier.reduction",
        ):
            importlib.import_module(f"rarejax.{name}")
        for name in ("estimate", "importance", "series"):
            getattr(rj, name)
        self.rj = rj
        self.key = jax.random.key(0)

    def estimate(self, model, **options):
        result = self.rj.estimate(self.key, model, progress=False, **options)
        assert result.method == "exact" and np.all(result.ok)
        return result.value

    def stack_like(self, model, *leaves):
        """The stack whose leaves are these, which is quicker than to build each member."""
        import jax

        return jax.tree.unflatten(jax.tree.structure(model), leaves)

    def grid_model(self, side):
        ends = [(0, 0), (side - 1, side - 1)]
        return self.rj.System(self.rj.Structure.from_graph(nx.grid_2d_graph(side, side), ends), 0.1)

    def grid(self, side):
        return [self.estimate(self.grid_model(side))]

    def grid_sweep(self, side):
        model = self.grid_model(side)
        return self.estimate(self.stack_like(model, 0.1 * factors(len(model.structure.names))))

    def crew_model(self):
        laws = map(self.rj.dist.Exponential, (FAILURE_RATES, REPAIR_RATES))
        return self.rj.Repairable(self.rj.k_of_n(4, *range(UNITS)), *laws, crews=1)

    def crew(self):
        return [self.estimate(self.crew_model())]

    def crew_sweep(self):
        repair = np.tile(REPAIR_RATES, (SETS, 1))
        return self.estimate(
            self.stack_like(self.crew_model(), FAILURE_RATES * factors(UNITS), repair)
        )

    def blocks_model(self, time=None):
        logic = self.rj.series(*(self.rj.parallel(*stage) for stage in STAGES))
        return self.rj.System(logic, self.rj.dist.Weibull(SHAPES, SCALES), time)

    def curve(self):
        model = self.blocks_model()
        return [*self.estimate(model, times=TIMES)[20:], self.estimate(model, measure="mttf")]

    def importances(self):
        result = self.rj.importance(self.key, self.blocks_model(MISSION), progress=False)
        measures = result.birnbaum, result.risk_achievement_worth, result.fussell_vesely
        return [measure[block] for measure in measures for block in range(30)]

    def mttf_sweep(self):
        stack = self.stack_like(
            self.blocks_model(), np.tile(SHAPES, (SETS, 1)), SCALES * factors(30)
        )
        return self.estimate(stack, measure="mttf")


class Theirs:
    def __init__(self):
        import repyability
        import surpyval

        # It imports much when it is first used, so that is done here on a model of one block.
        law = surpyval.Weibull.from_params([1.0, 2.0])
        repyability.NonRepairableRBD([("s", 0), (0, "t")], {0: law}).mean()
        self.rp = repyability
        self.laws = surpyval

    def grid(self, side, scales=None):
        edges = list(nx.grid_2d_graph(side, side).edges)
        law = self.laws.FixedEventProbability.from_params
        laws = [law(0.1)] * len(edges) if scales is None else list(map(law, 0.1 * scales))
        links = {index: (*edge, laws[index]) for index, edge in enumerate(edges)}
        return [self.rp.Network(links, (0, 0), (side - 1, side - 1)).ff()]

    def grid_sweep(self, side):
        return self.sweep(lambda scales: self.grid(side, scales), 2 * side * (side - 1))

    def crew(self, scales=1.0):
        law = self.laws.Exponential.from_params
        units = {
            unit: {"reliability": law([failure]), "repairability": law([repair])}
            for unit, (failure, repair) in enumerate(
                zip(FAILURE_RATES * scales, REPAIR_RATES, strict=True)
            )
        }
        edges = [("s", unit) for unit in units] + [(unit, "t") for unit in units]
        return [
            self.rp.RepairableRBD(edges, units, k={"t": 4}, repair_crews=1).mean_unavailability()
        ]

    def crew_sweep(self):
        return self.sweep(self.crew, UNITS)

    def blocks_model(self, scales=1.0):
        pairs = enumerate(zip(SCALES * scales, SHAPES, strict=True))
        laws = {block: self.laws.Weibull.from_params(list(pair)) for block, pair in pairs}
        layers = [["s"], *STAGES, ["t"]]
        edges = [(a, b) for left, right in itertools.pairwise(layers) for a in left for b in right]
        return self.rp.NonRepairableRBD(edges, laws)

    def curve(self):
        model = self.blocks_model()
        return [*model.ff(TIMES)[20:], model.mean()]

    def importances(self):
        model = self.blocks_model()
        model.criticality_importance(MISSION)
        model.risk_reduction_worth(MISSION)
        methods = model.birnbaum_importance, model.risk_achievement_worth, model.fussell_vesely
        measures = [method(MISSION) for method in methods]
        return [measure[block] for measure in measures for block in range(30)]

    def mttf_sweep(self):
        return self.sweep(lambda scales: [self.blocks_model(scales).mean()], 30)

    def sweep(self, solve, parameters):
        """The first sets, and no more once some seconds have gone. The time is scaled to all."""
        answers = []
        start = time.process_time()
        for scales in factors(parameters):
            answers += solve(scales)
            if time.process_time() - start > SECONDS_OF_SWEEP:
                break
        return answers


if __name__ == "__main__":
    library, name, *arguments = sys.argv[1:]
    case = getattr({"rarejax": Ours, "repyability": Theirs}[library](), name)
    # The imports leave a full collection due, which would fall on either library by chance.
    gc.collect()
    start = time.process_time()
    answers = [float(np.ravel(answer)[0]) for answer in case(*map(int, arguments))]
    seconds = time.process_time() - start
    if name.endswith("sweep"):
        seconds *= SETS / len(answers)
    print(json.dumps({"seconds": seconds, "answers": answers}))
