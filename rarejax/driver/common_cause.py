"""`rarejax.common_cause`: a model in which some like components can also fail together."""

import itertools
import math
import operator
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from rarejax.core.arrays import is_concrete
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimator import check_model
from rarejax.core.types import Numbers
from rarejax.core.validation import as_float, require
from rarejax.dist import Distribution, Exponential, Weibull
from rarejax.repairable import variants
from rarejax.repairable.model import Repairable
from rarejax.structure.components import groups_of
from rarejax.structure.gates import Builder, component
from rarejax.structure.names import members as in_fixed_order
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.common_cause import FIRST_LEVELS, BySize, event_name, fractions
from rarejax.system.model import System
from rarejax.system.open_psa_formulas.formulas import Formulas
from rarejax.system.restored import Restored, numbers_of

WithComponents = TypeVar("WithComponents", System, Repairable)

_OPERATIONS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}
# Derived: this allows every subset of twelve members, which is more than data exist for.
_MOST_EVENTS = 4095


def common_cause(
    model: WithComponents,
    members: Iterable[Hashable],
    *,
    beta: Numbers | None = None,
    greek: Numbers | None = None,
    alpha: Numbers | None = None,
) -> WithComponents:
    """Make a group of like components able to fail together, from one cause.

    The members' probability, or their rate of failure, is shared out between independent events. A
    member's own event keeps its name. That of several is a new component, such as `"[a b]"`, which
    fails them all. In a `Repairable` it has the members' repair time, and takes one crew.

    Give one of `beta`, `greek` and `alpha`. They may be traced, so `jax.grad` applies to them.

    Args:
        model: A `System`, or a `Repairable` with a structure.
        members: Two or more of its components. They must have one probability, one exponential or
            Weibull law, or be `ProofTested` or `Monitored` alike.
        beta: The fraction of a member's failures that fail the whole group.
        greek: The multiple Greek letters β, γ, and so on. Each is the probability that a failure
            which involves so many members involves at least one more.
        alpha: The fractions of the group's failures that involve 1, 2, and more members.

    Returns:
        A model of the same kind. For several groups, call this on it again.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("a", "b"), 1e-3)
        >>> pumps = rj.common_cause(pumps, ["a", "b"], beta=0.1)
        >>> pumps.structure.names
        ('a', 'b', '[a b]')
        >>> print(f"{rj.estimate(jax.random.key(0), pumps).value:.3e}")
        1.008e-04

    References:
        A. Mosleh, D. M. Rasmuson and F. M. Marshall (1998), Guidelines on modeling common-cause
        failures in probabilistic risk assessment, NUREG/CR-5485.
    """
    check_model("common_cause", model, Repairable if isinstance(model, Repairable) else System)
    structure = model.structure
    if structure is None:
        raise ModelError("Groups of units have no names. Give from_groups a propagation= instead.")
    names = _member_names(structure, members)
    shares = _shares(len(names), beta=beta, greek=greek, alpha=alpha)
    subsets = [each for k in shares if k > 1 for each in itertools.combinations(names, k)]
    expanded = _expanded(structure, subsets)

    def shared_out(data: dict[Hashable, Any]) -> dict[Hashable, Any]:
        common = _common_value(data, names, "probability or life")
        scaled = {k: _scaled(common, share) for k, share in shares.items()}
        of_subsets = {event_name(subset): scaled[len(subset)] for subset in subsets}
        return data | dict.fromkeys(names, scaled[1]) | of_subsets

    if isinstance(model, Repairable):
        life, repair = variants.laws_by_name(model)
        repair |= dict.fromkeys(
            map(event_name, subsets), _common_value(repair, names, "repair time")
        )
        return variants.rebuilt(model, expanded, shared_out(life), repair)
    if any(isinstance(group.data, Formulas) for group in groups_of(model.components)):
        raise ModelError("This model has a file's formulas. Define the CCF group in that file.")
    return System(expanded, shared_out(dict(model.components)), model.time)


