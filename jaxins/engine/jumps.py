"""Stage 1 for very many premium jumps: follow a few of them, and interpolate the rest.

A *family* of schedules differs only in the size of its first rise, within a band. A cohort's forces
are smooth in the log of that jump, on the scale of the renewal's `scatter`. Across twice the least
scatter, the Chebyshev nodes below give them to about 1e-9.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from jaxins.engine.blocks import kinds_of
from jaxins.engine.cohorts import ByPath, Forces
from jaxins.model.renewal import Renewal
from jaxins.solvers.grid.renewing import WHOLE_RISE

NODES = 20
_POINTS = chebyshev.chebpts1(NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
Weights = Float[Array, "nodes paths cohorts"]


def jump_families(
    schedules: Float[np.ndarray, "schedules years"], renewal: Renewal
) -> tuple[Int[np.ndarray, " schedules"], Int[np.ndarray, " schedules"]]:
    """Each schedule's year of first rise, from 0, and its family. A tiny rise has no relatives."""
    level = schedules[:, 0]
    year = (schedules > level[:, None]).argmax(axis=1)
    with np.errstate(all="ignore"):  # A first year may be free.
        jump = schedules[np.arange(len(year)), year] / level
    jump = np.where((np.log(jump) > WHOLE_RISE) & (jump < np.inf), jump, 1.0)
    band = np.where(jump > 1, np.log(jump) // (2 * float(renewal.scatter.min())), -1)
    # A hash of each year in turn, as the shapes together would take as much memory again.
    shape = np.zeros(len(year), np.uint64)
    for number, column in enumerate(schedules.T):
        rounded = np.round(1e10 * np.where(number >= year, column / jump, column))
        shape = (shape ^ rounded.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        shape ^= shape >> np.uint64(29)
    return year, kinds_of((year, band, shape))[1]


def at_jump_nodes(prices: ByPath, years: Int[Any, " cohorts"]) -> tuple[ByPath, Weights]:
    """The prices with each node's jump, and the weights that give each path from the nodes."""
    later = (jnp.arange(len(prices))[:, None] >= years)[:, None]
    after = jnp.take_along_axis(prices, years[None, None], axis=0)[0]
    jumps = jnp.log(after / after[0])
    least, most = jax.lax.stop_gradient((jumps.min(axis=0), jumps.max(axis=0)))
    middle, radius = (least + most) / 2, (most - least) / 2
    position = (jumps - middle) / jnp.where(radius > 0, radius, 1.0)

    def higher(known: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        return (known[1], 2 * position * known[1] - known[0]), known[0]

    polynomials = jax.lax.scan(higher, (jnp.ones_like(position), position), length=NODES)[1]
    weights = jnp.einsum("on,opc->npc", _TO_SERIES, polynomials, precision="highest")
    return prices[:, :1] * jnp.exp(later * (middle + _POINTS[:, None] * radius)), weights


def between_jump_nodes(forces: Forces, weights: Weights) -> Forces:
    at_nodes = forces.reshape(*forces.shape[:2], -1, NODES, weights.shape[-1])
    found = jnp.einsum("yfknc,npc->yfkpc", at_nodes, weights, precision="highest")
    return found.reshape(*forces.shape[:2], -1)
