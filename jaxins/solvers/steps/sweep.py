"""The paper's block system, solved in one pass along the drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxins.solvers.steps.layout import AlongDrift
from jaxins.solvers.steps.relations import Problem, Relations, plain_relations, relations
from jaxins.solvers.steps.stepwise import AbstractStepSolver
from jaxins.status import Status, StatusCode, first_failure, unless


class Sweep(AbstractStepSolver):
    """The Brownian step model, exactly, in O(M) time for M steps.

    It takes even or uneven steps, any drift, any volatility from 0, and any interest at which the
    value is finite.
    """

    def _average(
        self, problem: Problem, flows: Float[Array, "steps flows"]
    ) -> tuple[Inexact[Array, " flows"], StatusCode]:
        if jnp.iscomplexobj(problem.killing):
            return eliminate(problem.motion, plain_relations(problem), flows)[0], jnp.int32(
                Status.OK
            )
        per_step, status = relations(problem)
        values, back = eliminate(problem.motion, per_step, flows)
        # A positive solution exists, and the value is finite, just if every pivot is positive.
        return values, first_failure(status, unless(back.pivot > 0, Status.INFINITE_VALUE))


class Substitution(NamedTuple):
    """Per step, z upstream = ratio · z downstream + offset."""

    ratio: Inexact[Array, " steps"]
    offset: Inexact[Array, "steps flows"]
    pivot: Inexact[Array, " steps"]


def eliminate(
    motion: AlongDrift, per_step: Relations, flows: Float[Array, "steps flows"]
) -> tuple[Inexact[Array, " flows"], Substitution]:
    """Carry z' and the running average downstream, each as an affine function of z there.

    An affine function is a row: the coefficient of z, then one constant for each flow.
    """

    def cross(carried: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        (slope, average), (forms, flow) = carried, step
        value_in, slope_in, value_out, source = forms.T[:, :, None]
        # Each form as an affine function of z upstream, apart from its term in z downstream.
        rows = jnp.concatenate([value_in, source * flow], axis=1) + slope_in * slope
        rows += jnp.array([[0], [0], [1]]) * average
        pivot, rest = jnp.split(rows, [1], axis=1)
        rows = jnp.concatenate([value_out, rest], axis=1)
        upstream = -rows[0] / pivot[0]
        return rows[1:] + pivot[1:] * upstream, jnp.concatenate([upstream, pivot[0]])

    nothing = jnp.zeros((2, 1 + flows.shape[1]), per_step.dtype)
    (_, average), back = jax.lax.scan(cross, nothing, (motion.along(per_step), motion.along(flows)))
    return average[1:], Substitution(back[:, 0], back[:, 1:-1], back[:, -1])


def edge_values(back: Substitution) -> Inexact[Array, "steps-1 flows"]:
    """z at every edge, in the order of the sweep."""

    def upstream(value: Array, step: Substitution) -> tuple[Array, Array]:
        value = step.ratio * value + step.offset
        return value, value

    return jax.lax.scan(upstream, jnp.zeros_like(back.offset[0]), back, reverse=True)[1][1:]
