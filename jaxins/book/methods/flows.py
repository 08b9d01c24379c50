"""Feed a group to the engine for its cash flows, which the user may split by any keys."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.book.layout import Layout
from jaxins.book.methods.stages import by_stage_one
from jaxins.book.rows import model_points, select
from jaxins.engine.cash_flows import months_passed
from jaxins.engine.rows import Index, Rows, picked
from jaxins.engine.valuation import block_flows
from jaxins.runtime.chunks import map_chunks
from jaxins.runtime.compiling import compiled

_block_flows = compiled(block_flows)
_RUNS_AT_ONCE = 64


def cash_flows_of(
    assumptions: AbstractAssumptions, rows: Rows, splits: Index
) -> dict[int, Float[np.ndarray, "months columns"]]:
    """As `monthly_flows` gives them, for the policies with each number in `splits`."""
    months = 12 * rows.duration
    is_on_months = (rows.timing.frequency == 12) & (np.abs(months - months.round()) < 1e-9)
    totals: dict[int, np.ndarray] = {}
    for members, ready, on_tables in by_stage_one(assumptions, rows):
        points, own_splits = model_points(*select((rows, splits), members))
        for split, flows in _runs(ready, points, own_splits, on_tables, bool(is_on_months.all())):
            totals[split] = totals.get(split, 0.0) + flows.astype(float)
    return totals


def _runs(
    assumptions: AbstractAssumptions, rows: Rows, splits: Index, on_tables: bool, on_months: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """A block runs once for each split that has policies in it, and the others then count for 0."""
    sections = 13 * splits.astype(int) + months_passed(rows.duration)
    layout, places = Layout.of(assumptions, rows, on_tables=on_tables, sections=sections)
    counts = np.zeros(layout.policies.shape)
    counts.ravel()[places] = rows.count

    def run(number: np.ndarray, split: np.ndarray) -> Array:
        block = picked(layout, number).block(rows)
        own = counts[number] * (splits[layout.policies[number]] == split)
        block = block._replace(policies=block.policies._replace(count=own))
        return _block_flows(assumptions, block, on_tables, on_months)

    width = int(splits.max()) + 1
    runs = np.unique(places // counts[0].size * width + splits)
    for first in range(0, len(runs), _RUNS_AT_ONCE):
        numbers, own = np.divmod(runs[first : first + _RUNS_AT_ONCE], width)
        yield from zip(own.tolist(), map_chunks(run, (numbers, own), None), strict=True)
