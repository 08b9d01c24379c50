"""Both stages at each policy's own premium: lay policies out in blocks, and value a block."""

import functools
from collections.abc import Callable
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
from jaxins.engine.chunks import Advance, map_chunks, shared_out
from jaxins.engine.cohorts import (
    Forces,
    forces_at_prices,
    forces_on_tables,
    with_motion,
    years_followed,
)
from jaxins.engine.devices import chunk_size, compiled
from jaxins.engine.rows import Rows, select, spelt_out
from jaxins.engine.values import Paths, present_values
from jaxins.pricing.case import above_zero
from jaxins.pricing.contract import LONGEST_TERM

_CHUNK, _POLICIES, _PATHS = 2048, 2**15, 512  # The most in a chunk, and in a block.
_LAST_AGE = 135  # By when a whole-life policy has usually stopped counting. It only sorts them.


class Block(NamedTuple):
    """Some policies, and a policy that stands for each of their paths of prices."""

    paths: Rows  # Shaped by paths and cohorts.
    policies: Rows  # Shaped by chunks and policies,
    path_of: Int[Array, "chunks policies"]  # as is this.


class Layout(NamedTuple):
    """The rows that make up each block."""

    paths: Int[Any, "*blocks paths cohorts"]
    policies: Int[Any, "*blocks chunks policies"]
    path_of: Int[Any, "*blocks chunks policies"]

    @classmethod
    def of(
        cls, assumptions: AbstractAssumptions, rows: Rows, *keys: Any
    ) -> tuple[Self, np.ndarray]:
        """And each policy's place in it. Policies that differ in `keys` never share a path."""
        schedule = rows.patterns.get("premium_schedule")
        prices = rows.relative_price, rows.terms["premium_schedule"], schedule and schedule.row
        first, path = kinds_of((rows.lives, prices, rows.frequency, keys))
        cohort = kinds_of(select(rows.lives, first))[1]
        ends = np.minimum(rows.terms["term"], np.maximum(_LAST_AGE - rows.lives.age, 0)).astype(int)
        # Without a shared grid each path is slow, and none should be followed for padding.
        least, most = (32, chunk_size(_PATHS, len(path))) if assumptions.response else (4, 4)
        width = power_of_two(len(first) / (cohort.max() + 1) / 2, 1, most // least)
        by_term = order_by(ends[first])
        lines, places = side_by_side(cohort[by_term], width)
        line, column = np.divmod(places[np.argsort(by_term)][path], width)
        ranks, crowd = ranks_by_largest(line, ends), len(path) / len(lines)
        lines, line = first[by_term[lines]][np.argsort(ranks)], ranks[line]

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
        return cls(*map(np.stack, zip(*blocks, strict=True))), places

    def block(self, rows: Rows) -> Block:
        paths, policies = (spelt_out(select(rows, x)) for x in (self.paths, self.policies))
        return Block(paths, policies, self.path_of)


def is_on_tables(assumptions: AbstractAssumptions, rows: Rows) -> np.ndarray:
    """Which policies pay their reference premium throughout, on a basis that then is its tables."""
    level = rows.terms["premium_schedule"] == 1
    if (schedule := rows.patterns.get("premium_schedule")) is not None:
        level &= np.all(schedule.table == 1, axis=1)[schedule.row]
    return level & (rows.relative_price == 1) & isinstance(assumptions, AnchoredTables)


def prices_of(assumptions: AbstractAssumptions, paths: Rows) -> Float[Array, "years *paths"]:
    """The premium in each policy year, over the reference premium."""
    years, prices = years_followed(assumptions), paths.terms["premium_schedule"][None]
    if (schedule := paths.patterns.get("premium_schedule")) is not None:
        entries = np.minimum(np.arange(years), schedule.shape[-1] - 1)
        prices *= jnp.moveaxis(schedule[..., entries], -1, 0)
    return jnp.broadcast_to(above_zero(prices * paths.relative_price), (years, *prices.shape[1:]))


def forces_of(assumptions: AbstractAssumptions, block: Block, on_tables: bool) -> Forces:
    if on_tables:
        return forces_on_tables(assumptions, jax.tree.map(jnp.ravel, block.paths.lives))
    lives, until = select(block.paths.lives, 0), block.policies.terms["term"].max()
    return forces_at_prices(assumptions, lives, prices_of(assumptions, block.paths), until)


def each_chunk(function: Callable[[Rows, Array], Any], block: Block) -> Any:
    """Apply a function to each chunk's policies and paths. A chunk fits a core's cache."""
    return jax.lax.map(jax.checkpoint(lambda chunk: function(*chunk)), block[1:])


def block_values(
    assumptions: AbstractAssumptions, block: Block, on_tables: bool
) -> Float[Array, "chunks policies"]:
    """Income less outgo, per unit of sum insured."""
    paths = Paths(forces_of(assumptions, block, on_tables), block.paths.frequency.ravel())

    def values(rows: Rows, path_of: Array) -> Array:
        force, rate = assumptions.interest.force, rows.premium_rate
        return present_values(paths, force, rows, path_of, lambda paid, _: paid.value(rate))

    return each_chunk(values, block)


_block_values = compiled(block_values)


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


def values_at_own_premium(assumptions: AbstractAssumptions, rows: Rows) -> np.ndarray:
    found, on_tables = np.empty(len(rows.duration)), is_on_tables(assumptions, rows)
    for looked_up in np.unique(on_tables).tolist():
        members = on_tables == looked_up
        found[members] = map_policies(
            functools.partial(
                _block_values,
                assumptions if looked_up else with_motion(assumptions),
                on_tables=looked_up,
            ),
            assumptions,
            select(rows, members),
        )
    return found
