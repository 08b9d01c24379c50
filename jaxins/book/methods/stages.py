"""Feed a group to the two stages, a block at a time, at each policy's own premium."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.book.layout import Layout
from jaxins.book.methods.choice import Method, method_for
from jaxins.book.methods.solver import parts_directly
from jaxins.book.rows import select
from jaxins.engine.cohorts import (
    motion_of,
)
from jaxins.engine.rows import Block, Rows
from jaxins.engine.valuation import block_parts, block_values
from jaxins.fields.audit import Mask
from jaxins.model.checks import is_traced
from jaxins.pricing.ledger import parts_of, with_built_in
from jaxins.runtime.chunks import Advance, map_chunks, shared_out
from jaxins.runtime.compiling import compiled

_block_values, _block_parts = compiled(block_values), compiled(block_parts)
_motion_once = compiled(motion_of, runs_once=True)


def with_motion(assumptions: AbstractAssumptions) -> AbstractAssumptions:
    """Ready for stage 1 away from the reference premium. All blocks share the motion."""
    if not assumptions.shares_grid:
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
) -> Iterator[tuple[Mask, AbstractAssumptions, bool]]:
    """Those whose forces are looked up, and the others, with the assumptions ready for each."""
    on_tables = method_for("value", assumptions, rows) == Method.TABLES
    if not on_tables.all():
        yield ~on_tables, with_motion(assumptions), False
    if on_tables.any():
        yield on_tables, assumptions, True


def is_for_solver(assumptions: AbstractAssumptions, rows: Rows) -> bool:
    """Whether a group's values are the solver's. That holds for all of its policies or for none."""
    return bool(Method.SOLVER in method_for("value", assumptions, select(rows, slice(1))))


def values_at_own_premium(
    assumptions: AbstractAssumptions, rows: Rows, advance: Advance | None = None
) -> Float[np.ndarray, " policies"]:
    """Income less outgo, per unit of sum insured."""
    if is_for_solver(assumptions, rows):
        signs = [part.sign for part in parts_of(with_built_in(assumptions.payments))]
        return parts_directly(assumptions, rows, advance) @ signs
    return _by_stages(_block_values, assumptions, rows, advance)


def parts_at_own_premium(
    assumptions: AbstractAssumptions, rows: Rows, advance: Advance | None = None
) -> Float[np.ndarray, "policies parts"]:
    """The value of each of the payments' `parts_of`, per unit of sum insured."""
    if is_for_solver(assumptions, rows):
        return parts_directly(assumptions, rows, advance)
    return _by_stages(_block_parts, assumptions, rows, advance)


def _by_stages(
    program: Callable[..., Array],
    assumptions: AbstractAssumptions,
    rows: Rows,
    advance: Advance | None,
) -> np.ndarray:
    found = None
    for members, ready, on_tables in by_stage_one(assumptions, rows):
        solve = functools.partial(program, ready, on_tables=on_tables)
        own = map_policies(
            solve, assumptions, select(rows, members), on_tables=on_tables, advance=advance
        )
        if members.all():
            return own
        found = np.empty((len(members), *own.shape[1:])) if found is None else found
        found[members] = own
    assert found is not None
    return found
