"""One chunk of the fast path: the secant method within a bracket, on exact sweeps."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxins.engine.step_kernel.sweep import Loads, steps_near, unit_return
from jaxins.model.checks import Scalar
from jaxins.pricing.search import HIGHEST_RATE

Column = Float[Any, " policies"]


class Estimates(NamedTuple):
    """Premium rates with VAR's slope there. Unless `converged`, they are the best guess so far."""

    rate: Column
    slope: Column
    converged: Bool[Any, " policies"]


class _Secant(NamedTuple):
    rate: Column
    slope: Column
    converged: Bool[Array, " policies"]
    last_rate: Column
    last_value: Column
    lower: Column
    upper: Column
    sweeps: Array


def solve_chunk(
    structure: jax.tree_util.PyTreeDef,
    leaves: list[Array],
    doubt: Scalar,
    most_sweeps: Array,
    policies: tuple[Column, Column, Loads | None],
    start: tuple[Column, Column],
) -> Estimates:
    """From a rate and a slope for each policy. `doubt` bounds those slopes' relative error."""
    model, (ages, multipliers, loads) = jax.tree.unflatten(structure, leaves), policies
    tolerance = 2e-11 if ages.dtype == jnp.float64 else 2e-6
    returns = jax.vmap(functools.partial(unit_return, model, near=steps_near(model, ages)))

    def improve(state: _Secant) -> _Secant:
        rate, first = state.rate, state.sweeps == 0
        value = returns(ages, multipliers, rate, loads)
        spacing = jnp.abs(rate - state.last_rate) / rate
        # A secant through points that rounding can barely tell apart is worse than the last slope.
        usable = ~first & (spacing > 1e4 * jnp.finfo(rate.dtype).eps)
        chord = (value - state.last_value) / (rate - state.last_rate)
        slope = jnp.where(usable, chord, state.slope)
        step = jnp.abs(value / (slope * rate))
        # What is left after a step is its length times the relative error of the slope.
        error = jnp.where(first, doubt, jnp.maximum(spacing, jnp.abs(slope / state.slope - 1)))
        converged = (slope > 0) & (step * jnp.minimum(error + step, 1.0) < tolerance)
        converged &= jnp.isfinite(error)

        lower = jnp.where(value < 0, rate, state.lower)
        upper = jnp.where(value > 0, rate, state.upper)
        secant = rate - value / slope
        bisection = jnp.clip((lower + upper) / 2, rate / 8, rate * 8)
        trusted = converged | ((lower < secant) & (secant < jnp.minimum(upper, rate * 64)))
        ahead = jnp.where(trusted, secant, bisection)
        moved = _Secant(ahead, slope, converged, rate, value, lower, upper, first)
        kept = jax.tree.map(lambda old, new: jnp.where(state.converged, old, new), state, moved)
        return kept._replace(sweeps=state.sweeps + 1)

    zero = jnp.zeros_like(ages)
    state = jax.lax.while_loop(
        lambda state: ~jnp.all(state.converged) & (state.sweeps < most_sweeps),
        improve,
        _Secant(*start, zero > 0, start[0], zero, zero, zero + HIGHEST_RATE, 0 * most_sweeps),
    )
    return Estimates(state.rate, state.slope, state.converged)
