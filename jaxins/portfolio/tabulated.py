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

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxins.model.checks import ByYear, Scalar
from jaxins.model.lapse import AbstractLapse
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import AbstractCases, Priced, select
from jaxins.portfolio.chunks import Run, map_chunks
from jaxins.portfolio.stencils import SHAPES, Stencils, to_series
from jaxins.pricing.contract import Contract
from jaxins.pricing.payments import Legs, legs_by_duration
from jaxins.pricing.search import LOWEST_RATE, next_zero
from jaxins.status import Status, first_failure, unless

_HIGHEST_MULTIPLE = 2.5
_NODES = chebyshev.chebpts1(20)
_SERIES_SHAPE = len(_NODES), 2, 3
_COHORTS_PER_CHUNK, _POLICIES_PER_CHUNK = 8, 2048
_NUMBERS_HELD = 2**25
_INTERPOLATION_TOLERANCE = 1e-9
_SCALARS = ("maturity_benefit", "initial_expense", "claim_expense")
_PATTERNS = ("policy_expense", "premium_expense", "surrender_values")
_AMOUNTS = _SCALARS + _PATTERNS

Series = Float[Array, "orders 2 3"]
"""The three legs, at issue and at the policy's duration."""


class AbstractCohortCases(AbstractCases):
    """Cases whose lapse responds to the premium relative to a reference of the policy's own."""

    is_analytic: ClassVar[bool] = False  # In issue age and multiplier, as `Stencils` needs.

    @property
    def chunk(self) -> int:
        return 32

    @property
    @abc.abstractmethod
    def force(self) -> ByYear:
        """Of interest."""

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


def _price_on(
    stencils: Stencils, cases: AbstractCohortCases, rows: Rows, frequency: int | None, run: Run
) -> Priced:
    """Any status but `OK` asks for a more careful way: a series may have been too short."""
    widths = tuple(rows.terms[name].shape[1] for name in _PATTERNS)
    known = run.memory.setdefault((frequency, widths, stencils.shape), {})
    # With these, the premium rate is the multiple of lapse.
    tabulate = functools.partial(_tabulate, cases.by_multiple(), frequency, widths)
    order, keys = np.argsort(stencils.cell_of, kind="stable"), stencils.keys()
    ordered_cells, response = stencils.cell_of[order], cases.response
    priced = Priced.blank(len(order))

    def solve(cells: np.ndarray, positions: np.ndarray, rows: Rows) -> Priced:
        amounts = np.column_stack([np.ones(len(cells)), *(rows.terms[n] for n in _AMOUNTS)])
        weights = stencils.polynomials(positions)[:, :, None] * amounts[:, None, :]
        own = np.empty((len(cells), math.prod(_SERIES_SHAPE)))
        for start, end in itertools.pairwise(np.flatnonzero(np.diff(cells, prepend=-1, append=-1))):
            own[start:end] = weights[start:end].reshape(end - start, -1) @ known[keys[cells[start]]]
        rates = rows.terms["profit_margin"], rows.premium_rate, rows.reference_rate
        return _solve(response, own.reshape(-1, *_SERIES_SHAPE), *rates)

    size = stencils.nodes * (1 + len(_SCALARS) + sum(widths)) * math.prod(_SERIES_SHAPE)
    room = max(_NUMBERS_HELD // size, 4)
    for first in range(0, len(keys), room // 4):
        cells = range(first, min(first + room // 4, len(keys)))
        if sum(x.size for kept in run.memory.values() for x in kept.values()) > _NUMBERS_HELD:
            for kept in run.memory.values():
                kept.clear()
        if new := [cell for cell in cells if keys[cell] not in known]:
            values = map_chunks(tabulate, stencils.nodes_of(np.array(new)), _COHORTS_PER_CHUNK)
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
    return np.moveaxis(series, -1, 3).reshape(len(series), -1, math.prod(_SERIES_SHAPE))


def _rounding() -> float:
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


@eqx.filter_jit
def _tabulate(
    cases: AbstractCohortCases,
    frequency: int | None,
    widths: tuple[int, ...],
    rows: Rows,
    tables: Array,
) -> Float[Array, "cohorts orders 2 3 amounts+1"]:
    """Each cohort's series with no amounts, and then for a unit of each amount. NaN on failure."""
    force, nothing = cases.force, jnp.zeros(len(_SCALARS) + sum(widths))

    def of_cohort(row: Rows, tables: Array) -> Array:
        def contract_with(amounts: Array) -> Contract:
            patterns = jnp.split(amounts[len(_SCALARS) :], np.cumsum(widths)[:-1])
            given = zip(_AMOUNTS, (*amounts[: len(_SCALARS)], *patterns), strict=True)
            return Contract(1.0, frequency, **row.terms, **dict(given))

        case, anchored = cases.case_for(
            row._replace(reference_rate=1.0), tables, contract_with(nothing)
        )

        def at_node(multiple: Scalar) -> Array:
            (yearly,), status = case.yearly(multiple, row.duration, (force,))

            def legs(amounts: Array) -> tuple[Array, Array]:
                found = legs_by_duration(contract_with(amounts), yearly, force)
                return (jnp.stack([found[0], found[row.duration.astype(int)]]),) * 2

            slopes, plain = jax.jacrev(legs, has_aux=True)(nothing)
            values = jnp.concatenate([plain[..., None], slopes], axis=-1)
            return jnp.where(first_failure(anchored, status) == Status.OK, values, jnp.nan)

        values = jax.vmap(at_node)(jnp.asarray(_HIGHEST_MULTIPLE * (1 + _NODES) / 2))
        return jnp.tensordot(to_series(len(_NODES)), values, 1, precision="highest")

    return jax.vmap(of_cohort)(rows, tables)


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
        x = 2 * jnp.minimum(multiple, _HIGHEST_MULTIPLE) / _HIGHEST_MULTIPLE - 1
        nearer = further = jnp.zeros_like(series[0])
        for coefficient in series[:0:-1]:
            nearer, further = coefficient + 2 * x * nearer - further, nearer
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
    annuity, _, outgo = at_multiple(multiple(premium_rate), series[:, 1])
    covered = (multiple(rate) <= _HIGHEST_MULTIPLE) & ~(multiple(premium_rate) > _HIGHEST_MULTIPLE)
    return Priced(
        rate,
        premium_rate * annuity - outgo,
        first_failure(found, unless(covered, Status.NOT_CONVERGED)),
    )
