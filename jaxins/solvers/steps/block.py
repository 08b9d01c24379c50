"""The paper's block system, as one dense matrix."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, Requirement, as_floats, checked_copy, enforce
from jaxins.model.model import Model, share_edges
from jaxins.solvers.steps.layout import steps_of
from jaxins.solvers.steps.modes import Modes, PerFlow
from jaxins.solvers.steps.relations import Problem
from jaxins.solvers.steps.stepwise import AbstractStepSolver, Solution, problem_of
from jaxins.status import Status, first_failure, nan_on_failure, raise_on_failure, unless

_MOST_STEPS = 4096


class StepFunction(eqx.Module):
    """z(y) = levels[i] + u[i] · exp(α₊[i] (y - y_i)) + v[i] · exp(α₋[i] (y - y_(i-1))), by step."""

    edges: Float[Array, " steps-1"]
    alpha_plus: Float[Array, " steps"]
    alpha_minus: Float[Array, " steps"]
    levels: Float[Array, " steps"]
    u: Float[Array, " steps"]
    v: Float[Array, " steps"]

    def __call__(self, state: Any) -> Float[Array, "..."]:
        y, last = jnp.asarray(state), len(self.edges)
        i = jnp.searchsorted(self.edges, y)
        to_upper = jnp.where(i < last, y - self.edges[jnp.minimum(i, last - 1)], 0.0)
        to_lower = jnp.where(i > 0, y - self.edges[i - 1], 0.0)
        rise, fall = jnp.exp(self.alpha_plus[i] * to_upper), jnp.exp(self.alpha_minus[i] * to_lower)
        return self.levels[i] + self.u[i] * rise + self.v[i] * fall

    @property
    def coefficients(self) -> Float[Array, "steps 2"]:
        """The paper's (C₊, C₋), of exp(α₊ y) and exp(α₋ y). They overflow at real ages."""
        plus = self.u[:-1] * jnp.exp(-self.alpha_plus[:-1] * self.edges)
        minus = self.v[1:] * jnp.exp(-self.alpha_minus[1:] * self.edges)
        return jnp.stack([jnp.pad(plus, (0, 1)), jnp.pad(minus, (1, 0))], axis=1)


class BlockSolution(eqx.Module):
    """The values, by starting state, of 1 at death (`z_V`) and of 1 a year in force (`z_1`)."""

    z_V: StepFunction
    z_1: StepFunction


class BlockMatrix(AbstractStepSolver):
    """The paper's (2M - 2)-square system, with all right-hand sides on one LU factorisation.

    It takes O(M³) time, and needs interest + mortality + lapse to be positive on every step.
    """

    def _average(self, problem: Problem, flows: Float[Array, "steps flows"]) -> Solution:
        modes = Modes.of(problem, flows)
        return modes.average(*_coefficients(modes)), modes.status

    def solve(self, model: Model, premium_rate: ArrayLike) -> BlockSolution:
        """The paper's z_V and z_1, at a premium per unit of sum insured.

        >>> import jaxins as ji
        >>> model = ji.Model(
        ...     ji.BrownianMotion(1.0, 0.5), ji.Point(40.0), ji.StepRate([60.0], [0.01, 0.07]),
        ...     interest=ji.Interest(force=0.03),
        ... )
        >>> round(float(ji.BlockMatrix().solve(model, 0.02).z_1(70.0)), 4)
        10.0
        """
        model = share_edges(checked_copy(model, "model"))
        rate = as_floats(premium_rate, "premium_rate")
        enforce(Requirement("premium_rate", rate, NON_NEGATIVE))
        if objection := self.objection(model):
            raise InputError(f"BlockMatrix {objection}")
        if model.interest.force.ndim:
            raise InputError("BlockMatrix needs a flat rate of interest")
        steps = steps_of(model, rate)
        modes = Modes.of(problem_of(model, steps, model.interest.force), steps.flows[:, :2])
        status = first_failure(unless(steps.valid, Status.INVALID_INPUT), modes.status)
        raise_on_failure(status)
        u, v = (jnp.where(modes.problem.motion.frozen, 0.0, part) for part in _coefficients(modes))
        z_1, z_V = (
            StepFunction(
                steps.edges,
                *modes.alphas,
                nan_on_failure(modes.levels[:, n], status),
                u[:, n],
                v[:, n],
            )
            for n in range(2)
        )
        return BlockSolution(z_V, z_1)


def _coefficients(modes: Modes) -> tuple[PerFlow, PerFlow]:
    """Solve L(δ) (-v, u) = (γ_(i+1) - γ_i, 0), with the rows for z' scaled to those for z."""
    size = len(modes.levels) - 1
    if size > _MOST_STEPS:
        raise InputError(f"BlockMatrix takes up to {_MOST_STEPS:,} steps, not {size:,}; use Sweep")
    (plus, minus), (across_plus, across_minus) = modes.fluxes, modes.crossings
    identity, shift = jnp.eye(size), jnp.eye(size, k=1)
    p = identity - shift.T * jnp.exp(across_minus[1:])
    q = identity - shift * jnp.exp(across_plus[:-1])
    roots = jnp.abs(modes.rates.root)
    scale = 1 / jnp.maximum(roots[1:], roots[:-1])[:, None]
    matrix = jnp.block([[p, q], [scale * p * minus[1:], scale * q * plus[:-1]]])
    jumps = jnp.diff(modes.levels, axis=0)
    minus_v, u = jnp.split(jnp.linalg.solve(matrix, jnp.concatenate([jumps, 0 * jumps])), 2)
    return jnp.pad(u, ((0, 1), (0, 0))), jnp.pad(-minus_v, ((1, 0), (0, 0)))
