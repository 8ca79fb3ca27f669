"""Models that differ from a given one in their logic, or by a component that is left out."""

import functools
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from rarejax.core.errors import ModelError, listing
from rarejax.core.staged import staged
from rarejax.core.types import Float
from rarejax.repairable import independent_types
from rarejax.repairable.arguments import priority_ranks
from rarejax.repairable.demands import is_failed_by
from rarejax.repairable.model import Repairable
from rarejax.structure.components import Components, gather
from rarejax.structure.gates import FALSE, TRUE, Builder, Gates, component
from rarejax.structure.structure import Structure, analysis_of

ByName = dict[Hashable, Any]


def laws_by_name(model: Repairable) -> tuple[ByName, ByName]:
    """Each type's life or probability, and its repair time or `None`."""
    names = model._types.names
    life = dict(gather(model._types, model.life))
    repair = model.repair
    if repair is not None and not isinstance(repair, Components):
        repair = gather(model._types, repair)
    return life, dict.fromkeys(names) | dict(repair or {})


def rebuilt(model: Repairable, structure: Structure, life: ByName, repair: ByName) -> Repairable:
    """The model with another structure. The names that this lacks are dropped from all else."""
    kept = set(structure.names)
    priority = model.priority
    if priority is not None and not kept - set(model._types.names):
        # Under "critical" the ranks follow the logic, so those of the given model are spelt out.
        ranked = np.argsort(priority_ranks(model._types, priority))
        priority = tuple(name for name in (model._types.names[i] for i in ranked) if name in kept)
    return Repairable(
        structure,
        {name: life[name] for name in structure.names},
        {name: repair[name] for name in structure.names},
        model.crews,
        model.time,
        priority=priority,
        propagation={pair: p for pair, p in model.propagation.items() if kept.issuperset(pair)},
    )


def with_logic(model: Repairable, gates: Gates) -> Repairable:
    """The same components, crews and queue, judged by another top event."""
    return rebuilt(model, Structure(model._types.names, gates), *laws_by_name(model))


def logic_given(structure: Structure, position: int, *, failed: bool) -> Structure:
    """The structure of the other components, given the state of this one."""
    others = len(structure.names) - 1
    inputs = [component(index) for index in range(others)]
    inputs.insert(position, TRUE if failed else FALSE)
    builder = Builder(others)
    gates = builder.finish([builder.embed(analysis_of(structure).gates, inputs)])
    return Structure(structure.names[:position] + structure.names[position + 1 :], gates)


def in_long_run(model: Repairable) -> Repairable:
    """The model without the components that are never repaired, all of which have failed."""
    if not model._has_lasting_failures:
        return model
    is_lost = model._is_lost_for_good
    if is_failed_by(model, is_lost):
        names = listing(itertools.compress(model._types.names, is_lost), 5)
        raise ModelError(
            f"In the long run the system is always down, since there is no repair for {names}."
            " Pass times=, or ask for measure='mttf'."
        )
    assert model.structure is not None
    logic = _logic_after_losses(model.structure, tuple(np.flatnonzero(is_lost).tolist()))
    return rebuilt(model, logic, *laws_by_name(model))


@functools.lru_cache(maxsize=16)
def _logic_after_losses(structure: Structure, lost: tuple[int, ...]) -> Structure:
    for position in reversed(lost):
        structure = logic_given(structure, position, failed=True)
    return structure


def of_groups(model: Repairable, kept: list[int]) -> Repairable:
    """The system of only some of a model's groups."""
    life, repair = laws_by_name(model)
    number = {old: new for new, old in enumerate(kept)}
    modes = model._standby_modes[kept].tolist()
    priority = model.priority
    if isinstance(priority, tuple):
        priority = tuple(number[each] for each in priority if each in number)  # type: ignore[index]
    propagation = {
        (number[source], number[target]): p
        for (source, target), p in model.propagation.items()
        if source in number and target in number
    }
    return Repairable.from_groups(
        [model.counts[each] for each in kept],
        [model.required[each] for each in kept],
        [life[each] for each in kept],
        [repair[each] for each in kept],
        model.crews,
        modes,
        model.time,
        dormancy=np.asarray(model.dormancy)[kept] if "warm" in modes else None,
        priority=priority,  # type: ignore[arg-type]
        propagation=propagation,
    )


def are_independent(model: Repairable) -> bool:
    """Whether no type's failures or repairs affect another's."""
    spreads = any(source != target for source, target in model._propagation_pairs.tolist())
    return not model._has_queue and not spreads


@staged
def long_run_probabilities(model: Repairable) -> Float[np.ndarray, " types"]:
    """The unavailability of each component of a structure, if they `are_independent`."""
    return independent_types.long_run_states(model).down  # type: ignore[return-value]
