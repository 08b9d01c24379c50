"""Starting values for a portfolio, interpolated from a lattice of solved policies."""

import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar
from jaxins.solvers.finder import read_entries

COARSE, FINE = (341, 12), (1706, 12)
"""Ages by multipliers, in whole chunks. Age needs more, for the kink at each step's edge."""

_CRUDE_START = (0.02, 10.0)


class Lattice(NamedTuple):
    """The logarithms of the premium rate and of VAR's slope, evenly in age and log multiplier."""

    origin: Float[Any, "2"]
    spacing: Float[Any, "2"]
    logarithms: Float[Any, "2 ages multipliers"]

    @classmethod
    def covering(cls, ages: np.ndarray, multipliers: np.ndarray, shape: tuple[int, int]) -> Self:
        """A lattice over the policies' range that holds nothing but a crude guess."""
        lowest = np.array([ages.min(), np.log(multipliers.min())])
        highest = np.array([ages.max(), np.log(multipliers.max())])
        spacing = np.maximum(highest - lowest, 1e-9) / (np.array(shape) - 1)
        return cls(lowest, spacing, np.log(_CRUDE_START)[:, None, None] * np.ones(shape))

    def policies(self) -> tuple[np.ndarray, np.ndarray]:
        """The ages and multipliers at the nodes."""
        nodes = np.indices(self.logarithms.shape[1:]).reshape(2, -1)
        ages, logarithms = self.origin[:, None] + self.spacing[:, None] * nodes
        return ages, np.exp(logarithms)

    def solved(self, rates: np.ndarray, slopes: np.ndarray) -> Self:
        """The lattice, on the device, with the nodes' results wherever they have any."""
        with np.errstate(all="ignore"):
            found = np.log(np.stack([rates, slopes], dtype=float)).reshape(self.logarithms.shape)
        known = np.where(np.isfinite(found), found, self.logarithms)
        return jax.tree.map(jnp.asarray, self._replace(logarithms=known))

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
