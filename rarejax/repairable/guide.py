"""An approximation V of each state's chance of leading to system failure before all is repaired.

It steers importance sampling, and its logarithm is RESTART's automatic importance function. It is
made from the mean times alone. An error in it adds variance and no bias.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, fusion_barrier, look_up
from rarejax.dist import Distribution, Exponential, Gamma
from rarejax.dist.base import typical_value
from rarejax.repairable.dynamics import Bias
from rarejax.repairable.lanes import index, select, share, total
from rarejax.repairable.model import Repairable
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS

_OTHERS = 48  # The most failed units of other types that a table tells apart.


def _rate(law: Distribution) -> Array:
    return 1 / jnp.where(jnp.isfinite(law.mean), law.mean, typical_value(law))


def mean_rates(model: Repairable, measure: str) -> tuple[Array, Array]:
    """Each type's rates of failure and repair, were its laws exponential."""
    fail = model._by_type(model.life, _rate)
    if measure == "unreliability":
        hazard = model._by_type(model.life, lambda law: -law.logsf(model.time))
        fail = jnp.where(
            hazard < 1, jnp.maximum(hazard, 1e-30) / model.time, jnp.maximum(fail, 1 / model.time)
        )
    if model.repair is None:
        return fail, jnp.zeros_like(fail)
    return fail, model._by_type(model.repair, _rate)


def _taken_rates(model: Repairable, fail: Array) -> tuple[Array, Array]:
    """For each type, the rate at which other types take a unit of it, and the chance that it takes
    its own.
    """
    sources, targets = np.array(model._pairs, np.int32).reshape(-1, 2).T
    rates = (fail * model._idle_exposure)[sources]
    none = jnp.zeros_like(fail)
    own = sources == targets
    return none.at[targets].add(rates * model._chances * ~own), none.at[targets].add(
        model._chances * own
    )


def stretches(model: Repairable, fail: Array, need: Array) -> Array:
    """A crew holds up `k` failures with a chance that goes as the k-th power of its repair time.

    This finds the cumulative hazard at which that moment peaks, and shares it between the failures.
    """
    power = jnp.maximum(need / model._crews, 1.0) if model._queues else 1.0
    hazards = np.geomspace(0.5, 300, 48)

    def of_kind(law: Distribution) -> Array:
        if isinstance(law, Exponential | Gamma):
            return 1.0
        times = jnp.minimum(law.ilogsf(-hazards[:, None]), 1 / fail.max())
        peak = jnp.asarray(hazards)[jnp.argmax(power * jnp.log(times) - hazards[:, None], axis=0)]
        return jnp.clip(1.3 * peak / power - 0.5, 1.0, 10.0)

    return jnp.ones_like(fail) if model.repair is None else model._by_type(model.repair, of_kind)


class Guide(eqx.Module):
    fail: Array
    mend: Array
    """With the end of a mission counted as a repair."""
    stretch: Array = eqx.field(kw_only=True, default=1.0)
    """For each type, how much longer than usual a repair must last for the system to fail during
    it.
    """

    @abc.abstractmethod
    def value(self, model: Repairable, failed: Array) -> Array: ...

    def refined(self, model: Repairable, failed: Array, turns: Array) -> Array:
        """The value, given the types of the first units to be repaired by a lone crew."""
        return self.value(model, failed)

    @abc.abstractmethod
    def gains(self, model: Repairable, failed: Array) -> tuple[Array, Array, Array]:
        """The first three fields of `Bias`."""

    @abc.abstractmethod
    def outlook(self, model: Repairable) -> tuple[Array, Array]:
        """Roughly the rate of system failure, and each type's part in it."""

    def bias(self, model: Repairable, failed: Array, on: Array, caution: Array) -> Bias:
        """The change of measure, which is none where `on` is false."""
        up, down, need = self.gains(model, failed)
        down = jnp.where(total(failed) > 1, down, 0.0)
        up, down = select(on, (up, down), (1.0, 1.0))
        rates = self.fail[:, None] * model._exposure(failed)
        extra = total(rates * jnp.maximum(up - 1, 0.0))
        push = share(
            extra, extra + total(rates + self.mend[:, None] * failed * jnp.minimum(down, 1.0))
        )
        stretch = jnp.where(failed > 0, jnp.reshape(self.stretch, (-1, 1)), 1.0).max(0)
        return Bias(up, down, need, push, jnp.where(on, caution, 0.0), 1 + push * stretch)


