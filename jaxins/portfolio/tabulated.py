"""The fast path for anchored bases: solve each cohort once, and each policy on a polynomial.

A price matters to an anchored cohort only through the multiple of the table's lapse that it causes,
and the legs are linear in a contract's amounts. So policies of one age, class and term share one
table of their legs' coefficients, as Chebyshev series in that multiple.
"""

import abc
import functools
import itertools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from jaxins.model.checks import Scalar
from jaxins.model.lapse import AbstractLapse
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import AbstractCases, Priced, select
from jaxins.portfolio.chunks import Run, map_chunks
from jaxins.portfolio.series import (
    AMOUNTS,
    HIGHEST_MULTIPLE,
    PATTERNS,
    SCALARS,
    SERIES_SHAPE,
    tabulate,
)
from jaxins.portfolio.stencils import SHAPES, Stencils
from jaxins.pricing.payments import Legs
from jaxins.pricing.search import LOWEST_RATE, next_zero
from jaxins.status import Status, first_failure, unless

_POLICIES_PER_CHUNK = 2048
_NUMBERS_HELD = 2**25
_INTERPOLATION_TOLERANCE = 1e-9

Series = Float[Array, "orders dates 3"]
"""The three legs, at issue and, if any policy is in force, at its duration."""


class AbstractCohortCases(AbstractCases):
    """Cases whose lapse responds to the premium relative to a reference of the policy's own."""

    is_analytic: ClassVar[bool] = False  # In issue age and multiplier, as `Stencils` needs.

    @property
    def chunk(self) -> int:
        return 32

    @property
    @abc.abstractmethod
    def response(self) -> AbstractLapse | None:
        """Lapse's response to price, if it is one multiple for all lives."""

    @abc.abstractmethod
    def by_multiple(self) -> Self:
        """These cases with lapse in proportion to the premium."""

    def price_quickly(self, rows: Rows, extra: Any, frequency: int | None, run: Run) -> Priced:
        # With a premium schedule, one multiple does not describe all the years.
        left = np.all(rows.terms["premium_schedule"] == 1, axis=1) & (self.response is not None)
        priced = Priced.blank(len(left))
        for shape in SHAPES if self.is_analytic else SHAPES[-1:]:
            if left.any():
                own, tables = select((rows, extra), left)
                stencils = Stencils.cheapest(own, tables, shape)
                priced.fill(left, _price_on(stencils, self, own, frequency, run))
                left &= (priced.status != Status.OK) & (stencils.nodes > 1)
        return priced


