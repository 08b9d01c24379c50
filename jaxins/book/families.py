"""Find the schedules of premiums that can share one run of stage 1. See `engine/jumps.py`."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxins.engine.jumps import NODES
from jaxins.engine.rows import Pattern
from jaxins.model.renewal import NOTICED, Renewal
from jaxins.runtime.packing import Numbers, kinds_of
from jaxins.solvers.grid.renewing import WHOLE_RISE

_SMALL = 5 * NOTICED  # Above this log jump, everyone has noticed.


def sharing_stage_one(
    keys: Any, schedule: Pattern | None, renewal: Renewal | None
) -> tuple[Numbers, Int[np.ndarray, "paths nodes"] | None]:
    """Kinds of path that one march can serve, and each path's year of first rise, for each node.

    Paths with the same prices need one node, and a family needs `NODES`. The second result is
    `None` where neither saves much.
    """
    first, kind = kinds_of((keys, None if schedule is None else schedule.row))
    years = np.zeros((len(kind), 1), int) if len(kind) > 4 * len(first) else None
    if renewal is not None and schedule is not None and len(schedule.table) > 2 * NODES:
        year, family = (x[schedule.row] for x in _families(schedule.table, renewal))
        fewer, relatives = kinds_of((keys, family))
        if len(first) > 2 * NODES * len(fewer):
            return relatives, np.broadcast_to(year[:, None], (len(year), NODES))
    return kind, years


def _families(
    schedules: Float[np.ndarray, "schedules years"], renewal: Renewal
) -> tuple[Int[np.ndarray, " schedules"], Int[np.ndarray, " schedules"]]:
    """Each schedule's year of first rise, from 0, and its family. A tiny rise has no relatives."""
    level = schedules[:, 0]
    year = (schedules > level[:, None]).argmax(axis=1)
    with np.errstate(all="ignore"):  # A first year may be free.
        jump = schedules[np.arange(len(year)), year] / level
    jump = np.where((np.log(jump) > WHOLE_RISE) & (jump < np.inf), jump, 1.0)
    size, wide = np.log(jump), 3 * float(renewal.scatter.min())
    band = np.where(size > _SMALL, (size - _SMALL) // wide, -1 - size // min(wide, _SMALL / 2))
    # A hash of each year in turn, as the shapes together would take as much memory again.
    shape = np.zeros(len(year), np.uint64)
    for number, column in enumerate(schedules.T):
        rounded = np.round(1e10 * np.where(number >= year, column / jump, column))
        shape = (shape ^ rounded.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        shape ^= shape >> np.uint64(29)
    return year, kinds_of((year, jump > 1, band, shape))[1]
