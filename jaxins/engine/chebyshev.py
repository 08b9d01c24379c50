"""Chebyshev series on the interval from -1 to 1."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxins.engine.rows import Column


def chebyshev_sum(coefficients: Float[Array, "orders policies"], position: Column) -> Column:
    """By Clenshaw's recurrence, which is unrolled into one kernel."""

    def lower(sums: tuple[Array, Array], coefficient: Array) -> tuple[Any, None]:
        return (coefficient + 2 * position * sums[0] - sums[1], sums[0]), None

    zeros = (jnp.zeros_like(position),) * 2
    nearer, further = jax.lax.scan(lower, zeros, coefficients, reverse=True, unroll=True)[0]
    return nearer - position * further


def chebyshev_polynomials(
    position: Float[Array, "*rest"], count: int
) -> Float[Array, "count *rest"]:
    def higher(known: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        return (known[1], 2 * position * known[1] - known[0]), known[0]

    return jax.lax.scan(higher, (jnp.ones_like(position), position), length=count)[1]


@functools.cache
def to_series(nodes: int) -> np.ndarray:
    """The matrix from values at the Chebyshev points to the coefficients of their series."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev_points(nodes), nodes - 1))


def chebyshev_points(nodes: int) -> np.ndarray:
    return chebyshev.chebpts1(nodes) * (nodes > 1)