@threadpool_limits.wrap(1, "blas")  # The chunks fill the cores, and idle BLAS threads spin.
def _price_on(
    stencils: Stencils, cases: AbstractCohortCases, rows: Rows, frequency: int | None, run: Run
) -> Priced:
    """Any status but `OK` asks for a more careful way: a series may have been too short."""
    widths = tuple(rows.terms[name].shape[1] for name in PATTERNS)
    known = run.memory.setdefault((frequency, widths, stencils.shape), {})
    order, keys = np.argsort(stencils.cell_of, kind="stable"), stencils.keys()
    ordered_cells, response = stencils.cell_of[order], cases.response
    priced, (orders, _, legs) = Priced.blank(len(order)), SERIES_SHAPE
    dates = 1 + bool(rows.duration.any())

    def solve(cells: np.ndarray, positions: np.ndarray, rows: Rows) -> Priced:
        amounts = np.column_stack([np.ones(len(cells)), *(rows.terms[n] for n in AMOUNTS)])
        weights = stencils.polynomials(positions)[:, :, None] * amounts[:, None, :]
        own = np.empty((len(cells), orders * dates * legs))
        for start, end in itertools.pairwise(np.flatnonzero(np.diff(cells, prepend=-1, append=-1))):
            matrix = known[keys[cells[start]]][:, :, :dates].reshape(-1, own.shape[1])
            np.matmul(weights[start:end].reshape(end - start, -1), matrix, out=own[start:end])
        rates = rows.terms["profit_margin"], rows.premium_rate, rows.reference_rate
        return _solve(response, own.reshape(-1, orders, dates, legs), *rates)

    size = stencils.nodes * (1 + len(SCALARS) + sum(widths)) * math.prod(SERIES_SHAPE)
    room = max(_NUMBERS_HELD // size, 4)
    for first in range(0, len(keys), room // 4):
        cells = range(first, min(first + room // 4, len(keys)))
        if sum(x.size for kept in run.memory.values() for x in kept.values()) > _NUMBERS_HELD:
            for kept in run.memory.values():
                kept.clear()
        if new := [cell for cell in cells if keys[cell] not in known]:
            values = tabulate(
                cases.by_multiple(), frequency, widths, *stencils.nodes_of(np.array(new))
            )
            known |= zip((keys[n] for n in new), _vouched(stencils.series(values)), strict=True)
        members = order[slice(*np.searchsorted(ordered_cells, [cells.start, cells.stop]))]
        columns = select((stencils.cell_of, stencils.positions, rows), members)
        for whole, part in zip(
            priced, map_chunks(solve, columns, _POLICIES_PER_CHUNK, run.advance), strict=True
        ):
            whole[members] = part
    return priced


def _vouched(series: Float[np.ndarray, "cells ages multipliers orders 2 3 amounts"]) -> np.ndarray:
    """A matrix for each cell, from its polynomials times amounts. NaN if either series is short."""
    sizes = np.abs(series)
    for axis in (1, 2):
        if series.shape[axis] > 1:
            last = sizes.take(-1, axis).sum(axis=(1, 2))
            short = last > max(_INTERPOLATION_TOLERANCE, _rounding()) * sizes[:, 0, 0, 0]
            series[short.any(axis=(1, 2, 3))] = np.nan
    return np.moveaxis(series, -1, 3).reshape(len(series), -1, *SERIES_SHAPE)


def _rounding() -> float:
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _solve(
    response: AbstractLapse,
    series: Series,
    margin: Scalar,
    premium_rate: Scalar,
    reference_rate: Scalar,
) -> Priced:
    def at_multiple(multiple: Scalar, series: Array) -> Array:
        """Clenshaw's sum. Past the table's end it stays level, and the result is then disowned."""
        x = 2 * jnp.minimum(multiple, HIGHEST_MULTIPLE) / HIGHEST_MULTIPLE - 1

        def lower(sums: tuple[Array, Array], coefficient: Array) -> tuple[Any, None]:
            return (coefficient + 2 * x * sums[0] - sums[1], sums[0]), None

        # Fully unrolled, XLA would repeat the sum for each of its users.
        zeros = (jnp.zeros_like(series[0]),) * 2
        (nearer, further), _ = jax.lax.scan(lower, zeros, series[1:], reverse=True, unroll=2)
        return series[0] + x * nearer - further

    target = jnp.stack([series[:, 0, 0] - margin * series[:, 0, 1], series[:, 0, 2]], axis=1)
    annuity, outgo = at_multiple(jnp.ones(()), target)
    reference_rate = jnp.where(reference_rate > 0, reference_rate, outgo / annuity)
    tolerance = max(1e-10, _rounding())
    converged = jnp.abs(series[-2:]).sum(axis=0) <= tolerance * jnp.abs(series[0])
    status = unless(converged.all() & (reference_rate > 0), Status.NOT_CONVERGED)

    def multiple(rate: Scalar) -> Scalar:
        return response.factor(rate / reference_rate)

    def legs(rate: Scalar) -> Legs:
        annuity, outgo = at_multiple(multiple(rate), target)
        return Legs(annuity, annuity, outgo, status)

    rate, found = next_zero(legs, jnp.where(status == Status.OK, LOWEST_RATE, jnp.nan))
    annuity, _, outgo = at_multiple(multiple(premium_rate), series[:, -1])
    covered = (multiple(rate) <= HIGHEST_MULTIPLE) & ~(multiple(premium_rate) > HIGHEST_MULTIPLE)
    return Priced(
        rate,
        premium_rate * annuity - outgo,
        first_failure(found, unless(covered, Status.NOT_CONVERGED)),
    )
