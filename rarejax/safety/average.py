"""The mean of the integrand over the mission, with a gradient that is summed as it is found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type, stop_gradient
from rarejax.core.gradients import with_custom_jacobian
from rarejax.core.types import Array, Bool, Float, PyTree
from rarejax.dist import Distribution
from rarejax.safety import jumps, quadrature
from rarejax.safety.histories import Histories, Time
from rarejax.safety.integrand import AtTimes, Integrand, integrand
from rarejax.safety.mission import Mission
from rarejax.safety.quadrature import Peak
from rarejax.structure.components import groups_of
from rarejax.structure.diagram import CompiledDiagram
from rarejax.system.model import System

MOST_ERROR = {64: 1e-6, 32: 1e-2}
"""Tuned: the relative error beyond which an integral has not converged, by the bits of a float."""


class Findings(NamedTuple):
    """All that an integral shows besides its value."""

    error: Float[Array, ""]
    peak: Peak
    has_sudden_failures: Bool[Array, ""]
    is_sound: Bool[Array, ""]
    """Whether the intensities account for every component's failures."""


def average(
    diagram: CompiledDiagram, model: System, start: Time, *, of_frequency: bool
) -> tuple[Float[Array, ""], Findings]:
    """The mean of the unavailability or of the failure frequency, from `start` to the end."""
    assert model.time is not None
    arguments = jax.tree.map(jnp.asarray, (model, start))
    integral, findings = with_custom_jacobian(
        _integral, _integral_and_gradient, arguments, diagram, of_frequency
    )
    length = model.time - start
    return integral / length, findings._replace(error=findings.error / stop_gradient(length))


class _Problem:
    """One integral. Its own `histories` and `mission` are of numbers that have no gradient."""

    def __init__(
        self, arguments: tuple[System, Time], diagram: CompiledDiagram, of_frequency: bool
    ) -> None:
        self.model, start = arguments
        assert self.model.time is not None
        self.diagram = diagram
        self.of_frequency = of_frequency
        self.histories = self.histories_of(self.model)
        self.mission = Mission(start, self.model.time, self.histories.schedules())

    def histories_of(self, model: System) -> Histories:
        return Histories(model, with_intensities=self.of_frequency)

    def at_nodes(self, model: System, times: AtTimes, weights: AtTimes) -> tuple[Integrand, PyTree]:
        """The integrand, and each component's own expected failures over the step."""
        states = self.histories_of(model).at(times)
        if states.w is None:
            return integrand(self.diagram, states), None
        # A formula that falls as its built-in model rises does not say when it fails.
        states = states._replace(w=jnp.where(states.w < 0, np.nan, states.w))
        return integrand(self.diagram, states), stop_gradient(states.w) @ weights

    def no_failures(self) -> Float[Array, " components"] | None:
        return jnp.zeros(len(self.model.structure.names)) if self.of_frequency else None

    def finished(self, integral: quadrature.Integral, failures: PyTree) -> tuple[Array, Findings]:
        """The value and the findings, once the failures at single instants are added."""
        plain = Histories(self.model, with_intensities=False)
        peak = quadrature.refined(
            integral.peak, lambda times: integrand(self.diagram, plain.at(times)).value
        )
        if not self.of_frequency:
            return integral.value, Findings(integral.error, peak, jnp.bool_(False), jnp.bool_(True))

        def at_instant(time: Time) -> PyTree:
            return jumps.sudden_failures(self.diagram, self.histories, self.mission, time)

        zeros = jnp.zeros((), float), self.no_failures()
        sudden, of_components = jumps.summed(at_instant, self.mission, zeros)
        is_sound = self._accounts_for_lifetimes(plain, failures + of_components)
        findings = Findings(integral.error, peak, (of_components > 0).any(), is_sound)
        return integral.value + sudden, findings

    def _accounts_for_lifetimes(
        self, plain: Histories, failures: Float[Array, " components"]
    ) -> Bool[Array, ""]:
        """A lifetime's density may have a spike that no node met, which its cdf gives away."""
        groups = groups_of(self.model.components)
        laws = [group.positions for group in groups if isinstance(group.data, Distribution)]
        positions = np.array([position for group in laws for position in group], np.int32)
        cdf = plain.at(jnp.stack([self.mission.start, self.mission.end])).p[positions]
        missed = jnp.abs(cdf[:, 1] - cdf[:, 0] - failures[positions])
        return jnp.all(missed <= MOST_ERROR[np.finfo(float_type()).bits] * cdf[:, 1])


def _integral(arguments: tuple[System, Time], *rest: Any) -> tuple[Array, Findings]:
    problem = _Problem(arguments, *rest)

    def evaluate(times: AtTimes, weights: AtTimes) -> tuple[Integrand, PyTree]:
        return problem.at_nodes(problem.model, times, weights)

    integral = quadrature.integrate(evaluate, problem.mission, problem.no_failures())
    return problem.finished(integral, integral.further)


def _integral_and_gradient(
    arguments: tuple[System, Time], *rest: Any
) -> tuple[tuple[Array, Findings], tuple[System, Time]]:
    """The gradient has three parts: within the panels, from their ends, and from the mission's."""
    problem = _Problem(arguments, *rest)
    model = problem.model
    mission = problem.mission
    no_gradient = jax.tree.map(jnp.zeros_like, model)

    def evaluate(times: AtTimes, weights: AtTimes) -> tuple[Integrand, PyTree]:
        def over_step(model: System) -> tuple[Array, PyTree]:
            at_nodes, failures = problem.at_nodes(model, times, weights)
            return weights @ at_nodes.value, (at_nodes, failures)

        gradient, (at_nodes, failures) = jax.grad(over_step, has_aux=True)(model)
        return at_nodes, (failures, gradient)

    integral = quadrature.integrate(evaluate, mission, (problem.no_failures(), no_gradient))
    failures, within_panels = integral.further

    schedules, pull_back = jax.vjp(lambda model: problem.histories_of(model).schedules(), model)

    def from_instant(time: Time) -> PyTree:
        by_moving = jax.grad(jumps.by_moving, argnums=3)
        return by_moving(problem.diagram, problem.histories, mission, schedules, time)

    unmoved = jax.tree.map(jnp.zeros_like, schedules)
    (from_instants,) = pull_back(jumps.summed(from_instant, mission, unmoved))

    # If a test falls on an end of the mission, the mean of its two sides counts.
    times = jnp.concatenate([mission.either_side(mission.start), mission.either_side(mission.end)])
    times = jnp.abs(times)  # Time 0 has only one side.
    at_start, at_end = (
        integrand(problem.diagram, problem.histories.at(times)).value.reshape(2, 2).mean(1)
    )
    (from_end,) = jax.vjp(lambda model: model.time, model)[1](at_end)

    gradient = jax.tree.map(lambda *parts: sum(parts), within_panels, from_instants, from_end)
    return problem.finished(integral, failures), (gradient, -at_start)
