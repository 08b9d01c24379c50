"""Stage 1 for very many premium jumps: follow a few of them, and interpolate the rest.

A *family* of schedules differs only in the size of its first rise, within a band. A cohort's forces
are smooth in the log of that jump: on the scale of `NOTICED` while it is small, and then on that of
the renewal's `scatter`. Across a band, the Chebyshev nodes below give them to about 1e-9.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxins.engine.chebyshev import chebyshev_points, chebyshev_polynomials, to_series
from jaxins.engine.cohorts import ByPath, Forces

NODES = 16
NodeWeights = Float[Array, "nodes paths cohorts"]


def at_jump_nodes(prices: ByPath, years: Int[Any, "nodes cohorts"]) -> tuple[ByPath, NodeWeights]:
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


def between_jump_nodes(forces: Forces, weights: NodeWeights) -> Forces:
    at_nodes = forces.reshape(*forces.shape[:2], -1, len(weights), weights.shape[-1])
    found = jnp.einsum("yfknc,npc->yfkpc", at_nodes, weights, precision="highest")
    return found.reshape(*forces.shape[:2], -1)
