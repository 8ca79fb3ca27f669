"""`rarejax.uncertainty`: the spread of the answer when the parameters are themselves uncertain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, error_model_of, from_summary, revise, status_codes
from rarejax.core.host import host_scope
from rarejax.core.keys import folded_on_host, key_words
from rarejax.core.model import Model
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.core.summary import Mean
from rarejax.core.types import Array, Bool, Float, Key
from rarejax.core.validation import as_count
from rarejax.dist.base import Distribution, as_distribution
from rarejax.driver.estimate import estimate
from rarejax.driver.parameters import Parameters, one_model
from rarejax.driver.table import Row, Tabular
from rarejax.structure.components import groups_of
from rarejax.system.model import WithBasicEvents, deviates_of
from rarejax.system.open_psa_formulas.deviates import Deviates

# Tuned: uncertain parameters commonly move an answer by a factor of several, and beside that an
# error of 5% in each draw widens the percentiles very little.
_RTOL_OF_A_DRAW = 0.05


@dataclass(frozen=True, repr=False)
class Uncertainty(Tabular):
    """The distribution of the answer over the uncertain parameters. It prints its percentiles.

    Attributes:
        estimate: Its mean. The error counts the number of draws and any sampling within each.
        draws: The `Estimate` for each draw of the parameters.
        models: The stack of models that was drawn.
        clipped: How many drawn probabilities lay outside 0 to 1, and were moved to those ends.
    """

    estimate: Estimate
    draws: Estimate
    models: Any
    clipped: int
    columns = ("percentile", "value")

    @property
    def mean(self) -> Any:
        """The mean of the answer over the draws."""
        return self.estimate.value

    def percentile(self, q: Any) -> Any:
        """The `q`th percentile of the answer, or several, for `q` from 0 to 100."""
        return np.percentile(self.draws.value, q, axis=0)

    def rows(self) -> list[Row]:
        """The 5th, 25th, 50th, 75th and 95th percentiles, at a curve's last point."""
        return [(f"{q}%", float(np.ravel(self.percentile(q))[-1])) for q in (5, 25, 50, 75, 95)]


def uncertainty(
    key: Key,
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    n: int = 1000,
    **options: Any,
) -> Uncertainty:
    """Propagate uncertainty in a model's parameters to its answer.

    Failure rates and strengths are seldom known exactly. This draws the uncertain parameters `n`
    times, and estimates each of those models as a stack.

    Args:
        key: A JAX random key.
        model: One model.
        parameters: A law for each uncertain number, by the name that `sensitivity` prints. The name
            of a whole array gives all its elements one draw. The deviates of an Open-PSA file are
            used too, unless they are replaced here.
        n: The number of draws.
        **options: Those of `estimate`. `rtol` applies to each draw, and is 0.05 by default.

    Returns:
        An `Uncertainty`, with the `mean`, any `percentile`, and the `draws` themselves.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("a", "b"), [1e-3, 1e-3])
        >>> result = rj.uncertainty(jax.random.key(0), pumps, {"a": rj.dist.Uniform(2e-3, 4e-3)})
        >>> [f"{value:.0e}" for value in result.percentile([5, 50, 95])]
        ['2e-06', '3e-06', '4e-06']
    """
    with host_scope("uncertainty", key, model, options) as (key, model, options):
        numbers = Parameters(one_model("uncertainty", model))
        n = as_count("n", n, 2)
        deviates = deviates_of(model)
        if deviates is None and not parameters:
            raise ModelError(
                "Nothing is uncertain: the model has no deviates. Give parameters={name: law}."
            )
        deviates_key, laws_key, run_key = (folded_on_host(key, index) for index in range(3))

        drawn = numbers.copies((n,))
        has_law = np.zeros(len(numbers.values), bool)
        for index, (name, given) in enumerate(dict(parameters or {}).items()):
            positions = numbers.find(name)
            law = as_distribution(f"The law of {name!r}", given)
            drawn[:, positions] = _sample(law, folded_on_host(laws_key, index), (n, 1))
            has_law[positions] = True
        if deviates is not None:
            _draw_deviates(deviates_key, deviates, numbers, drawn, has_law)
        models = numbers.shaped(drawn)
        clipped = _clip_probabilities(models) if isinstance(models, WithBasicEvents) else 0

    draws = estimate(run_key, models, **{"rtol": _RTOL_OF_A_DRAW, **options})
    return Uncertainty(_mean_of(draws), draws, models, clipped)


@staged
def _sample(law: Distribution, key: Key, shape: tuple[int, ...]) -> Float[Array, "..."]:
    return law.sample(key, shape)


def _draw_deviates(
    key: Key,
    deviates: Deviates,
    numbers: Parameters,
    drawn: Float[np.ndarray, "draws numbers"],
    has_law: Bool[np.ndarray, " numbers"],
) -> None:
    """Fill in the columns of `drawn` that have a deviate, and no law from the user."""
    generator = np.random.default_rng(key_words(key))
    positions = numbers.shaped(np.arange(len(has_law)))

    def holder_of(kind: str, name: Any) -> Any:
        if kind == "parameter":
            return positions.parameters[name]
        return groups_of(getattr(positions, "components" if kind == "group" else kind))[name].data

    # Named parameters go first, since other deviates may read them.
    for are_parameters in (True, False):
        models = numbers.shaped(drawn)
        values = deviates.draw(generator, len(drawn), models.parameters, models.time)
        for (kind, name, *within), column in values.items():
            if (kind == "parameter") != are_parameters:
                continue
            position = jax.tree.leaves(holder_of(kind, name))[0][tuple(within)]
            if not has_law[position]:
                drawn[:, position] = column


def _clip_probabilities(models: WithBasicEvents) -> int:
    """Move plain probabilities into 0 to 1, in place, and count those that moved."""
    clipped = 0
    for group in groups_of(models.components):
        if isinstance(group.data, np.ndarray):
            clipped += int(np.sum((group.data < 0) | (group.data > 1)))
            np.clip(group.data, 0, 1, out=group.data)
    return clipped


def _mean_of(draws: Estimate) -> Estimate:
    """The draws are independent, so their scatter includes the sampling error within each."""
    error_model = error_model_of(draws)
    moments = Moments.of(np.moveaxis(draws.value, 0, -1))
    summary = Mean(moments, floor=error_model.floor[0], ceiling=error_model.ceiling[0])
    with np.errstate(all="ignore"):
        mean = from_summary(
            draws.method,
            summary,
            np.sum(draws.n_evals),
            status=np.max(status_codes(draws)),
            approximate=draws.approximate,
        )
    return revise(mean, reason=draws.reason)
