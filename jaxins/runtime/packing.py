"""Sort rows into kinds, and pack them into blocks of one shape, so that one program serves."""

from collections.abc import Iterator

import jax
import numpy as np
import polars as pl
from jaxtyping import Int, PyTree

Numbers = Int[np.ndarray, " items"]


def is_constant(column: object) -> bool:
    """Whether a column is one value broadcast, as absent columns are. It costs no memory."""
    return isinstance(column, np.ndarray) and column.strides[0] == 0


def kinds_of(columns: PyTree) -> tuple[Numbers, Numbers]:
    """The first row of each kind, and each row's kind. Rows of a kind agree in all the columns."""
    leaves = jax.tree.leaves(columns)
    varying = {str(n): column for n, column in enumerate(leaves) if not is_constant(column)}
    if not varying:
        return np.zeros(min(len(leaves[0]), 1), int), np.zeros(len(leaves[0]), int)
    first = pl.DataFrame(varying).with_row_index().select(pl.col("index").first().over([*varying]))
    first_of = first.to_series().to_numpy()
    is_first = first_of == np.arange(len(first_of))
    return np.flatnonzero(is_first), (np.cumsum(is_first, dtype=np.int32) - 1)[first_of]


def order_by(keys: np.ndarray) -> Numbers:
    """A stable sort of whole numbers from 0 up. NumPy is far quicker on short integers."""
    short = keys.astype(np.min_scalar_type(int(keys.max())))
    return np.argsort(short, kind="stable").astype(np.int32)


def power_of_two(size: float, least: int, most: int) -> int:
    """The nearest to a size. Like books then have the same shapes, and share compiled programs."""
    return int(np.clip(2 ** np.round(np.log2(max(size, 1))), least, max(least, most)))


def side_by_side(kind: Numbers, width: int) -> tuple[Int[np.ndarray, "lines width"], Numbers]:
    """Lay items out in lines that each hold one kind. Also gives each item's place, line by line.

    A kind with many items takes several lines. A line with too few repeats its last item.
    """
    order, counts = order_by(kind), np.bincount(kind)
    lines, ends = -(-counts // width), np.cumsum(counts)
    first_place = width * (np.cumsum(lines) - lines)
    shift, places = first_place - (ends - counts), np.empty(len(kind), np.int32)
    places[order] = np.arange(len(kind)) + np.repeat(shift, counts)
    positions = np.arange(lines.sum() * width).reshape(-1, width) - np.repeat(shift, lines)[:, None]
    return order[np.minimum(positions, np.repeat(ends, lines)[:, None] - 1)], places


def packed(owner: Numbers, most_owners: int, most_items: int) -> Iterator[tuple[Numbers, Numbers]]:
    """Blocks of items with few owners between them: each block's owners, and its items.

    Owners are numbered from 0 with no gaps, and a block's are in a run. They are padded to
    `most_owners` by repeating the last.
    """
    order, ends, start = order_by(owner), np.cumsum(np.bincount(owner)), 0
    while start < len(order):
        first = owner[order[start]]
        end = min(start + most_items, ends[min(first + most_owners, len(ends)) - 1])
        yield np.minimum(first + np.arange(most_owners), owner[order[end - 1]]), order[start:end]
        start = end


def padded(items: np.ndarray, size: int) -> np.ndarray:
    return items[np.minimum(np.arange(size), len(items) - 1)]


def ranks_by_largest(kind: Numbers, sizes: np.ndarray) -> Numbers:
    """New numbers for the kinds, in order of their items' largest size."""
    largest = np.zeros(kind.max() + 1, sizes.dtype)
    np.maximum.at(largest, kind, sizes)
    return np.argsort(np.argsort(largest, kind="stable"))
