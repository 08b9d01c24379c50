"""The fast path for whole life on a step model: a good start, then one or two exact sweeps."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxins.model.checks import Scalar
from jaxins.model.health import BrownianMotion
from jaxins.model.model import Model, with_mortality_times
from jaxins.model.rates import StepRate
from jaxins.portfolio.chunks import Advance, map_chunks
from jaxins.portfolio.kernel import kernel_applies, unit_return
from jaxins.portfolio.lattice import Lattice
from jaxins.portfolio.uniqueness import rises_up_to
from jaxins.pricing.search import HIGHEST_RATE
from jaxins.solvers.steps import steps_of

CHUNK = 4096
_MOST_SWEEPS = 40

Column = Float[Array, " policies"]


def suits_tuned_path(model: Model, multipliers: np.ndarray) -> Bool[np.ndarray, " policies"]:
    """Which policies have killing rates, at any premium, that the kernel can divide by."""
    if not kernel_applies(model):
        return np.zeros(len(multipliers), bool)
    return multipliers >= np.asarray(_least_multiplier(model))


@eqx.filter_jit
def _least_multiplier(model: Model) -> Scalar:
    assert isinstance(model.health, BrownianMotion)
    steps = steps_of(model, jnp.zeros(()))
    least_killing = 1e-4 if steps.mortality.dtype == jnp.float64 else 5e-3
    shortfall = least_killing - model.interest.force - steps.lapse
    frozen = (model.health.drift == 0) & (model.health.volatility == 0)
    return jnp.max(
        jnp.where(frozen, jnp.inf, jnp.where(shortfall > 0, shortfall / steps.mortality, 0))
    )


def tuned_rates(
    model: Model, ages: np.ndarray, multipliers: np.ndarray, advance: Advance | None
) -> np.ndarray:
    """Break-even premiums per unit. NaN marks a policy that needs the careful search."""
    lattice, informed = Lattice.covering(ages, multipliers), len(ages) > CHUNK
    leaves, structure = jax.tree.flatten(model)

    def solve(lattice: Lattice, informed: bool, *columns: np.ndarray) -> tuple[Array, Array]:
        return _solve_chunk(structure, leaves, lattice, informed, *columns)

    if informed:
        nodes = map_chunks(functools.partial(solve, lattice, False), lattice.policies(), CHUNK)
        lattice = lattice.solved(*nodes)
    lattice = jax.tree.map(lambda array: np.asarray(array, float), lattice)
    rates = map_chunks(
        lambda *columns: solve(lattice, informed, *columns)[0], (ages, multipliers), CHUNK, advance
    )
    highest = np.minimum(np.nanmax(rates, initial=1e-6), HIGHEST_RATE)
    mildest = with_mortality_times(model, jnp.asarray(multipliers.min()))
    return np.where(rates <= np.asarray(rises_up_to(mildest, jnp.asarray(highest))), rates, np.nan)


def tuned_returns(
    model: Model, ages: np.ndarray, multipliers: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """VAR per unit of sum insured at given premium rates."""
    return map_chunks(functools.partial(_returns, model), (ages, multipliers, rates), CHUNK)


_returns = jax.jit(jax.vmap(unit_return, in_axes=(None, 0, 0, 0)))


class _Secant(NamedTuple):
    rate: Column
    slope: Column
    last_rate: Column
    last_value: Column
    lower: Column
    upper: Column
    converged: Bool[Array, " policies"]
    sweeps: Array


@functools.partial(jax.jit, static_argnums=0)
def _solve_chunk(
    structure: jax.tree_util.PyTreeDef,
    leaves: list[Array],
    lattice: Lattice,
    informed: Bool[Array, ""],
    ages: Column,
    multipliers: Column,
) -> tuple[Column, Column]:
    """The secant method within a bracket. Gives the zeros, and VAR's slope at them."""
    model = jax.tree.unflatten(structure, leaves)
    assert isinstance(model.mortality, StepRate)
    tolerance = 2e-11 if ages.dtype == jnp.float64 else 2e-6

    def improve(state: _Secant) -> _Secant:
        rate, first = state.rate, state.sweeps == 0
        value = _returns(model, ages, multipliers, rate)
        spacing = jnp.abs(rate - state.last_rate) / rate
        # A secant through points that rounding can barely tell apart is worse than the last slope.
        usable = ~first & (spacing > 1e4 * jnp.finfo(rate.dtype).eps)
        slope = jnp.where(
            usable, (value - state.last_value) / (rate - state.last_rate), state.slope
        )
        step = jnp.abs(value / (slope * rate))
        # What is left after a step is its length times the relative error of the slope. The
        # lattice's slopes are judged by its worst miss of a premium in the chunk.
        lattice_doubt = jnp.where(informed, 1e-4 + 30 * jnp.max(step), jnp.inf)
        doubt = jnp.where(
            first, lattice_doubt, jnp.maximum(spacing, jnp.abs(slope / state.slope - 1))
        )
        converged = (slope > 0) & (step * jnp.minimum(doubt + step, 1.0) < tolerance)
        converged &= informed | ~first

        lower = jnp.where(value < 0, rate, state.lower)
        upper = jnp.where(value > 0, rate, state.upper)
        secant = rate - value / slope
        bisection = jnp.clip((lower + upper) / 2, rate / 8, rate * 8)
        trusted = converged | ((lower < secant) & (secant < jnp.minimum(upper, rate * 64)))
        moved = _Secant(
            jnp.where(trusted, secant, bisection),
            slope,
            rate,
            value,
            lower,
            upper,
            converged,
            first,
        )
        kept = jax.tree.map(lambda old, new: jnp.where(state.converged, old, new), state, moved)
        return kept._replace(sweeps=state.sweeps + 1)

    rate, slope = jax.vmap(lattice.start)(ages, multipliers)
    zero, upper = jnp.zeros_like(rate), 2 * multipliers * jnp.max(model.mortality.rates)
    state = jax.lax.while_loop(
        lambda state: ~jnp.all(state.converged) & (state.sweeps < _MOST_SWEEPS),
        improve,
        _Secant(rate, slope, rate, zero, zero, upper, zero > 0, jnp.zeros((), int)),
    )
    return jnp.where(state.converged, state.rate, jnp.nan), state.slope
