"""`rarejax.uncertainty`: the spread of the answer when the parameters are themselves uncertain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import Key
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary, revise
from rarejax.core.host import host_scope
from rarejax.core.keys import folded_on_host, key_words
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.core.summary import Mean
from rarejax.core.validation import as_count
from rarejax.dist.base import as_distribution
from rarejax.driver.parameters import Parameters, one_model
from rarejax.driver.run import estimate
from rarejax.driver.table import Tabular


@dataclass(frozen=True, repr=False)
class Uncertainty(Tabular):
    """The distribution of the answer over the uncertain parameters.

    Attributes:
        estimate: Its mean. The error counts the number of draws and any sampling within each.
        draws: The `Estimate` for each draw of the parameters.
        models: The stack of models that was drawn.
        clipped: How many drawn probabilities lay outside [0, 1] and were moved to its ends.
    """

    estimate: Estimate
    draws: Estimate
    models: Any
    clipped: int
    columns = ("percentile", "value")

    @property
    def mean(self) -> Any:
        return self.estimate.value

    def percentile(self, q: Any) -> Any:
        """The `q`th percentile, or several, for `q` from 0 to 100."""
        return np.percentile(self.draws.value, q, axis=0)

    def rows(self) -> list[tuple[Any, ...]]:
        return [(f"{q}%", float(np.ravel(self.percentile(q))[-1])) for q in (5, 25, 50, 75, 95)]


def uncertainty(
    key: Key,
    model: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    n: int = 1000,
    **options: Any,
) -> Uncertainty:
    """Draw the uncertain parameters `n` times, and estimate each of those models.

    Args:
        parameters: A law for each uncertain number, by the name that `sensitivity` prints. The name
            of a whole array gives all its elements one draw. The deviates of an Open-PSA file are
            used too, unless replaced.
        options: As for `estimate`, except that `rtol`, which applies to each draw, is 0.05 by
            default.
    """
    with host_scope("uncertainty", key, model, options) as (key, model, options):
        numbers = Parameters(one_model("uncertainty", model))
        n = as_count("n", n, 2)
        deviates = getattr(model, "_deviates", None)
        laws = dict(parameters or {})
        if deviates is None and not laws:
            raise ModelError(
                "Nothing is uncertain: the model has no deviates. Give parameters={name: law}."
            )
        file_key, law_key, run_key = (folded_on_host(key, i) for i in range(3))
        drawn = np.tile(numbers.values, (n, 1))
        given = np.zeros(len(numbers.values), bool)
        for i, (name, law) in enumerate(laws.items()):
            where = numbers.find(name).ravel()
            law = as_distribution(f"The law of {name!r}", law)
            drawn[:, where] = _sample(law, folded_on_host(law_key, i), (n, 1))
            given[where] = True
        if deviates is not None:
            _draw_deviates(
                np.random.default_rng(key_words(file_key)), deviates, numbers, drawn, given
            )
        models = numbers.shaped(drawn)
        clipped = 0
        for group in getattr(getattr(models, "components", None), "_groups", ()):
            if isinstance(group, np.ndarray):
                clipped += int(np.sum((group < 0) | (group > 1)))
                np.clip(group, 0, 1, out=group)
    draws = estimate(run_key, models, **{"rtol": 0.05, **options})
    spread = draws._spread
    code = np.max(draws._code)
    summary = Mean(
        Moments.of(np.moveaxis(draws.value, 0, -1)),
        floor=spread.floor[0],
        ceiling=spread.ceiling[0],
    )
    with np.errstate(all="ignore"):
        mean = from_summary(
            draws.method, summary, np.sum(draws.n_evals), status=code, approximate=draws.approximate
        )
    return Uncertainty(revise(mean, reason=draws.reason), draws, models, clipped)


@staged
def _sample(law: Any, key: Key, shape: tuple[int, ...]) -> np.ndarray:
    return law.sample(key, shape)


def _draw_deviates(
    rng: np.random.Generator,
    deviates: Any,
    numbers: Parameters,
    drawn: np.ndarray,
    given: np.ndarray,
) -> None:
    """Fill in `drawn`. Named parameters go first, since other deviates may read them."""
    places = numbers.shaped(np.arange(len(given)))
    for kind in ("parameter", "group"):
        models = numbers.shaped(drawn)
        for target, values in deviates.draw(
            rng, len(drawn), models.parameters, models.time
        ).items():
            if target[0] == kind:
                leaf = (
                    places.parameters[target[1]]
                    if kind == "parameter"
                    else places.components._groups[target[1]]
                )
                where = jax.tree.leaves(leaf)[0][target[2:]]
                drawn[:, where] = drawn[:, where] if given[where] else values