class GroupGuide(Guide):
    """A sum over the types, each from a chain on its own failed units and the number of all others."""

    table: Array

    def _at(self, own: Array, others: Array) -> Array:
        types, rows, columns = self.table.shape
        at = (index(types) * rows + jnp.clip(own, 0, rows - 1)) * columns + jnp.clip(
            others, 0, columns - 1
        )
        return fusion_barrier(look_up(jnp.ravel(self.table), fusion_barrier(at)))

    def value(self, model: Repairable, failed: Array) -> Array:
        return total(self._at(failed, total(failed) - failed))

    def refined(self, model: Repairable, failed: Array, turns: Array) -> Array:
        """The tables average over the orders of the line, and this corrects them for the order that
        it has.

        While m more units of a type fail, j repairs can end in C(m + j - 1, j) ways. Each buys
        time, but one of that type must be made up for by another failure. The argument needs repair
        rates that are alike.
        """
        length, turns = fusion_barrier((total(failed), turns))
        types = index(len(failed))
        need = jnp.maximum(model._fatal[:, None] - failed, 1).astype(float)
        again = (
            self.fail[:, None] * model._exposure(jnp.maximum(failed - 1, 0)) / self.mend[:, None]
        )
        need, again, fraction, slope = fusion_barrier(
            (need, again, share(failed.astype(float), length), again / need)
        )
        actual: Array = 1.0
        average: Array = 1.0
        for j in reversed(range(len(turns))):
            ways = jnp.where(j < length, (need + j) * (1 / (j + 1)), 0.0)
            loss = 1 - jnp.minimum(again + j * slope, 1.0)
            actual = 1 + ways * jnp.where(turns[j] == types, 1 - loss, 1.0) * actual
            average = 1 + ways * (1 - fraction * loss) * average
        alike = self.mend.max() < 2 * self.mend.min()
        return total(
            self._at(failed, length - failed)
            * fusion_barrier(jnp.where(alike, actual / average, 1.0))
        )

    def gains(self, model: Repairable, failed: Array) -> tuple[Array, Array, Array]:
        others = total(failed) - failed
        rest = 1 - np.eye(len(failed))
        parts = self._at(failed, others)
        here = total(parts)
        up, down = (
            jnp.where(
                here > 0,
                share(self._at(failed + by, others) + rest @ self._at(failed, others + by), here),
                1.0,
            )
            for by in (1, -1)
        )
        return up, down, share(total(parts * (model._fatal[:, None] - failed)), here)

    def outlook(self, model: Repairable) -> tuple[Array, Array]:
        parts = self.table[:, 0, 0]
        rate = self.fail @ model._idle_exposure
        return rate * jnp.minimum(parts.sum(), 1.0), share(parts, parts.sum())


def group_guide(model: Repairable, measure: str) -> GroupGuide:
    fail, mend = mean_rates(model, measure)
    counts = np.array(model.counts)
    fatal = model._fatal
    types = len(counts)
    rest = counts.sum() - counts
    own = np.arange(fatal.max() + 1)[None, :, None]
    others = np.arange(min(rest.max(), _OTHERS) + 1)[None, None, :]
    apart = 1 - np.eye(types)

    def column(x: Array) -> Array:
        return x[:, None, None]

    exposure = model._exposure(np.minimum(own[..., 0], counts[:, None]).astype(np.int32))
    rise = (fail[:, None] * exposure)[..., None]
    load = fail * exposure[:, 0]
    taken, doubled = map(column, _taken_rates(model, fail))
    arrive = column(apart @ load) * np.maximum(1 - others / column(np.maximum(rest, 1)), 0.0)
    arrive = arrive * (others < others.max())
    mend_others = column(share(apart @ load, apart @ share(load, mend)))
    crews = model._crews
    busy = np.minimum(own + others, crews)
    if (
        model.priority is None
    ):  # Each unit's turn comes as often as another's, and lasts its own mean time.
        work = own * mend_others + others * column(mend)
        mine = jnp.where(own + others > crews, busy * share(own * mend_others, work), own)
        mine = jnp.where(others == 0, busy, mine)
    else:
        ranks = model._urgency(jnp.zeros((types, 1), jnp.int32))
        ahead = (
            0.0
            if model.priority == "critical"
            else column(share((ranks > ranks.T) @ load, apart @ load))
        )
        mine = (1 - ahead) * np.minimum(own, crews) + ahead * np.minimum(
            own, np.maximum(crews - others, 0)
        )
    fall = mine * column(mend)
    leave = jnp.maximum(busy - mine, 0.0) * mend_others
    # The failures still needed must share the mission, which this rate of giving up accounts for.
    ending = 1 / model.time if measure == "unreliability" else 0.0
    speed = rise + taken + arrive + fall + leave + ending * np.maximum(column(fatal) - own, 0)

    outage = share(1.0, mend * np.minimum(fatal, crews))
    prize = column(outage / outage.max()) if measure == "unavailability" else 1.0
    lost = own >= column(fatal)
    idle = own + others == 0

    def sweep(_: int, table: Array) -> Array:
        padded = jnp.pad(jnp.where(idle, 0.0, table), ((0, 0), (1, 2), (1, 1)), "edge")

        def at(i: int, j: int) -> Array:
            return padded[:, 1 + i : 1 + i + own.size, 1 + j : 1 + j + others.size]

        flow = (
            rise * ((1 - doubled) * at(1, 0) + doubled * at(2, 0))
            + taken * at(1, 1)
            + arrive * at(0, 1)
        )
        return jnp.where(lost, prize, share(flow + fall * at(-1, 0) + leave * at(0, -1), speed))

    start = jnp.zeros((types, own.size, others.size))
    return GroupGuide(fail, mend + ending, loops.fori_loop(0, 10 * own.size + 100, sweep, start))


