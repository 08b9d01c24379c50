"""Which cohorts to solve for some policies: their own, or Chebyshev nodes around them.

Between two whole issue ages, and across mortality multipliers, an anchored cohort's values are
analytic. A few nodes then serve any number of policies that differ only in those.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import distinct_rows, select

SHAPES = (7, 14), (11, 18), (1, 1)
"""Nodes in age and in multiplier. Policies that one shape cannot vouch for go on to the next."""

_MULTIPLIER_SPAN = np.log(3.0)
_FEW_POLICIES, _SAMPLE = 1024, 2**15
_CELLS_PER_COHORT = 20  # That take as long as it does.


@functools.cache
def to_series(nodes: int) -> np.ndarray:
    """The matrix from values at the Chebyshev points to the coefficients of their series."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1))


def _worth_trying(values: np.ndarray, nodes: int) -> list[int]:
    """Few or whole values are never worth interpolating, and very many always are."""
    distinct = np.unique(values[:_SAMPLE])
    if len(distinct) <= nodes or np.all(distinct % 1 == 0):
        return [1]
    return [nodes] if len(distinct) > _SAMPLE / 2 else [1, nodes]


class Stencils(NamedTuple):
    """Policies in one cell share its nodes. An axis with one node is not interpolated."""

    cells: tuple[Rows, Any]  # One row each, at the middle of the cell.
    cell_of: np.ndarray
    positions: np.ndarray  # Of each policy in its cell, from -1 to 1 in age and in multiplier.
    shape: tuple[int, int]

    @classmethod
    def of(cls, rows: Rows, extra: Any, shape: tuple[int, int]) -> "Stencils":
        ages, multipliers, positions = rows.age, rows.multiplier, np.zeros((len(rows.age), 2))
        if shape[0] > 1:
            ages = np.floor(rows.age) + 0.5
            ages[ages == np.ceil(rows.age.max()) + 0.5] -= 1  # The table may end there.
            positions[:, 0] = 2 * (rows.age - ages)
        if shape[1] > 1:
            place = np.log(multipliers) / _MULTIPLIER_SPAN
            positions[:, 1] = 2 * (place - place.round())
            multipliers = np.exp(place.round() * _MULTIPLIER_SPAN)
        terms = {name: rows.terms[name] for name in ("term", "premium_term")}
        cohorts = Rows(ages, multipliers, None, None, rows.duration, terms), extra
        first, cell_of = distinct_rows(cohorts, terms["term"])
        return cls(select(cohorts, first), cell_of, positions, shape)

    @classmethod
    def cheapest(cls, rows: Rows, extra: Any, most: tuple[int, int]) -> "Stencils":
        if most == (1, 1) or len(rows.age) <= _FEW_POLICIES:
            return cls.of(rows, extra, (1, 1))
        shapes = itertools.product(
            _worth_trying(rows.age, most[0]), _worth_trying(rows.multiplier, most[1])
        )
        return min((cls.of(rows, extra, shape) for shape in shapes), key=lambda s: s.cost)

    @property
    def nodes(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def cost(self) -> float:
        """In cohorts followed. Cells that differ only in terms or duration share theirs."""
        rows, extra = self.cells
        cohorts, _ = distinct_rows((rows.multiplier, extra), rows.age)
        return self.nodes * (len(cohorts) + len(rows.age) / _CELLS_PER_COHORT)

    def keys(self) -> list[bytes]:
        return [row.tobytes() for row in np.column_stack(jax.tree.leaves(self.cells))]

    def nodes_of(self, cells: np.ndarray) -> tuple[Rows, Any]:
        rows, extra = select(self.cells, np.repeat(cells, self.nodes))
        offsets = np.meshgrid(*map(chebyshev.chebpts1, self.shape), indexing="ij")
        age, multiplier = (np.tile(x.ravel(), len(cells)) / 2 for x in offsets)
        multipliers = rows.multiplier * np.exp(multiplier * _MULTIPLIER_SPAN)
        return rows._replace(age=rows.age + age, multiplier=multipliers), extra

    def series(self, values: np.ndarray) -> np.ndarray:
        """From values at some cells' nodes, to each cell's coefficients in age and multiplier."""
        values = values.reshape(-1, *self.shape, *values.shape[1:])
        return np.einsum("ia,jm,cam...->cij...", *map(to_series, self.shape), values, optimize=True)

    def polynomials(self, positions: np.ndarray) -> np.ndarray:
        degrees = [nodes - 1 for nodes in self.shape]
        return chebyshev.chebvander2d(positions[:, 0], positions[:, 1], degrees)
