"""Stage 1 for very many premium jumps: follow a few of them, and interpolate the rest.

A *family* of schedules differs only in the size of its first rise, within a band. A cohort's forces
are smooth in the log of that jump: on the scale of `NOTICED` while it is small, and then on that of
the renewal's `scatter`. Across a band, the Chebyshev nodes below give them to about 1e-9.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.blocks import Numbers, kinds_of
from jaxins.engine.chebyshev import chebyshev_points, chebyshev_polynomials, to_series
from jaxins.engine.cohorts import ByPath, Forces
from jaxins.engine.rows import Pattern
from jaxins.model.renewal import NOTICED, Renewal
from jaxins.solvers.grid.renewing import WHOLE_RISE

NODES = 16
_SMALL = 5 * NOTICED  # Above this log jump, everyone has noticed.
Weights = Float[Array, "nodes paths cohorts"]


def sharing_stage_one(
    keys: Any, schedule: Pattern | None, renewal: Renewal | None
) -> tuple[Numbers, Int[np.ndarray, "paths nodes"] | None]:
    """Kinds of path that one march can serve, and each path's year of first rise, for each node.

    Paths with the same prices need one node, and a family needs `NODES`. The second result is
    `None` where neither saves much.
    """
    first, kind = kinds_of((keys, schedule and schedule.row))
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


def at_jump_nodes(prices: ByPath, years: Int[Any, "nodes cohorts"]) -> tuple[ByPath, Weights]:
    """The prices with each node's jump, and the weights that give each path from the nodes."""
    nodes, years = len(years), years[0]
    points = chebyshev_points(nodes)
    later = (jnp.arange(len(prices))[:, None] >= years)[:, None]
    after = jnp.take_along_axis(prices, years[None, None], axis=0)[0]
    jumps = jnp.log(after / after[0])
    least, most = jax.lax.stop_gradient((jumps.min(axis=0), jumps.max(axis=0)))
    middle, radius = (least + most) / 2, (most - least) / 2
    position = (jumps - middle) / jnp.where(radius > 0, radius, 1.0)
    polynomials = chebyshev_polynomials(position, nodes)
    weights = jnp.einsum("on,opc->npc", to_series(nodes), polynomials, precision="highest")
    return prices[:, :1] * jnp.exp(later * (middle + points[:, None] * radius)), weights


def between_jump_nodes(forces: Forces, weights: Weights) -> Forces:
    at_nodes = forces.reshape(*forces.shape[:2], -1, len(weights), weights.shape[-1])
    found = jnp.einsum("yfknc,npc->yfkpc", at_nodes, weights, precision="highest")
    return found.reshape(*forces.shape[:2], -1)
