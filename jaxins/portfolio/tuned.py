"""The fast path for whole life on a step model: a good start, then one or two exact sweeps."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxins.model.checks import Scalar
from jaxins.model.health import BrownianMotion
from jaxins.model.model import Model
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import Priced
from jaxins.portfolio.chunks import Advance, map_chunks
from jaxins.portfolio.kernel import Loads, kernel_applies, unit_return
from jaxins.portfolio.lattice import SHAPE, Lattice
from jaxins.portfolio.uniqueness import rises_up_to
from jaxins.pricing.search import HIGHEST_RATE
from jaxins.solvers.steps import steps_of
from jaxins.status import Status

CHUNK = 4096
_MOST_SWEEPS = 40

Column = Float[Array, " policies"]


def suits_tuned_path(model: Model, rows: Rows) -> Bool[np.ndarray, " policies"]:
    """Which level policies have killing rates, at any premium, that the kernel can divide by."""
    if not kernel_applies(model):
        return np.zeros(len(rows.age), bool)
    terms = rows.terms
    plain = (
        (terms["surrender_values"] == 0)
        & (terms["premium_schedule"] == 1)
        & (terms["profit_margin"] >= 0)
    )
    return plain & (rows.multiplier >= np.asarray(_least_multiplier(model)))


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


def price_tuned(model: Model, rows: Rows, advance: Advance | None) -> Priced:
    """Price level whole-life policies. Any status but `OK` asks for the careful search."""
    expenses = [rows.terms[f"{kind}_expense"] for kind in ("premium", "initial", "policy", "claim")]
    margin = rows.terms["profit_margin"]
    loads = Loads(*expenses) if any(column.any() for column in (*expenses, margin)) else None
    rates = _rates(
        model,
        rows.age,
        rows.multiplier,
        loads and loads._replace(share=loads.share + margin),
        advance,
    )
    returns = rows.premium_rate
    if not np.isnan(returns).all():
        returns = map_chunks(
            functools.partial(_returns, model), (rows.age, rows.multiplier, returns, loads), CHUNK
        )
    return Priced(rates, returns, np.isnan(rates) * np.int8(Status.NOT_CONVERGED))


def _rates(
    model: Model,
    ages: np.ndarray,
    multipliers: np.ndarray,
    loads: Loads | None,
    advance: Advance | None,
) -> np.ndarray:
    lattice, informed = Lattice.covering(ages, multipliers), len(ages) > CHUNK
    leaves, structure = jax.tree.flatten(model)

    def solve(lattice: Lattice, informed: bool, *columns: Any) -> tuple[Array, Array]:
        return _solve_chunk(structure, leaves, lattice, informed, *columns)

    if informed:
        typical = jax.tree.map(lambda column: np.full(math.prod(SHAPE), column.mean()), loads)
        nodes = map_chunks(
            functools.partial(solve, lattice, False), (*lattice.policies(), typical), CHUNK
        )
        lattice = lattice.solved(*nodes)
    lattice = jax.tree.map(jnp.asarray, lattice)
    rates = map_chunks(
        lambda *columns: solve(lattice, informed, *columns)[0],
        (ages, multipliers, loads),
        CHUNK,
        advance,
    )
    highest = np.minimum(np.nanmax(rates, initial=1e-6), HIGHEST_RATE)
    proven = rises_up_to(model, jnp.asarray(multipliers.min()), jnp.asarray(highest, float))
    return np.where(rates <= np.asarray(proven), rates, np.nan)


_returns = jax.jit(jax.vmap(unit_return, in_axes=(None, 0, 0, 0, 0)))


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
    loads: Loads | None,
) -> tuple[Column, Column]:
    """The secant method within a bracket. Gives the zeros, and VAR's slope at them."""
    model = jax.tree.unflatten(structure, leaves)
    tolerance = 2e-11 if ages.dtype == jnp.float64 else 2e-6

    def improve(state: _Secant) -> _Secant:
        rate, first = state.rate, state.sweeps == 0
        value = _returns(model, ages, multipliers, rate, loads)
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
    zero = jnp.zeros_like(rate)
    state = jax.lax.while_loop(
        lambda state: ~jnp.all(state.converged) & (state.sweeps < _MOST_SWEEPS),
        improve,
        _Secant(rate, slope, rate, zero, zero, zero + HIGHEST_RATE, zero > 0, jnp.zeros((), int)),
    )
    return jnp.where(state.converged, state.rate, jnp.nan), state.slope
