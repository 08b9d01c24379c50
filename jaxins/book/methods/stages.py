"""Feed a group to the two stages, a block at a time, at each policy's own premium."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.anchoring import AnchoredTables
from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.book.layout import Layout
from jaxins.book.methods.solver import is_for_solver, parts_directly
from jaxins.book.rows import model_points, select
from jaxins.engine.cash_flows import months_passed
from jaxins.engine.cohorts import (
    motion_of,
)
from jaxins.engine.rows import Block, Rows
from jaxins.engine.valuation import block_flows, block_values
from jaxins.model.checks import is_traced
from jaxins.pricing.payments import PARTS
from jaxins.runtime.chunks import Advance, map_chunks, shared_out, summed_over_blocks
from jaxins.runtime.compiling import compiled


def is_on_tables(assumptions: AbstractAssumptions, rows: Rows) -> np.ndarray:
    """Which policies pay their reference premium or nothing, on a basis that then is its tables."""
    level = rows.terms["premium_schedule"] == 1
    if (schedule := rows.patterns.get("premium_schedule")) is not None:
        level &= np.all(schedule.table == 1, axis=1)[schedule.row]
    at_own_rates = (level & (rows.relative_price == 1)) | (rows.premium_rate == 0)
    return at_own_rates & isinstance(assumptions, AnchoredTables)


_block_values, _block_flows = compiled(block_values), compiled(block_flows)
_motion_once = compiled(motion_of, runs_once=True)


def with_motion(assumptions: AbstractAssumptions) -> AbstractAssumptions:
    """Ready for stage 1 away from the reference premium. All blocks share the motion."""
    if assumptions.response is None:
        return assumptions
    find = motion_of if any(map(is_traced, jax.tree.leaves(assumptions))) else _motion_once
    return dataclasses.replace(assumptions, motion=find(assumptions))  # type: ignore[call-arg]


def map_policies(
    function: Callable[[Block], Any],
    assumptions: AbstractAssumptions,
    rows: Rows,
    *keys: Any,
    on_tables: bool = False,
    advance: Advance | None = None,
) -> np.ndarray:
    """A function's results for every policy, in order, from a block at a time."""
    layout, places = Layout.of(assumptions, rows, *keys, on_tables=on_tables)
    progress = shared_out(advance, len(places), len(layout.paths))
    results = map_chunks(lambda own: function(own.block(rows)), (layout,), None, progress)
    return results.reshape(-1, *results.shape[3:]).take(places, axis=0)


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
    """As `block_values` gives them, for each policy of a group."""
    if is_for_solver(assumptions, rows):
        parts = parts_directly(assumptions, rows, advance)
        return parts if in_parts else parts[:, 0] - parts[:, 1:].sum(axis=1)
    count = len(rows.duration)
    found = np.empty((count, len(PARTS)) if in_parts else count)
    for members, ready, on_tables in by_stage_one(assumptions, rows):
        solve = functools.partial(_block_values, ready, on_tables=on_tables, in_parts=in_parts)
        found[members] = map_policies(
            solve, assumptions, select(rows, members), on_tables=on_tables, advance=advance
        )
    return found


def cash_flows_of(
    assumptions: AbstractAssumptions, rows: Rows
) -> Float[np.ndarray, "months flows"]:
    months = 12 * rows.duration
    on_months = bool(
        np.all((rows.timing.frequency == 12) & (np.abs(months - months.round()) < 1e-9))
    )

    def flows(members: np.ndarray, ready: AbstractAssumptions, on_tables: bool) -> np.ndarray:
        own = model_points(select(rows, members))

        def of_block(layout: Layout, counts: np.ndarray) -> Array:
            block = layout.block(own)
            block = block._replace(policies=block.policies._replace(count=counts))
            return _block_flows(ready, block, on_tables, on_months)

        layout, places = Layout.of(
            assumptions, own, on_tables=on_tables, sections=months_passed(own.duration)
        )
        return summed_over_blocks(of_block, layout, places, own.count)

    return np.sum([flows(*part) for part in by_stage_one(assumptions, rows)], axis=0)