class StructureGuide(Guide):
    """The chance that the system fails if the failed stay failed, and each other fails with the
    chance `q`.
    """

    q: Array
    diagram: CompiledDiagram

    def _chances(self, failed: Array) -> tuple[Array, Array]:
        p = jnp.where(failed > 0, 1.0, self.q[:, None])
        return p, 1 - p

    def value(self, model: Repairable, failed: Array) -> Array:
        return self.diagram(*self._chances(failed))

    def _pivotal(self, failed: Array) -> tuple[Array, Array]:
        """V, and each component's Birnbaum importance as a share of it."""
        program = self.diagram.program
        pool = program.pool(jnp.concatenate(self._chances(failed)), REALS)
        slopes = program.gradient(pool)
        value = pool[program.outputs[0]]
        return value, share(slopes[: len(failed)] - slopes[len(failed) :], value)

    def outlook(self, model: Repairable) -> tuple[Array, Array]:
        value, pivotal = self._pivotal(jnp.zeros((len(self.q), 1), jnp.int32))
        critical = self.q * jnp.maximum(pivotal[:, 0], 0.0)
        rate = value[0] * jnp.maximum(self.mend @ critical, self.fail.min())
        return rate, jnp.minimum(critical, 1.0)

    def gains(self, model: Repairable, failed: Array) -> tuple[Array, Array, Array]:
        q = self.q[:, None]
        _, pivotal = self._pivotal(failed)
        critical = jnp.where(failed > 0, 0.0, q * jnp.maximum(pivotal, 0.0))
        down = jnp.maximum(1 - (1 - q) * pivotal, 0.0)
        # The repairs that would undo the progress are replaced, at the same total rate, by failures
        # that add to it.
        count = total(failed)
        mend = self.mend[:, None]
        fail = self.fail[:, None]
        loss = total(failed * mend * jnp.where(count > 1, jnp.maximum(1 - down, 0.0), 1.0))
        loss = loss * (
            jnp.minimum(model._crews / jnp.maximum(count, 1), 1.0) if model._queues else 1.0
        )
        need = total(critical)
        # Where the failed units matter little, the progress is only that the cycle has not yet
        # ended.
        loss = jnp.maximum(loss, share(jnp.exp(-self.q.sum()) / 2, total(share(failed, mend))))
        loss = jnp.where(count > 0, loss * jnp.minimum(2 * need, 1.0), total(mend * critical))
        up = 1 + share(loss * share(critical, need), fail)
        return up * jnp.where(count > 0, 1.0, share(fail.sum(), total(fail * up))), down, need


def chances(model: Repairable, measure: str) -> tuple[Array, Array, Array]:
    """The rates and the chances `q` of a `StructureGuide`."""
    fail, mend = mean_rates(model, measure)
    mend = mend + (1 / model.time if measure == "unreliability" else 0.0)
    stay = share(1.0, mend)
    if model._queues:  # A quick repair may wait behind a slow one.
        residual = share(jnp.sum(fail * stay**2), jnp.sum(fail * stay)) / model._crews
        stay = jnp.maximum(stay, jnp.sqrt(stay * residual))
    if measure != "unavailability":  # How often a cut set fails depends less on its repair times.
        stay = stay ** (2 / 3) * jnp.exp(jnp.mean(jnp.log(stay)) / 3)
    odds = (fail + _taken_rates(model, fail)[0]) * stay
    return fail, mend, jnp.where(mend > 0, jnp.minimum(odds / (1 + odds), 0.9), 0.9)
