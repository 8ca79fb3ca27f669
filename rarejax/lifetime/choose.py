"""The choice of method behind `"auto"` and `"sampling"`, for a system's lifetime.

In order of preference: the exact diagram, direct sampling where each lifetime is cheap, and
multilevel Monte Carlo for a long list of sets that does not factor.
"""

from dataclasses import replace

from rarejax.core.estimator import accepted
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import Key
from rarejax.lifetime import _crude, _exact, _mlmc
from rarejax.lifetime.heavy_tails import has_power_laws
from rarejax.lifetime.hierarchy import listed_sets
from rarejax.lifetime.laws import laws_of, on_demand
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System

# These are checked on the reference systems and on "mixed-tails" in tests/problems/lifetime.py.

# Tuned: quadrature evaluates the diagram at a thousand times or more, so beyond this size sampling
# answers sooner.
_MOST_NODES_FOR_QUADRATURE = 300_000

# Tuned: a list with up to this many members in all, or one that factors into a circuit of under so
# many nodes, is too cheap to repay the pilot of `mlmc`.
_MOST_MEMBERS_OF_SHORT_LIST = 20_000
_MOST_NODES_OF_SMALL_CIRCUIT = 5_000


def choose(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    def planned(method: Method, reason: str, options: Options = options) -> Plan:
        assert method.plan is not None
        plan = method.plan(key, model, goal, accepted(method.estimator, options))
        return replace(plan, reason=reason)

    analysis = analysis_of(model.structure)
    # A component that may never fail has the heaviest tail of all.
    is_heavy_tailed = has_power_laws(laws_of(model)) or on_demand(model).any()
    sets = listed_sets(model.structure)
    is_long_list = False
    factored_nodes = 0
    if sets is not None and len(sets.members) > _MOST_MEMBERS_OF_SHORT_LIST:
        is_long_list = True
        factored_nodes = len(sets.family)
    is_cheap_to_sample = factored_nodes < _MOST_NODES_OF_SMALL_CIRCUIT

    # A list that factors badly has a large diagram too, which is then not worth trying to build.
    max_nodes = options.get("max_nodes", MAX_NODES)
    may_try_diagram = goal.exact_allowed and factored_nodes < _MOST_NODES_FOR_QUADRATURE
    if may_try_diagram and analysis.diagram_fits(max_nodes, goal.deadline):
        nodes = len(analysis.diagram(max_nodes))
        # A few times need no quadrature, and heavy tails may leave a sampler no finite variance.
        is_quick = nodes < _MOST_NODES_FOR_QUADRATURE or options.get("times") is not None
        if is_quick or is_heavy_tailed or "max_nodes" in options:
            return planned(_exact.METHOD, f"The decision diagram fits, with {nodes:,} nodes.")

    # With heavy tails, the coarse levels of `mlmc` may have an infinite variance of their own.
    if not is_cheap_to_sample and not is_heavy_tailed:
        reason = (
            "The list of sets is long and does not factor, so most samples use only a part of it."
        )
        return planned(_mlmc.METHOD, reason)

    if not is_cheap_to_sample:
        reason = "The tails are heavy, so every sample uses the whole list of sets."
    elif is_long_list:
        reason = "The list of sets factors into a small circuit, so each lifetime is cheap to draw."
    else:
        reason = "Each lifetime is cheap to draw."
    return planned(_crude.METHOD, reason, {"factored": is_cheap_to_sample, **options})
