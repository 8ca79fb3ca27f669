"""Sequences whose diagrams do not fit, each by the multilevel splitting of `system.splitting`.

One compiled sampler serves them all. With a selector s_k for each formula F_k, it is given the
fault tree OR_k (s_k AND F_k), and is run once for each k, with s_k certain and the others
impossible. Each run has the dominant cut sets of its own formula as its exact part.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax import system
from rarejax.core.arrays import is_concrete
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary, status_codes, summary_of
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import Array, Float, Key
from rarejax.event_tree import diagrams, on_host
from rarejax.event_tree._exact import SequenceDetails, needed_formulas
from rarejax.event_tree.diagrams import Built, Diagrams
from rarejax.event_tree.logic import structure_of_formula
from rarejax.event_tree.model import EventTree, logic_of
from rarejax.event_tree.sum_of_terms import SumOfTerms
from rarejax.event_tree.terms import (
    as_measure,
    ceiling_of,
    default_measure,
    numbers_of,
    terms_of,
    warn_of_lacking_frequency,
)
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.gates import TRUE, Builder, component
from rarejax.structure.simplify import simplified
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system import exact_part
from rarejax.system.folding import Switches
from rarejax.system.model import System

# Tuned: as for `system.splitting`, whose cells in the calibration matrix check it.
_POPULATION = 2**15
# Tuned: any value leaves the estimate unbiased. With it, the smallest cut sets are taken.
_UNKNOWN_PROBABILITY = 0.01


class Sampled(eqx.Module):
    """The `prepared` option of `splitting`.

    Attributes:
        diagrams: Those of the formulas that are not sampled.
        dominant: The dominant cut sets of each case, along a first axis.
        cases: Each formula that is sampled, with a phase in which it is needed.
        selected: The fault tree whose last components select among the cases.
    """

    diagrams: Diagrams
    dominant: Any
    cases: tuple[tuple[int, int], ...] = eqx.field(static=True)
    selected: Structure = eqx.field(static=True)


def never_sampled(model: EventTree, structure: Structure) -> list[int]:
    """The formulas that are constants, and those of initiators, which are divided by."""
    outputs = analysis_of(structure).gates.outputs
    initiating = {each for initiator in logic_of(model).initiators for each in initiator.formulas}
    return [each for each in needed_formulas(model) if outputs[each] <= TRUE or each in initiating]


def _with_selectors(structure: Structure, formulas: list[int]) -> tuple[Structure, Structure]:
    """The structure with a selector for each of `formulas`, unused and then used."""
    count = len(structure.names)
    names = [*structure.names, *(("selector", case) for case in range(len(formulas)))]
    builder = Builder(len(names))
    # Plant models repeat their support systems in every fault tree, and shrink many times over.
    gates = simplified(analysis_of(structure).gates)
    outputs = builder.embed_outputs(gates, [component(index) for index in range(count)])
    chosen = [
        builder.all_of([component(count + case), outputs[formula]])
        for case, formula in enumerate(formulas)
    ]
    unused = Structure(names, builder.finish(outputs))
    return unused, Structure(names, builder.finish([builder.any_of(chosen)]))


def _typical_probabilities(model: EventTree) -> Float[np.ndarray, "components phases"]:
    if is_concrete(model):
        numbers, _ = on_host.numbers_on_host(model, default_measure(model))
        return np.clip(np.nan_to_num(numbers.p[0]), 0.0, 1.0)
    return np.full((len(model.components), max(len(model.phases), 1)), _UNKNOWN_PROBABILITY)


def prepare_beside(
    model: EventTree, built: list[Built], switches: Switches, max_nodes: int
) -> Sampled | list[Built]:
    """Prepare to sample what `built` lacks. If nothing is left, it gives all the diagrams."""
    structure = diagrams.folded_structure(model, switches)
    lacking = [
        each for each in never_sampled(model, structure) if each not in diagrams.covered(built)
    ]
    of_lacking = diagrams.separate(structure, lacking, MAX_NODES)
    if len(of_lacking) < len(lacking):
        raise ModelError(
            "An initiating event's own fault tree is too large for a decision diagram."
        )
    built = [*built, *of_lacking]

    # A formula that contradicts itself would never be hit, and only its diagram can show that.
    others = [each for each in needed_formulas(model) if each not in diagrams.covered(built)]
    small = diagrams.separate(structure, others, exact_part.SMALL_DIAGRAM)
    built += [each for each in small if each.diagram.tops == (0,)]

    terms = terms_of(model, default_measure(model))
    covered = diagrams.covered(built)
    pairs = zip(terms.formula.tolist(), terms.phase.tolist(), strict=True)
    cases = tuple(dict.fromkeys(pair for pair in pairs if pair[0] not in covered))
    if not cases:
        return built

    unused, selected = _with_selectors(structure, [formula for formula, _ in cases])
    p = _typical_probabilities(model)
    dominant = [
        system.splitting.prepare(  # type: ignore[attr-defined]
            System(structure_of_formula(unused, formula), np.pad(p[:, phase], (0, len(cases))))
        )
        for formula, phase in cases
    ]
    exact = Diagrams.of(built, logic_of(model).formulas, switches, max_nodes)
    return Sampled(exact, dominant[0].stacked(dominant), cases, selected)


def prepare(model: EventTree, *, fold: bool | Switches | None = None) -> Sampled:
    """Find each sequence's likeliest cut sets, for `prepared=`. Any leave the estimate unbiased.

    Args:
        model: The event tree. If its numbers are traced, the smallest cut sets are taken.
        fold: Whether to fold the basic events whose probability is 0 or 1 into the logic first.
    """
    prepared = prepare_beside(model, [], on_host.switches_of(model, fold), MAX_NODES)
    if not isinstance(prepared, Sampled):
        raise ModelError("No sequence depends on a basic event, so there is nothing to sample.")
    return prepared


@estimator(EventTree, prepare, consumed=("fold",))
def splitting(
    key: Key,
    model: EventTree,
    n: int,
    *,
    measure: str | None = None,
    max_levels: int = 2000,
    fold: bool | Switches | None = None,
    prepared: Sampled | None = None,
) -> Estimate:
    """Estimate the value of every sequence by multilevel splitting, with no shared diagram.

    Each sequence has a population of its own, and its likeliest cut sets are taken exactly. It does
    not suit a sequence whose success branches rule out nearly all the ways in which its failures
    could occur, and then ends as `OUT_OF_RANGE`.

    Args:
        key: A JAX random key.
        model: The event tree, or a `total` of it.
        n: The size of each sequence's population.
        measure: `"probability"` given the initiator, or `"frequency"`, as for `exact`.
        max_levels: How many stages may be tried.
        fold: Whether to fold the basic events whose probability is 0 or 1 into the logic first.
        prepared: The result of `splitting.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate`, with a value for each of the model's `sequences`, or one for a total. Its
        status is the worst that `system.splitting` gives for any of them. Its gradient is NaN for a
        basic event whose probability is exactly 0 or 1.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> from rarejax.event_tree import fork
        >>> pumps = fork("pumps", rj.at_least(4, range(8)), success="cooled", failure="dry")
        >>> tree = rj.EventTree({"leak": pumps}, 1e-5)
        >>> result = rj.event_tree.splitting(jax.random.key(0), tree, 30_000)
        >>> print(f"{result.value[1]:.0e}")
        7e-19

    References:
        L. Murray, H. Cancela and G. Rubino (2013), A splitting algorithm for network reliability
        estimation, IIE Transactions 45(2), 177-189.
    """
    assert prepared is not None
    measure = as_measure(model, measure)
    terms = terms_of(model, measure)
    numbers = numbers_of(model, measure)
    formulas, phases = np.array(prepared.cases, np.int32).T

    def of_case(case: tuple[Key, Array, Array, Any]) -> Estimate:
        case_key, p, selectors, dominant = case
        one = System(prepared.selected, jnp.concatenate([p, selectors]))
        return system.splitting(case_key, one, n, max_levels=max_levels, prepared=dominant)

    keys = jax.random.split(key, len(formulas))
    runs = jax.lax.map(
        of_case, (keys, numbers.p.T[phases], jnp.eye(len(formulas)), prepared.dominant)
    )

    known = diagrams.sums(model, prepared.diagrams, terms, numbers)
    is_case = (terms.formula[:, None] == formulas) & (terms.phase[:, None] == phases)
    weights = terms.by_row(numbers.weights[:, None] * is_case)[: len(terms.divisor)]
    weights = weights / terms.divisors(known)[:, None]
    summary = SumOfTerms(
        sampled=summary_of(runs),  # type: ignore[arg-type]
        weights=weights[0] if terms.is_total else weights,
        known=terms.results(known),
        ceiling=ceiling_of(model, measure),
    )
    exact = prepared.diagrams
    holds = exact.switches.hold_for(numbers.p, numbers.q)
    return from_summary(
        "splitting",
        summary,
        runs.n_evals.sum(),
        status=worst(status_codes(runs).max(), when(~holds, Status.INVALID_PARAMETER)),
        details=SequenceDetails(
            len(exact.parts), exact.nodes, len(exact.switches.states), len(formulas)
        ),
    )


def plan_with(prepared: Sampled, options: Options) -> Plan:
    own = {name: options[name] for name in options.keys() & {"max_levels"}}
    return Plan("splitting", {**own, "prepared": prepared}, _POPULATION)


def plan(key: Key, model: EventTree, goal: Goal, options: Options) -> Plan:
    warn_of_lacking_frequency(model, as_measure(model, goal.measure))
    return plan_with(options.get("prepared") or prepare(model, fold=options.get("fold")), options)


METHOD = Method(splitting, plan)
