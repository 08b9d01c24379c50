"""Lay a lattice over a book's ages and multipliers, for the step kernel's starting values."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxins.engine.step_kernel.lattice import Lattice

COARSE, FINE = (341, 12), (1706, 12)
"""Ages by multipliers, in whole chunks. Age needs more, for the kink at each step's edge."""

_CRUDE_START = (0.02, 10.0)


def lattice_covering(ages: np.ndarray, multipliers: np.ndarray, shape: tuple[int, int]) -> Lattice:
    """A lattice over the policies' range that holds nothing but a crude guess."""
    lowest = np.array([ages.min(), np.log(multipliers.min())])
    highest = np.array([ages.max(), np.log(multipliers.max())])
    spacing = np.maximum(highest - lowest, 1e-9) / (np.array(shape) - 1)
    return Lattice(lowest, spacing, np.log(_CRUDE_START)[:, None, None] * np.ones(shape))


def nodes_of(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Their ages and multipliers."""
    nodes = np.indices(lattice.logarithms.shape[1:]).reshape(2, -1)
    ages, logarithms = lattice.origin[:, None] + lattice.spacing[:, None] * nodes
    return ages, np.exp(logarithms)


def with_results(lattice: Lattice, rates: np.ndarray, slopes: np.ndarray) -> Lattice:
    """The lattice, on the device, with the nodes' results wherever they have any."""
    with np.errstate(all="ignore"):
        found = np.log(np.stack([rates, slopes], dtype=float)).reshape(lattice.logarithms.shape)
    known = np.where(np.isfinite(found), found, lattice.logarithms)
    return jax.tree.map(jnp.asarray, lattice._replace(logarithms=known))