def _member_names(structure: Structure, members: Iterable[Hashable]) -> list[Hashable]:
    given = [members] if isinstance(members, str) else list(in_fixed_order(members))
    names = [structure.names[analysis_of(structure).position(name)] for name in given]
    if len(set(names)) < max(len(names), 2):
        raise ModelError(
            f"A common-cause group needs two or more different members, not {given!r}."
        )
    return names


def _shares(n: int, **given: Numbers | None) -> BySize:
    """Q_k / Q, for k = 1 and each other size of subset that can fail."""
    chosen = [name for name, value in given.items() if value is not None]
    if len(chosen) != 1:
        raise ModelError("Give exactly one of beta=, greek= and alpha=.")
    (name,) = chosen
    model = {"beta": "beta-factor", "greek": "MGL", "alpha": "alpha-factor"}[name]
    factors = as_float(name, given[name]).reshape(-1)
    require(name, factors, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    if name == "alpha":
        require("The first alpha", factors[:1], lambda x: x > 0, "positive")

    first = n if name == "beta" else FIRST_LEVELS[model]
    most = n + 1 - first
    if not 1 <= len(factors) <= most:
        wanted = "one number" if most == 1 else f"from 1 to {most} numbers"
        raise ModelError(f"For a group of {n}, {name} must be {wanted}, not {len(factors)}.")
    shares = fractions(
        model, n, dict(enumerate(factors, first)), lambda op, a, b: _OPERATIONS[op](a, b)
    )
    shares = {
        k: share for k, share in shares.items() if k == 1 or not is_concrete(share) or share > 0
    }
    if sum(math.comb(n, k) for k in shares if k > 1) > _MOST_EVENTS:
        raise ModelError(
            f"This group would need more than {_MOST_EVENTS:,} events."
            " Give fewer factors, or beta=."
        )
    return shares


def _expanded(structure: Structure, subsets: list[tuple[Hashable, ...]]) -> Structure:
    """The structure in which each component has failed if any event that holds it has."""
    new_names = [event_name(subset) for subset in subsets]
    if clashes := set(new_names).intersection(structure.names):
        raise ModelError(f"The model already has the event {listing(sorted(clashes), 3)}.")
    causes = {name: [component(index)] for index, name in enumerate(structure.names)}
    for index, subset in enumerate(subsets, len(causes)):
        for name in subset:
            causes[name].append(component(index))
    builder = Builder(len(causes) + len(subsets))
    top = builder.embed(analysis_of(structure).gates, list(map(builder.any_of, causes.values())))
    return Structure([*structure.names, *new_names], builder.finish([top]))


def _common_value(data: dict[Hashable, Any], names: list[Hashable], what: str) -> Any:
    """The mean of the members' numbers, which are equal, so that each has a share of a gradient."""
    values = [data[name] for name in names]
    leaves = jax.tree.leaves(values[0])
    kind: Any = jax.tree.structure(values[0])
    for name, value in zip(names, values, strict=True):
        is_alike = kind == jax.tree.structure(value)
        if is_alike and is_concrete(values):
            is_alike = np.array_equal(jax.tree.leaves(value), leaves)
        if not is_alike:
            raise ModelError(
                f"The members of a common-cause group must have the same {what}, and {name!r}"
                f" differs from {names[0]!r}."
            )
    if is_concrete(values):
        return values[0]
    return jax.tree.map(lambda *numbers: sum(numbers) / len(numbers), *values)


def _scaled(data: Any, share: Any) -> Any:
    """The probability, or the law whose hazard rate is, this share of that given."""
    if isinstance(data, Exponential):
        return Exponential(share * data.rate)
    if isinstance(data, Weibull):
        return Weibull(data.shape, data.scale * share ** (-1 / data.shape))
    if isinstance(data, Restored):
        numbers = numbers_of(data)
        rates = {name: share * numbers[name] for name in numbers.keys() & {"rate", "detected_rate"}}
        return type(data)(**(numbers | rates))
    if isinstance(data, Distribution):
        raise ModelError(
            "A common cause shares out a hazard rate, which needs an Exponential or a Weibull life,"
            f" not a {type(data).__name__}."
        )
    return share * data
