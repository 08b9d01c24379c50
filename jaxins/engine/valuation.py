"""Both stages at each policy's own premium, a block at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.cash_flows import YEARS, monthly_flows
from jaxins.engine.cohorts import Forces, forces_at_prices, forces_on_tables, years_followed
from jaxins.engine.decrements import Decrements
from jaxins.engine.jumps import at_jump_nodes, between_jump_nodes
from jaxins.engine.rows import Block, Rows, picked
from jaxins.engine.values import present_values, years_of_change
from jaxins.model.interest import Interest
from jaxins.pricing.case import above_zero
from jaxins.pricing.payments import Payments

_SHARING = 8  # Policies to a path. A table has every year, and a policy needs only a few of them.


def prices_of(paths: Rows) -> Float[Array, "years *paths"]:
    """The premium over the reference premium, in each policy year until it stays level."""
    prices = (paths.terms["premium_schedule"] * paths.relative_price)[None]
    if (schedule := paths.patterns.get("premium_schedule")) is not None:
        prices *= jnp.moveaxis(schedule, -1, 0)
    return above_zero(prices)


def decrements_of(
    forces: Forces, interest: Interest, block: Block, shock: Any = None
) -> Decrements:
    """Where many policies share each path, its weights are worked out once for them all."""
    paths = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), block.paths)
    years = years_of_change(forces, interest, paths) if block.years is None else len(block.years)
    found = Decrements(forces, interest, years, shock)
    is_shared = block.path_of.size >= _SHARING * len(paths.duration) and paths.curve_origin is None
    return found.tabulated(paths) if is_shared else found


def forces_of(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool, culls: Array | None = None
) -> Forces:
    """Each path is followed once for each of `culls`, the share of healthiest that leaves now."""
    if on_tables:
        return forces_on_tables(assumptions, jax.tree.map(jnp.ravel, block.paths.lives))
    lives, until = picked(block.paths.lives, 0), block.policies.terms["term"].max()
    prices, years, leaving = prices_of(block.paths), jnp.floor(block.paths.duration), None
    if block.jump_years is not None:
        (prices, weights), years = at_jump_nodes(prices, block.jump_years), years[:1]
    if culls is not None:
        now = jnp.arange(years_followed(assumptions))[:, None, None] == years + 0 * prices[0]
        leaving = jnp.concatenate([share * now for share in culls], axis=1)
        prices = jnp.tile(prices, (1, len(culls), 1))
    forces = forces_at_prices(assumptions, lives, prices, until, leaving)
    forces = forces if block.years is None else forces[: len(block.years)]
    return forces if block.jump_years is None else between_jump_nodes(forces, weights)


def each_chunk(function: Callable[[Rows, Array], Any], block: Block) -> Any:
    """Apply a function to each chunk's policies and paths. A chunk fits a core's cache."""
    return jax.lax.map(jax.checkpoint(lambda chunk: function(*chunk)), block[1:3])


def block_values(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool, in_parts: bool = False
) -> Float[Array, "chunks policies *parts"]:
    """Income less outgo or, `in_parts`, each of `PARTS`. All are per unit of sum insured."""
    forces = forces_of(assumptions, block, on_tables)
    decrements = decrements_of(forces, assumptions.interest, block)

    def values(rows: Rows, path_of: Array) -> Array:
        def measure(paid: Payments, _: Array) -> Any:
            return paid.parts(rows.premium_rate) if in_parts else paid.value(rows.premium_rate)

        found = present_values(decrements, rows, path_of, measure)
        return jnp.stack(found, axis=1) if in_parts else found

    return each_chunk(values, block)


def block_flows(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool, on_months: bool
) -> Array:
    decrements = Decrements(forces_of(assumptions, block, on_tables), assumptions.interest, YEARS)
    flows = functools.partial(monthly_flows, decrements, on_months=on_months)
    return each_chunk(flows, block).sum(axis=0)
