"""The paper's block system, solved in one pass along the drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxins.model.checks import Scalar
from jaxins.model.health import BrownianMotion
from jaxins.model.model import Model
from jaxins.solvers.averages import decay_average
from jaxins.solvers.base import AbstractSolver, Totals
from jaxins.solvers.relations import Form, Problem, Relations, relations
from jaxins.solvers.steps import Steps, motion_of, step_model_objection, steps_of
from jaxins.status import Status, first_failure, unless


class Sweep(AbstractSolver):
    """The Brownian step model, exactly, in O(M) time for M steps.

    It takes even or uneven steps, any drift, any volatility from 0, and any interest at which the
    value is finite.
    """

    def objection(self, model: Model) -> str | None:
        return step_model_objection(model)

    def totals(self, model: Model, premium_rate: Scalar) -> Totals:
        steps = steps_of(model, premium_rate)
        problem = problem_of(model, steps, model.interest.force)
        per_step, status = relations(problem)
        values, back = eliminate(*problem.motion.along((per_step, steps.flows)))
        # A positive solution exists, and the value is finite, just if every pivot is positive.
        status = first_failure(status, unless(back.pivot > 0, Status.INFINITE_VALUE))

        frozen_values, frozen_is_finite = frozen_average(problem, steps.flows)
        frozen = problem.motion.frozen
        values = jnp.where(frozen, frozen_values, values)
        status = first_failure(
            unless(steps.valid, Status.INVALID_INPUT),
            jnp.where(frozen, unless(frozen_is_finite, Status.INFINITE_VALUE), status),
            unless(jnp.isfinite(values), Status.INFINITE_VALUE),
        )
        return Totals(values[0], values[1], values[2], status)


def problem_of(model: Model, steps: Steps, discount: Inexact[Array, ""]) -> Problem:
    """The equation that a step model's values solve at a rate of discount."""
    assert isinstance(model.health, BrownianMotion)
    killing = discount + steps.mortality + steps.lapse
    return Problem(motion_of(model.health), model.population, steps.windows, killing)


class Substitution(NamedTuple):
    """Per step, z upstream = ratio · z downstream + offset."""

    ratio: Inexact[Array, " steps"]
    offset: Inexact[Array, "steps flows"]
    pivot: Inexact[Array, " steps"]


class _Affine(NamedTuple):
    """gain · z + offset, for z at the edge that the sweep has reached."""

    gain: Inexact[Array, ""]
    offset: Inexact[Array, " flows"]


def eliminate(
    per_step: Relations, flows: Float[Array, "steps flows"]
) -> tuple[Inexact[Array, " flows"], Substitution]:
    """Carry z' and the running average downstream, each as an affine function of z there."""

    def cross(
        state: tuple[_Affine, _Affine], step: tuple[Relations, Array]
    ) -> tuple[tuple[_Affine, _Affine], Substitution]:
        (slope, average), (relation, flow) = state, step

        def in_value(form: Form) -> _Affine:
            gain = form.value_in + form.slope_in * slope.gain
            return _Affine(gain, form.slope_in * slope.offset + form.flow * flow)

        pivot, rest = in_value(relation.balance)
        ratio, offset = -relation.balance.value_out / pivot, -rest / pivot

        def downstream(form: Form, so_far: _Affine) -> _Affine:
            gain, rest = jax.tree.map(jnp.add, in_value(form), so_far)
            return _Affine(gain * ratio + form.value_out, gain * offset + rest)

        state = downstream(relation.slope_out, nothing), downstream(relation.average, average)
        return state, Substitution(ratio, offset, pivot)

    dtype = per_step.balance.flow.dtype
    nothing = _Affine(jnp.zeros((), dtype), jnp.zeros(flows.shape[1], dtype))
    (_, average), back = jax.lax.scan(cross, (nothing, nothing), (per_step, flows))
    return average.offset, back


def edge_values(back: Substitution) -> Inexact[Array, "steps-1 flows"]:
    """z at every edge, in the order of the sweep."""

    def upstream(value: Array, step: Substitution) -> tuple[Array, Array]:
        value = step.ratio * value + step.offset
        return value, value

    return jax.lax.scan(upstream, jnp.zeros_like(back.offset[0]), back, reverse=True)[1][1:]


def frozen_average(
    problem: Problem, flows: Float[Array, "steps flows"]
) -> tuple[Inexact[Array, " flows"], Bool[Array, ""]]:
    """With neither drift nor volatility nobody changes step, and z is g / k."""
    mass = decay_average(problem.population, problem.windows, 0 * problem.windows.lower, True)
    counts = problem.motion.frozen & (problem.killing.real > 0)
    values = (mass / jnp.where(counts, problem.killing, 1.0)) @ flows
    return values, jnp.all(counts | (mass == 0))
