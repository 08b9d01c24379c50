"""Both stages at each policy's own premium: lay policies out in blocks, and value a block."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.bases.anchoring import AnchoredTables
from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.blocks import (
    kinds_of,
    order_by,
    packed,
    padded,
    power_of_two,
    ranks_by_largest,
    side_by_side,
)
from jaxins.engine.cash_flows import monthly_flows
from jaxins.engine.chunks import Advance, map_chunks, shared_out, summed_over_blocks
from jaxins.engine.cohorts import (
    Forces,
    forces_at_prices,
    forces_on_tables,
    with_motion,
    years_followed,
)
from jaxins.engine.devices import chunk_size, compiled
from jaxins.engine.jumps import at_jump_nodes, between_jump_nodes, sharing_stage_one
from jaxins.engine.rows import Rows, select, spelt_out
from jaxins.engine.values import path_weights, present_values
from jaxins.model.interest import Interest
from jaxins.pricing.case import above_zero
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.pricing.timing import Weights

_CHUNK, _POLICIES, _PATHS = 2048, 2**15, 512  # The most in a chunk, and in a block.
_LAST_AGE = 135  # By when a whole-life policy has usually stopped counting. It only sorts them.
_SHORT = 64  # If all terms are below this, or half of it, no later year is computed.
PARTS = ("premiums", "claims", "surrenders", "maturities", "expenses")


class Block(NamedTuple):
    """Some policies, and a policy that stands for each of their paths of prices."""

    paths: Rows  # Shaped by paths and cohorts.
    policies: Rows  # Shaped by chunks and policies,
    path_of: Int[Array, "chunks policies"]  # as is this.
    jump_years: Int[Array, "nodes cohorts"] | None  # From `sharing_stage_one`.
    years: Int[Array, " years"] | None  # All that count, if every policy ends early.


class Layout(NamedTuple):
    """The rows that make up each block."""

    paths: Int[Any, "*blocks paths cohorts"]
    policies: Int[Any, "*blocks chunks policies"]
    path_of: Int[Any, "*blocks chunks policies"]
    jump_years: Int[Any, "*blocks nodes cohorts"] | None
    years: Int[Any, "*blocks years"] | None

    @classmethod
    def of(
        cls, assumptions: AbstractAssumptions, rows: Rows, *keys: Any, repriced: bool = False
    ) -> tuple[Self, np.ndarray]:
        """And each policy's place in it. Policies that differ in `keys` never share a path.

        If the rows are yet to be `repriced`, their jumps may change, and are not interpolated.
        """
        schedule = rows.patterns.get("premium_schedule")
        prices = rows.relative_price, rows.terms["premium_schedule"], schedule and schedule.row
        first, path = kinds_of(
            (rows.lives, prices, rows.timing, keys, rows.duration if rows.is_dated else None)
        )
        cohort = kinds_of(select(rows.lives, first))[1]
        jump_years = None
        if assumptions.response is not None:
            renewal = assumptions.renewal if assumptions.renews and not repriced else None
            others = cohort, select((prices[:2], keys), first)
            kinds, jump_years = sharing_stage_one(others, select(schedule, first), renewal)
            cohort = cohort if jump_years is None else kinds
        ends = np.minimum(rows.terms["term"], np.maximum(_LAST_AGE - rows.lives.age, 0)).astype(int)
        # Without a shared grid each path is slow, and none should be followed for padding.
        least, most = (32, chunk_size(_PATHS, len(path))) if assumptions.response else (4, 4)
        if jump_years is not None:  # Stage 1 then costs the same for a line of any width.
            least, most = 8, 8 * most
        width = power_of_two(len(first) / (cohort.max() + 1) / 2, 1, most // least)
        by_term = order_by(ends[first])
        lines, places = side_by_side(cohort[by_term], width)
        line, column = np.divmod(places[np.argsort(by_term)][path], width)
        ranks, crowd = ranks_by_largest(line, ends), len(path) / len(lines)
        lines, line = by_term[lines][np.argsort(ranks)], ranks[line]

        room = chunk_size(_POLICIES, len(path))
        cohorts = power_of_two(min(room / crowd, len(lines)), least, most // width)
        size = power_of_two(1.4 * min(crowd * cohorts, len(path)), least, room)
        shape = -1, min(size, chunk_size(_CHUNK, len(path)))
        # A chunk is valued from its earliest duration to its latest end, so like ones go together.
        spans = ends // 8 * (LONGEST_TERM + 1) + rows.duration.clip(0).astype(int)
        blocks, places = [], np.empty(len(path), int)
        for number, (own, items) in enumerate(packed(line, cohorts, size)):
            items = items[order_by(spans[items])]
            places[items] = number * size + np.arange(len(items))
            items = padded(items, size).reshape(shape)
            blocks.append((lines[own].T, items, column[items] * cohorts + line[items] - own[0]))
        paths, policies, path_of = map(np.stack, zip(*blocks, strict=True))
        jump_years = None if jump_years is None else jump_years[paths[:, 0]].swapaxes(1, 2)
        years = None
        if (longest := rows.terms["term"].max()) < _SHORT:
            years = np.tile(np.arange(_SHORT // (1 + (longest < _SHORT / 2))), (len(paths), 1))
        return cls(first[paths], policies, path_of, jump_years, years), places

    def block(self, rows: Rows) -> Block:
        paths, policies = (spelt_out(select(rows, x)) for x in (self.paths, self.policies))
        return Block(paths, policies, self.path_of, self.jump_years, self.years)


def is_on_tables(assumptions: AbstractAssumptions, rows: Rows) -> np.ndarray:
    """Which policies pay their reference premium throughout, on a basis that then is its tables."""
    level = rows.terms["premium_schedule"] == 1
    if (schedule := rows.patterns.get("premium_schedule")) is not None:
        level &= np.all(schedule.table == 1, axis=1)[schedule.row]
    return level & (rows.relative_price == 1) & isinstance(assumptions, AnchoredTables)


def prices_of(paths: Rows) -> Float[Array, "years *paths"]:
    """The premium over the reference premium, in each policy year until it stays level."""
    prices = (paths.terms["premium_schedule"] * paths.relative_price)[None]
    if (schedule := paths.patterns.get("premium_schedule")) is not None:
        prices *= jnp.moveaxis(schedule, -1, 0)
    return above_zero(prices)


def weights_of(forces: Forces, block: Block, interest: Interest) -> Weights:
    paths = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), block.paths)
    return path_weights(forces, paths, interest, None if block.years is None else len(block.years))


def forces_of(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool, culls: Array | None = None
) -> Forces:
    """Each path is followed once for each of `culls`, the share of healthiest that leaves now."""
    if on_tables:
        return forces_on_tables(assumptions, jax.tree.map(jnp.ravel, block.paths.lives))
    lives, until = select(block.paths.lives, 0), block.policies.terms["term"].max()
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


class Change(NamedTuple):
    """Prices change in so many policy years, from this one."""

    from_year: int
    years: int = 1
    blind: Any = np.False_  # Whether mortality stays as it is at the reference premium.


def block_outcomes(
    assumptions: AbstractAssumptions, block: Block, change: Change
) -> Float[Array, "chunks policies 3"]:
    """The value, the chance of reaching the change, and that of also not lapsing during it."""
    forces, interest = forces_of(assumptions, block, False), assumptions.interest

    def unselected() -> Forces:
        lives, until = select(block.paths.lives, 0), block.policies.terms["term"].max()
        level = forces_at_prices(assumptions, lives, jnp.ones((1, 1, len(lives.age))), until)
        mortality = jnp.tile(level[: len(forces), :1], len(block.paths.duration))
        days = assumptions.renewal.grace_days if assumptions.renews else 0.0
        return jnp.where(side == 0, mortality, -jnp.expm1(-mortality * days / 365))

    # The blind search runs the same compiled programs, so the choice is made as they run.
    side = np.arange(forces.shape[1])[:, None]
    blind = jax.lax.cond(change.blind, unselected, lambda: jnp.zeros(forces.shape))
    forces = jnp.where(change.blind & (side % 3 == 0), blind, forces)
    weights, first = weights_of(forces, block, interest), change.from_year - 1

    def outcomes(rows: Rows, path_of: Array) -> Array:
        value = present_values(
            weights, interest, rows, path_of, lambda paid, _: paid.value(rows.premium_rate)
        )
        years = np.arange(first + change.years)[:, None]
        own = forces[np.minimum(years[:, 0], len(forces) - 1)][..., path_of]
        leaving = own[:, 2:3].sum(axis=1) * (years > rows.duration)
        before = own[:, :2].sum(axis=1) * jnp.clip(years + 1 - rows.duration, 0, 1) + leaving
        during = (own[:, 1] + leaving) * (years < rows.terms["term"])
        reach = jnp.exp(-before[:first].sum(axis=0))
        return jnp.stack([value, reach, reach * jnp.exp(-during[first:].sum(axis=0))], axis=1)

    return each_chunk(outcomes, block)


def block_values(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool, in_parts: bool = False
) -> Float[Array, "chunks policies *parts"]:
    """Income less outgo or, `in_parts`, each of `PARTS`. All are per unit of sum insured."""
    interest = assumptions.interest
    weights = weights_of(forces_of(assumptions, block, on_tables), block, interest)

    def values(rows: Rows, path_of: Array) -> Array:
        def measure(paid: Payments, _: Array) -> Any:
            if not in_parts:
                return paid.value(rows.premium_rate)
            premiums, commission = (rows.premium_rate * x for x in paid[:2])
            expenses = commission + paid.policy_expense + paid.claim_expense + paid.initial_expense
            return (
                premiums,
                paid.death_benefit,
                paid.surrender_value,
                paid.maturity_benefit,
                expenses,
            )

        found = present_values(weights, interest, rows, path_of, measure)
        return jnp.stack(found, axis=1) if in_parts else found

    return each_chunk(values, block)


_block_values = compiled(block_values)


@compiled
def _block_flows(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool, on_months: bool
) -> Array:
    forces = forces_of(assumptions, block, on_tables)
    return each_chunk(functools.partial(monthly_flows, forces, on_months=on_months), block).sum(
        axis=0
    )


def map_policies(
    function: Callable[[Block], Any],
    assumptions: AbstractAssumptions,
    rows: Rows,
    *keys: Any,
    advance: Advance | None = None,
) -> np.ndarray:
    """A function's results for every policy, in order, from a block at a time."""
    layout, places = Layout.of(assumptions, rows, *keys)
    progress = shared_out(advance, len(places), len(layout.paths))
    results = map_chunks(lambda own: function(own.block(rows)), (layout,), None, progress)
    return results.reshape(-1, *results.shape[3:])[places]


