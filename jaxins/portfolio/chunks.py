"""Run one compiled function over any number of policies, a fixed-size chunk per core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

Advance = Callable[[int], None]
"""Told how many more policies are finished."""


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_chunks(
    function: Callable[..., Any],
    columns: tuple[Any, ...],
    size: int,
    advance: Advance | None = None,
) -> Any:
    """Apply `function` to `size` rows at a time of trees of NumPy arrays, and join its results.

    The last chunk is padded with its own last row, so that only one shape is ever compiled.
    """
    count = len(jax.tree.leaves(columns)[0])
    # JAX keeps these settings per thread.
    precision, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(start: int) -> Any:
        rows = min(size, count - start)

        def cut(column: np.ndarray) -> np.ndarray:
            chunk = column[start : start + size]
            return chunk if rows == size else chunk[np.minimum(np.arange(size), rows - 1)]

        with jax.enable_x64(precision), jax.default_device(device):
            results = function(*jax.tree.map(cut, columns))
        results = jax.tree.map(lambda result: np.asarray(result)[:rows], results)
        if advance is not None:
            advance(rows)
        return results

    # The first chunk runs alone, or every thread would compile the function for itself.
    parts = [run(0)]
    pool = ThreadPoolExecutor(core_count())
    try:
        parts.extend(pool.map(run, range(size, count, size)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
