"""Pack policies, and their paths of prices, into blocks of one shape."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.book.families import sharing_stage_one
from jaxins.book.rows import select
from jaxins.engine.rows import Block, Rows, spelt_out
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.runtime.devices import chunk_size
from jaxins.runtime.packing import (
    Numbers,
    kinds_of,
    order_by,
    packed,
    padded,
    power_of_two,
    ranks_by_largest,
    side_by_side,
)

_CHUNK, _POLICIES, _PATHS = 2048, 2**15, 512  # The most in a chunk, and in a block.
_LAST_AGE = 135  # By when a whole-life policy has usually stopped counting. It only sorts them.
_SHORT = 32, 64  # If all terms are below one of these, no later year is computed.


class Layout(NamedTuple):
    """The rows that make up each block."""

    paths: Int[Any, "*blocks paths cohorts"]
    policies: Int[Any, "*blocks chunks policies"]
    path_of: Int[Any, "*blocks chunks policies"]
    jump_years: Int[Any, "*blocks nodes cohorts"] | None
    years: Int[Any, "*blocks years"] | None

    @classmethod
    def of(
        cls,
        assumptions: AbstractAssumptions,
        rows: Rows,
        *keys: Any,
        sections: Numbers | None = None,
        on_tables: bool = False,
        repriced: bool = False,
    ) -> tuple[Self, np.ndarray]:
        """And each policy's place in it.

        Args:
            keys: Policies that differ in these never share a path.
            sections: Policies that differ in this number seldom even share a chunk.
            on_tables: Whether their forces are looked up.
            repriced: Whether their jumps may yet change. They are then not interpolated.
        """
        schedule = rows.patterns.get("premium_schedule")
        prices = rows.relative_price, rows.terms["premium_schedule"]
        row = None if schedule is None else schedule.row
        first, path = kinds_of((rows.lives, prices, row, rows.timing, keys, sections))
        cohort = kinds_of(select((rows.lives, sections), first))[1]
        jump_years = None
        if assumptions.shares_grid and not on_tables:
            renewal = assumptions.renewal if assumptions.renews and not repriced else None
            others = cohort, select((prices, keys), first)
            kinds, jump_years = sharing_stage_one(others, select(schedule, first), renewal)
            cohort = cohort if jump_years is None else kinds
        ends = np.minimum(rows.terms["term"], np.maximum(_LAST_AGE - rows.lives.age, 0)).astype(int)
        years_left = np.maximum(ends - rows.duration.clip(0).astype(int), 0)
        if sections is not None:
            ends, years_left = (x + (LONGEST_TERM + 1) * sections for x in (ends, years_left))

        least, most = _limits(assumptions, len(path), on_tables, jump_years is not None)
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
        blocks, places = [], np.empty(len(path), int)
        for number, (own, items) in enumerate(packed(line, cohorts, size)):
            # A chunk runs for as many years as any policy has left, so like ones go together.
            items = items[order_by(years_left[items])]
            places[items] = number * size + np.arange(len(items))
            items = padded(items, size).reshape(shape)
            blocks.append((lines[own].T, items, column[items] * cohorts + line[items] - own[0]))
        paths, policies, path_of = map(np.stack, zip(*blocks, strict=True))
        jump_years = None if jump_years is None else jump_years[paths[:, 0]].swapaxes(1, 2)
        years = _few_years(rows.terms["term"].max(), len(paths))
        return cls(first[paths], policies, path_of, jump_years, years), places

    def block(self, rows: Rows) -> Block:
        paths, policies = (spelt_out(select(rows, x)) for x in (self.paths, self.policies))
        return Block(paths, policies, self.path_of, self.jump_years, self.years)


def _few_years(longest_term: float, blocks: int) -> Int[np.ndarray, "blocks years"] | None:
    for years in _SHORT:
        if longest_term < years:
            return np.tile(np.arange(years), (blocks, 1))
    return None


def _limits(
    assumptions: AbstractAssumptions, policies: int, on_tables: bool, shares_stage_one: bool
) -> tuple[int, int]:
    """The fewest cohorts in a block, and the most paths."""
    if not assumptions.shares_grid:  # Each path is then slow, and none should be mere padding.
        return 4, 4
    most = chunk_size(_PATHS, policies)
    if shares_stage_one:  # It then costs the same for a line of any width.
        return 8, 8 * most
    return 32, 4 * most if on_tables else most
