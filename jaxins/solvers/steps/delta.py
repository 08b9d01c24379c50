"""The paper's Theorem 4.2: the block system as a power series in the width δ of the steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxins.errors import InputError
from jaxins.solvers.steps.modes import Modes, PerFlow
from jaxins.solvers.steps.relations import Problem
from jaxins.solvers.steps.stepwise import AbstractStepSolver, Solution
from jaxins.status import Status, first_failure, unless

Pair = Inexact[Array, "2 steps flows"]
Jumps = Inexact[Array, "2 steps-1 flows"]


class DeltaSeries(AbstractStepSolver):
    """Σ δ^k x_k up to k = `order`, in O(order² · M) time, for evenly spaced edges.

    It converges only if the width of the whole grid times max |α| is below about 3, which rules
    out a real age grid. A result whose residual allows a relative error above `tolerance` is
    refused with `Status.DIVERGED`.
    """

    order: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True, default=1e-8, kw_only=True)

    def __check_init__(self) -> None:
        if self.order not in range(171):
            raise InputError(f"DeltaSeries.order must be from 0 to 170, but is {self.order!r}")
        if not self.tolerance > 0:
            raise InputError(f"DeltaSeries.tolerance must be above zero, but is {self.tolerance}")

    def _average(self, problem: Problem, flows: Float[Array, "steps flows"]) -> Solution:
        modes = Modes.of(problem, flows)
        crossings = jnp.stack(modes.crossings)[..., None]
        level_jumps = jnp.diff(modes.levels, axis=0)
        wanted = jnp.stack([level_jumps, 0 * level_jumps])

        def add_order(pending: Array, _: None) -> tuple[Array, Pair]:
            # Slot j holds δ^j x_j times the term of exp(crossing) that brings it to this order.
            ages = jnp.arange(1, len(pending) + 1).reshape(-1, 1, 1, 1)
            pending *= crossings / ages
            term = _solve_at_zero(modes, -_jumps(modes, 0 * first, pending.sum(axis=0)))
            return jnp.concatenate([term[None], pending[:-1]]), term

        first = _solve_at_zero(modes, wanted)
        pending = jnp.zeros((int(self.order) + 1, *first.shape), first.dtype).at[0].set(first)
        solution = first + jax.lax.scan(add_order, pending, length=int(self.order))[1].sum(axis=0)
        values = modes.average(solution[0], solution[1])

        # A leftover jump moves z by at most its size, and a leftover flux by at most flux / root.
        leftover = jnp.abs(_jumps(modes, solution, solution * jnp.exp(crossings)) - wanted).sum(1)
        error = leftover[0] + leftover[1] / jnp.abs(modes.rates.root).min()
        tolerance = max(self.tolerance, 400 * float(jnp.finfo(error.dtype).eps))
        return values, first_failure(
            unless(_is_even(problem), Status.UNEVEN_STEPS),
            modes.status,
            unless(error <= tolerance * jnp.abs(values), Status.DIVERGED),
        )


def _is_even(problem: Problem) -> Array:
    """Steps of no width, where mortality and lapse each have the same edge, do not count."""
    width, edges = problem.windows.width, problem.windows.upper
    slack = 1e-9 * width.max() + 8 * jnp.finfo(width.dtype).eps * jnp.abs(edges).max()
    return (width <= slack) | (width >= width.max() - slack)


def _jumps(modes: Modes, near: Pair, far: Pair) -> Jumps:
    """How much the modes' sum and its flux drop at each edge, given (u, v) at both their ends."""
    plus, minus = (flux[:, None] for flux in modes.fluxes)

    def value_and_flux(u: PerFlow, v: PerFlow) -> Pair:
        return jnp.stack([u + v, plus * u + minus * v])

    return value_and_flux(near[0], far[1])[:, :-1] - value_and_flux(far[0], near[1])[:, 1:]


def _solve_at_zero(modes: Modes, jumps: Jumps) -> Pair:
    """L(0)⁻¹, explicitly. With steps of no width, value and flux just accumulate their jumps."""
    plus, minus = (flux[:, None] for flux in modes.fluxes)
    value_drop, flux_drop = jnp.pad(jnp.cumsum(jumps, axis=1), ((0, 0), (1, 0), (0, 0)))
    # The first step has no v, and the last no u.
    first_u = (flux_drop[-1] - minus[-1] * value_drop[-1]) / (plus[0] - minus[-1])
    value, flux = first_u - value_drop, plus[0] * first_u - flux_drop
    u, v = (flux - minus * value) / (plus - minus), (plus * value - flux) / (plus - minus)
    return jnp.stack([u.at[-1].set(0), v.at[0].set(0)])
