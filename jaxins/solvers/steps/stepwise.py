"""What the solvers of the step model share: all else follows from solving it at one discount."""

import abc
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxins.model.checks import Scalar
from jaxins.model.health import BrownianMotion
from jaxins.model.model import Model
from jaxins.model.population import Point, Points
from jaxins.solvers.base import AbstractSolver, Flows, Times, Totals
from jaxins.solvers.steps.averages import decay_average
from jaxins.solvers.steps.deterministic import deterministic_flows, deterministic_totals
from jaxins.solvers.steps.inversion import invert, periodic_totals
from jaxins.solvers.steps.layout import Steps, along_drift, step_model_objection, steps_of
from jaxins.solvers.steps.relations import Problem
from jaxins.status import Status, StatusCode, first_failure, unless

Solution = tuple[Inexact[Array, " flows"], StatusCode]


class AbstractStepSolver(AbstractSolver):
    """A solver for Brownian motion with step rates."""

    @abc.abstractmethod
    def _average(self, problem: Problem, flows: Float[Array, "steps flows"]) -> Solution:
        """E[z] for each flow, at a real or complex discount, for a state that moves."""

    def objection(self, model: Model) -> str | None:
        return step_model_objection(model)

    def _transform(
        self, model: Model, steps: Steps, flows: Array, discount: Inexact[Array, ""]
    ) -> Solution:
        problem = problem_of(model, steps, discount)
        moving, frozen = self._average(problem, flows), _frozen_average(problem, flows)
        values, status = jax.tree.map(
            functools.partial(jnp.where, problem.motion.frozen), frozen, moving
        )
        return values, first_failure(
            unless(steps.valid, Status.INVALID_INPUT),
            status,
            unless(jnp.isfinite(values), Status.INFINITE_VALUE),
        )

    def totals(self, model: Model, premium_rate: Scalar, frequency: int | None = None) -> Totals:
        steps, force = steps_of(model, premium_rate), model.interest.force
        transform = functools.partial(self._transform, model, steps, steps.flows)
        values, status = transform(force)
        if frequency is not None:
            on_timetable = _runs_on_timetable(model)
            skip = on_timetable | (status != Status.OK)
            values, summed = periodic_totals(transform, values, force, frequency, skip)
            status = first_failure(status, summed)
            if isinstance(model.population, Point | Points):
                motion = problem_of(model, steps, force).motion
                exact = deterministic_totals(motion, steps, model.population, force, frequency)
                values = jnp.where(on_timetable, exact, values)
        return Totals(values[0], values[1], values[2], status)

    def flows(self, model: Model, premium_rate: Scalar, times: Times) -> Flows:
        steps, on_timetable = steps_of(model, premium_rate), _runs_on_timetable(model)

        def transform(s: Complex[Array, ""]) -> Solution:
            values, status = self._transform(model, steps, steps.flows, s)
            return values / jnp.array([1, s, s]), status

        values, codes = jax.lax.map(lambda time: invert(transform, time, on_timetable), times)
        if isinstance(model.population, Point | Points):
            motion = problem_of(model, steps, jnp.zeros(())).motion
            exact = deterministic_flows(motion, steps, model.population, times)
            values = jnp.where(on_timetable, exact, values)
        # Mend the rounding noise at issue and near 0 and 1, but leave the derivatives alone.
        mended = jnp.where(times[:, None] == 0, jnp.array([1.0, 0, 0]), jnp.clip(values, 0, 1))
        values = jax.lax.stop_gradient(mended) + (values - jax.lax.stop_gradient(values))
        status = first_failure(unless(steps.valid, Status.INVALID_INPUT), codes.max(initial=0))
        return Flows(values[:, 0], values[:, 1], values[:, 2], status)

    def density(
        self, model: Model, premium_rate: Scalar, times: Times, states: Float[Array, " states"]
    ) -> tuple[Float[Array, "times states"], StatusCode]:
        """Let a flow fall by 1 at each state. Its derivative in that state is the density there."""
        steps = steps_of(model, premium_rate)

        def falling_flow(states: Array, s: Complex[Array, ""]) -> tuple[Array, StatusCode]:
            edges = jnp.concatenate([steps.edges, states])
            order = jnp.argsort(edges, stable=True)
            step = jnp.pad(jnp.cumsum(order < len(steps.edges)), (1, 0))
            finer = Steps(edges[order], steps.mortality[step], steps.lapse[step], steps.valid)
            flow = (step - jnp.arange(len(step)))[:, None].astype(float)
            value, status = self._transform(model, finer, flow, s)
            return jnp.concatenate([value.real, value.imag]), status

        def transform(s: Complex[Array, ""]) -> Solution:
            (real, imaginary), status = jax.jacrev(falling_flow, has_aux=True)(states, s)
            return real + 1j * imaginary, status

        singular = _runs_on_timetable(model)
        values, codes = jax.lax.map(lambda time: invert(transform, time, singular), times)
        status = first_failure(unless(~singular, Status.NO_DENSITY), codes.max(initial=0))
        return jnp.maximum(values, 0.0), status


def problem_of(model: Model, steps: Steps, discount: Inexact[Array, ""]) -> Problem:
    """The equation that a step model's values solve at a rate of discount."""
    assert isinstance(model.health, BrownianMotion)
    killing = discount + steps.mortality + steps.lapse
    return Problem(along_drift(model.health), model.population, steps.windows, killing)


def _runs_on_timetable(model: Model) -> Bool[Array, ""]:
    assert isinstance(model.health, BrownianMotion)
    certain = (model.health.volatility == 0) & (model.health.drift != 0)
    return certain & isinstance(model.population, Point | Points)


def _frozen_average(problem: Problem, flows: Float[Array, "steps flows"]) -> Solution:
    """With neither drift nor volatility nobody changes step, and z is g / k."""
    mass = decay_average(problem.population, problem.windows, 0 * problem.windows.lower, True)
    counts = problem.motion.frozen & ((problem.killing.real > 0) | (problem.killing.imag != 0))
    values = (mass / jnp.where(counts, problem.killing, 1.0)) @ flows
    return values, unless(counts | (mass == 0), Status.INFINITE_VALUE)
