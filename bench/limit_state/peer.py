"""OpenTURNS on the reference problems, with symbolic models and large blocks."""

import functools
import time
import types

import numpy as np
import openturns as ot

SECONDS = 0.7


class Formula:
    """Builds the text of a symbolic function out of Python's operators."""

    __array_ufunc__ = None

    def __init__(self, text):
        self.text = text

    def __str__(self):
        return self.text


def _call(name):
    return lambda *arguments: Formula(f"{name}({', '.join(map(str, arguments))})")


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "^"}.items():
    setattr(Formula, f"__{_name}__", lambda a, b, sign=_sign: Formula(f"({a}{sign}{b})"))
    setattr(Formula, f"__r{_name}__", lambda a, b, sign=_sign: Formula(f"({b}{sign}{a})"))

XP = types.SimpleNamespace(
    pi=np.pi,
    sqrt=_call("sqrt"),
    abs=_call("abs"),
    minimum=_call("min"),
    maximum=_call("max"),
    sum=lambda x, axis: Formula(f"({'+'.join(map(str, x))})"),
)
LAWS = {
    "norm": lambda loc, scale: ot.Normal(loc, scale),
    "lognorm": lambda s, scale: ot.LogNormal(np.log(scale), s),
    "uniform": lambda loc, scale: ot.Uniform(loc, loc + scale),
    "gumbel_r": lambda loc, scale: ot.Gumbel(scale, loc),
    "expon": lambda scale: ot.Exponential(1 / scale),
}


def event(row):
    """A reference row as an OpenTURNS event."""
    laws = [LAWS[s["dist"]](**s["params"]) for s in row["inputs"] for _ in range(s.get("count", 1))]
    names = [f"x{i}" for i in range(len(laws))]
    text = str(eval(row["g"], {"xp": XP, "x": [Formula(name) for name in names]}))
    if all(s["dist"] == "norm" for s in row["inputs"]):  # Its own class is the quickest.
        joint = ot.Normal(
            [law.getMean()[0] for law in laws], [law.getStandardDeviation()[0] for law in laws]
        )
    else:
        joint = ot.JointDistribution(laws)
    vector = ot.CompositeRandomVector(ot.SymbolicFunction(names, [text]), ot.RandomVector(joint))
    return ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0)


def _streamed(algorithm, block):
    """`(seconds, value, standard error)` of a run that stops at 1% or when its time is up."""
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(10**9)
    algorithm.setMaximumCoefficientOfVariation(0.01)
    algorithm.setMaximumTimeDuration(SECONDS)
    start = time.perf_counter()
    algorithm.run()
    result = algorithm.getResult()
    return (
        time.perf_counter() - start,
        result.getProbabilityEstimate(),
        result.getStandardDeviation(),
    )


def crude(event):
    return 0.0, *_streamed(
        ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), 10_000
    )


def directional(event):
    return 0.0, *_streamed(ot.DirectionalSampling(event), 100)


def design_point(solver, event):
    start = time.perf_counter()
    solver = solver()
    law = event.getAntecedent().getDistribution()
    solver.setStartingPoint(law.getMean() + 0.1 * law.getStandardDeviation())
    solver.setMaximumCallsNumber(5000)
    solver.setMaximumTimeDuration(SECONDS)
    form = ot.FORM(solver, event)
    form.run()
    sampler = ot.PostAnalyticalImportanceSampling(form.getResult())
    return time.perf_counter() - start, *_streamed(sampler, 5000)


def _population(algorithm, size):
    algorithm.setBlockSize(size)
    algorithm.setMaximumOuterSampling(1)
    algorithm.setMaximumTimeDuration(4 * SECONDS)
    start = time.perf_counter()
    algorithm.run()
    result = algorithm.getResult()
    return (
        0.0,
        time.perf_counter() - start,
        result.getProbabilityEstimate(),
        result.getStandardDeviation(),
    )


def subset(event):
    return _population(ot.SubsetSampling(event), 10_000)


def cross_entropy(event):
    return _population(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.2), 10_000)


METHODS = {
    "crude": crude,
    "directional": directional,
    "FORM and sampling": functools.partial(design_point, ot.AbdoRackwitz),
    "FORM (Cobyla) and sampling": functools.partial(design_point, ot.Cobyla),
    "subset": subset,
    "cross-entropy": cross_entropy,
}


def best(row):
    """The method that is right and soonest reaches an error of 1%, and its time.

    The time of a run that was cut short is scaled up to that error.
    """
    ot.Log.Show(ot.Log.NONE)
    times = {}
    problem = event(row)
    for name, method in METHODS.items():
        ot.RandomGenerator.SetSeed(0)
        try:
            fixed, seconds, value, error = method(problem)
        except Exception:  # OpenTURNS raises when a search or a level fails.
            continue
        if 0 < error < 0.3 * value and abs(value - row["exact"]) <= 4 * error:
            times[name] = fixed + seconds * (error / value / 0.01) ** 2
    return min(times.items(), key=lambda item: item[1])
