"""Starting values for a portfolio, interpolated from a lattice of solved policies."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar
from jaxins.solvers.finder import read_entries


class Lattice(NamedTuple):
    """The logarithms of the premium rate and of VAR's slope, evenly in age and log multiplier."""

    origin: Float[Any, "2"]
    spacing: Float[Any, "2"]
    logarithms: Float[Any, "2 ages multipliers"]

    def start(self, age: Scalar, log_multiplier: Scalar) -> tuple[Scalar, Scalar]:
        """A bicubic estimate of one policy's premium rate and of VAR's slope there."""
        _, rows, columns = self.logarithms.shape
        row, row_weights = _stencil((age - self.origin[0]) / self.spacing[0], rows)
        position = (log_multiplier - self.origin[1]) / self.spacing[1]
        column, column_weights = _stencil(position, columns)

        def estimate(table: Array) -> Scalar:
            terms = (
                row_weights[i] * column_weights[j] * read_entries(table, corner + i * columns + j)
                for i, j in itertools.product(range(4), repeat=2)
            )
            return jnp.exp(sum(terms))

        corner = row * columns + column
        return estimate(self.logarithms[0].ravel()), estimate(self.logarithms[1].ravel())


def _stencil(position: Scalar, nodes: int) -> tuple[Array, tuple[Scalar, ...]]:
    """The first of the four nearest nodes, and their Lagrange weights."""
    first = jnp.clip(jnp.floor(position) - 1, 0, nodes - 4)
    a, b, c, d = (position - first - node for node in range(4))
    return first.astype(jnp.int32), (-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6)
