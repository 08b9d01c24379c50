"""Starting values for a portfolio, interpolated from a lattice of solved policies."""

import itertools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar

SHAPE = (204, 20)
"""Ages by multipliers. Together they fill one chunk."""

_CRUDE_START = (0.02, 10.0)


class Lattice(NamedTuple):
    """The logarithms of the premium rate and of VAR's slope, evenly in age and log multiplier."""

    origin: Float[np.ndarray, "2"]
    spacing: Float[np.ndarray, "2"]
    logarithms: Float[np.ndarray, "ages multipliers 2"]

    @classmethod
    def covering(cls, ages: np.ndarray, multipliers: np.ndarray) -> Self:
        """A lattice over the policies' range that holds nothing but a crude guess."""
        lowest = np.array([ages.min(), np.log(multipliers.min())])
        highest = np.array([ages.max(), np.log(multipliers.max())])
        spacing = np.maximum(highest - lowest, 1e-9) / (np.array(SHAPE) - 1)
        return cls(lowest, spacing, np.broadcast_to(np.log(_CRUDE_START), (*SHAPE, 2)).copy())

    def policies(self) -> tuple[np.ndarray, np.ndarray]:
        """The ages and multipliers at the nodes."""
        ages, logarithms = self.origin[:, None] + self.spacing[:, None] * np.indices(SHAPE).reshape(
            2, -1
        )
        return ages, np.exp(logarithms)

    def solved(self, rates: np.ndarray, slopes: np.ndarray) -> Self:
        """The lattice with the nodes' results, wherever they have any."""
        with np.errstate(all="ignore"):
            found = np.log(np.stack([rates, slopes], axis=-1, dtype=float)).reshape(*SHAPE, 2)
        return self._replace(logarithms=np.where(np.isfinite(found), found, self.logarithms))

    def start(self, age: Scalar, multiplier: Scalar) -> tuple[Scalar, Scalar]:
        """A bicubic estimate of one policy's premium rate and of VAR's slope there."""
        row, row_weights = _stencil((age - self.origin[0]) / self.spacing[0], SHAPE[0])
        position = (jnp.log(multiplier) - self.origin[1]) / self.spacing[1]
        column, column_weights = _stencil(position, SHAPE[1])
        corner, flat = row * SHAPE[1] + column, jnp.reshape(self.logarithms, (-1, 2))
        estimate = sum(
            row_weights[i] * column_weights[j] * flat[corner + i * SHAPE[1] + j]
            for i, j in itertools.product(range(4), repeat=2)
        )
        rate, slope = jnp.exp(estimate)
        return rate, slope


def _stencil(position: Scalar, nodes: int) -> tuple[Array, tuple[Scalar, ...]]:
    """The first of the four nearest nodes, and their Lagrange weights."""
    first = jnp.clip(jnp.floor(position) - 1, 0, nodes - 4)
    a, b, c, d = (position - first - node for node in range(4))
    return first.astype(jnp.int32), (-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6)