def by_stage_one(
    assumptions: AbstractAssumptions, rows: Rows
) -> Iterator[tuple[np.ndarray, AbstractAssumptions, bool]]:
    """Those whose forces are looked up, and the others, with the assumptions ready for each."""
    on_tables = is_on_tables(assumptions, rows)
    for looked_up in (False, True):
        if (members := on_tables == looked_up).any():
            yield members, assumptions if looked_up else with_motion(assumptions), looked_up


def values_at_own_premium(
    assumptions: AbstractAssumptions,
    rows: Rows,
    in_parts: bool = False,
    advance: Advance | None = None,
) -> np.ndarray:
    found = np.empty((len(rows.duration), *[len(PARTS)] * in_parts))
    for members, ready, on_tables in by_stage_one(assumptions, rows):
        solve = functools.partial(_block_values, ready, on_tables=on_tables, in_parts=in_parts)
        found[members] = map_policies(solve, assumptions, select(rows, members), advance=advance)
    return found


def cash_flows_of(
    assumptions: AbstractAssumptions, rows: Rows
) -> Float[np.ndarray, "months flows"]:
    months = 12 * rows.duration
    on_months = bool(
        np.all((rows.timing.frequency == 12) & (np.abs(months - months.round()) < 1e-9))
    )

    def flows(members: np.ndarray, ready: AbstractAssumptions, on_tables: bool) -> np.ndarray:
        own = select(rows, members)

        def of_block(layout: Layout, counts: np.ndarray) -> Array:
            block = layout.block(own)
            block = block._replace(policies=block.policies._replace(count=counts))
            return _block_flows(ready, block, on_tables, on_months)

        # Here no path depends on the valuation date, so many more policies share one.
        layout, places = Layout.of(assumptions, own._replace(phase=None, curve_origin=None))
        return summed_over_blocks(of_block, layout, places, own.count)

    found = np.sum([flows(*part) for part in by_stage_one(assumptions, rows)], axis=0)
    found[:-1, 12:] += found[1:, :12]
    return found[:, 12:].reshape(12 * len(found), -1)
