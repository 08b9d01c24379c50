"""Run one compiled function over any number of rows, in chunks of a fixed size.

Rows are independent, so chunks are simply dealt out: to processes, then to each one's devices
or cores. A slow chunk holds up no other, and the only communication is of the results.
"""

import operator
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxins.errors import InputError
from jaxins.runtime.devices import (
    chunk_size,
    core_count,
    from_all_processes,
    with_settings,
    working_devices,
)

Advance = Callable[[int], None]
"""Told how many more rows are finished."""

_BLOCKS_AT_ONCE = 64


def shared_out(advance: Advance | None, rows: int, parts: int) -> Advance | None:
    """Count finished parts as their share of the rows."""
    if advance is None:
        return None
    done, counting = 0, threading.Lock()

    def tell(more: int) -> None:
        nonlocal done
        with counting:
            done += more
            advance(done * rows // parts - (done - more) * rows // parts)

    return tell


def at_once(*tasks: Callable[[], Any]) -> list[Any]:
    """Run independent tasks in threads, so that one computes while another traces or sorts."""
    if jax.process_count() > 1:  # Processes must exchange their results in one order.
        return [task() for task in tasks]
    with ThreadPoolExecutor(len(tasks)) as pool:
        others = [pool.submit(with_settings(task)) for task in tasks[1:]]
        return [tasks[0](), *(other.result() for other in others)]


def require_agreement(inputs: PyTree) -> None:
    """Processes that share a run must all have been given the same numbers."""
    if jax.process_count() > 1:
        digest = 0
        for column in filter(eqx.is_array, jax.tree.leaves(inputs)):
            digest = zlib.crc32(np.ascontiguousarray(column, np.float32).tobytes(), digest)
        if np.ptp(from_all_processes(np.array([digest // 2], np.int32))):
            raise InputError("the processes were not given the same inputs")


def map_chunks(
    function: Callable[..., PyTree],
    columns: tuple[PyTree, ...],
    size: int | None,
    advance: Advance | None = None,
    has_run: bool = False,
) -> PyTree:
    """Apply `function` to about `size` rows at a time of trees of NumPy arrays, and join results.

    The last chunk is padded with its own last row, so that only one shape is ever compiled. With
    no `size`, the function takes one row, which is then a whole block. Under `jax.distributed`,
    every process must make the same call, and each gets all the results. If the function
    `has_run` on these shapes before, all the chunks start at once.
    """
    if size is None:
        one_block = function

        def function(*blocks: PyTree) -> PyTree:
            results = one_block(*jax.tree.map(lambda x: x[0], blocks))
            return jax.tree.map(lambda x: np.asarray(x)[None], results)

    count, processes = len(jax.tree.leaves(columns)[0]), jax.process_count()
    if processes == 1:
        return _map_locally(function, columns, size, advance, has_run)
    share = -(-count // processes)
    own = np.minimum(np.arange(share) * processes + jax.process_index(), count - 1)
    for_all = shared_out(advance, count, share)
    results = _map_locally(
        function, jax.tree.map(lambda x: x[own], columns), size, for_all, has_run
    )
    return jax.tree.map(
        lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:count], from_all_processes(results)
    )


def _map_locally(
    function: Callable[..., PyTree],
    columns: tuple[PyTree, ...],
    on_a_core: int | None,
    advance: Advance | None,
    has_run: bool,
) -> PyTree:
    count, devices = len(jax.tree.leaves(columns)[0]), working_devices()
    size = chunk_size(on_a_core, count) if on_a_core else 1
    on_devices = [with_settings(function, device) for device in devices]

    def solve(start: int) -> PyTree:
        rows = min(size, count - start)

        def cut(column: np.ndarray) -> np.ndarray:
            chunk = column[start : start + size]
            return chunk if rows == size else chunk[np.minimum(np.arange(size), rows - 1)]

        results = on_devices[start // size % len(devices)](*jax.tree.map(cut, columns))
        results = jax.tree.map(lambda result: np.asarray(result)[:rows], results)
        if advance is not None:
            advance(rows)
        return results

    def store(start: int) -> None:
        results = solve(start)
        with allocating:
            if not joined:
                joined.append(
                    jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), results)
                )
        for column, part in zip(jax.tree.leaves(joined), jax.tree.leaves(results), strict=True):
            column[start : start + size] = part

    joined: list[PyTree] = []
    allocating, starts = threading.Lock(), range(0, count, size)
    if not has_run:  # The first chunk runs alone, or every thread would compile for itself.
        store(0)
    # Spare threads prepare one chunk while another is solved.
    pool = ThreadPoolExecutor(
        core_count() + 1 if devices[0].platform == "cpu" else 2 * len(devices)
    )
    try:
        list(pool.map(store, starts if has_run else starts[1:]))
    finally:
        pool.shutdown(cancel_futures=True)
    return joined[0]


def summed_over_blocks(
    function: Callable[..., PyTree],
    layout: PyTree,
    shape: tuple[int, ...],
    places: np.ndarray,
    weights: np.ndarray,
    splits: np.ndarray,
    advance: Advance | None = None,
) -> dict[int, PyTree]:
    """For each split of the rows, add up a function of each block's layout and rows' weights.

    The rows have their `places` in an array of this `shape`, blocks first. A block runs once for
    each split that has rows in it, and all its other rows then have no weight.
    """
    placed, split_at = np.zeros(shape), np.zeros(shape, np.int32)
    placed.ravel()[places], split_at.ravel()[places] = weights, splits
    count = int(splits.max()) + 1
    runs = np.flatnonzero(np.bincount(places // placed[0].size * count + splits))

    def run(block: np.ndarray, split: np.ndarray) -> PyTree:
        own = jax.tree.map(operator.itemgetter(block), layout)
        return function(own, placed[block] * (split_at[block] == split))

    totals: dict[int, PyTree] = {}
    progress = shared_out(advance, len(places), len(runs))
    for first in range(0, len(runs), _BLOCKS_AT_ONCE):
        blocks, owners = np.divmod(runs[first : first + _BLOCKS_AT_ONCE], count)
        found = map_chunks(run, (blocks, owners), None, progress)
        for split in np.unique(owners).tolist():
            own = jax.tree.map(operator.itemgetter(owners == split), found)
            more = jax.tree.map(lambda x: x.sum(axis=0, dtype=float), own)
            totals[split] = jax.tree.map(np.add, totals[split], more) if split in totals else more
    return totals
