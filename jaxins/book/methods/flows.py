"""Feed a group to the engine for its cash flows, which the user may split by any keys."""

import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.book.layout import Layout
from jaxins.book.methods.stages import by_stage_one
from jaxins.book.rows import model_points, select
from jaxins.engine.cash_flows import months_passed
from jaxins.engine.months import DueDates
from jaxins.engine.rows import Index, Rows
from jaxins.engine.valuation import block_flows
from jaxins.runtime.chunks import summed_over_blocks
from jaxins.runtime.compiling import compiled

_block_flows = compiled(block_flows)


def cash_flows_of(
    assumptions: AbstractAssumptions, rows: Rows, splits: Index
) -> dict[int, Float[np.ndarray, "months columns"]]:
    """As `monthly_flows` gives them, for each split of the policies."""
    totals: dict[int, np.ndarray] = {}
    for members, ready, on_tables in by_stage_one(assumptions, rows):
        points, own = model_points(*select((rows, splits), members))
        found = _of_points(ready, points, own, on_tables, _due_dates(rows))
        totals |= {split: totals.get(split, 0.0) + x for split, x in found.items()}
    return totals


def _due_dates(rows: Rows) -> DueDates:
    frequency, months = rows.timing.frequency, 12 * rows.duration
    if np.all((frequency == 12) & (np.abs(months - months.round()) < 1e-9)):
        return DueDates.ON_MONTHS
    return DueDates.AT_MOST_MONTHLY if np.all((frequency > 0) & (frequency <= 12)) else DueDates.ANY


def _of_points(
    assumptions: AbstractAssumptions,
    rows: Rows,
    splits: Index,
    on_tables: bool,
    due_dates: DueDates,
) -> dict[int, np.ndarray]:
    def of_block(layout: Layout, counts: np.ndarray) -> Array:
        block = layout.block(rows)
        block = block._replace(policies=block.policies._replace(count=counts))
        return _block_flows(assumptions, block, on_tables, due_dates)

    sections = 13 * splits.astype(int) + months_passed(rows.duration)
    layout, places = Layout.of(assumptions, rows, on_tables=on_tables, sections=sections)
    return summed_over_blocks(of_block, layout, layout.policies.shape, places, rows.count, splits)
