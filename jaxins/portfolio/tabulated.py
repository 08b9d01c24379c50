"""The fast path for anchored bases: solve each cohort once, and each policy on a polynomial.

A price matters to an anchored cohort only through the multiple of the table's lapse that it causes,
and the legs are linear in a contract's amounts. So policies of one age, class and term share one
table of their legs' coefficients, as Chebyshev series in that multiple.
"""

import abc
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxins.model.checks import Scalar
from jaxins.model.interest import Interest
from jaxins.model.lapse import AbstractLapse
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import AbstractCases, Priced, distinct_rows, select
from jaxins.portfolio.chunks import Advance, map_chunks
from jaxins.pricing.contract import Contract
from jaxins.pricing.payments import Legs, legs_by_duration
from jaxins.pricing.search import LOWEST_RATE, next_zero
from jaxins.status import Status, first_failure, unless

_HIGHEST_MULTIPLE = 2.5
_NODES = chebyshev.chebpts1(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_COHORTS_PER_CHUNK, _COHORTS_HELD, _POLICIES_PER_CHUNK = 8, 2048, 1024
_SCALARS = ("maturity_benefit", "initial_expense", "claim_expense")
_PATTERNS = ("policy_expense", "premium_expense", "surrender_values")

Series = Float[Array, "orders 2 3"]
"""The three legs, at issue and at the policy's duration."""


class AbstractCohortCases(AbstractCases):
    """Cases whose lapse responds to the premium relative to a reference of the policy's own."""

    interest: eqx.AbstractVar[Interest]
    response: eqx.AbstractVar[AbstractLapse | None]  # None unless it is one multiple for all lives.

    @property
    def chunk(self) -> int:
        return 32

    @abc.abstractmethod
    def by_multiple(self) -> Self:
        """These cases with lapse in proportion to the premium."""

    def price_quickly(
        self, rows: Rows, extra: Any, frequency: int | None, advance: Advance | None
    ) -> Priced:
        # With a premium schedule, one multiple does not describe all the years.
        level = np.all(rows.terms["premium_schedule"] == 1, axis=1) & (self.response is not None)
        priced = Priced.blank(len(level))
        if level.any():
            priced.fill(
                level, price_tabulated(self, *select((rows, extra), level), frequency, advance)
            )
        return priced


def price_tabulated(
    cases: AbstractCohortCases,
    rows: Rows,
    tables: np.ndarray,
    frequency: int | None,
    advance: Advance | None,
) -> Priced:
    """Any status but `OK` asks for the careful search: the series may have been too short."""
    terms = {name: rows.terms[name] for name in ("term", "premium_term")}
    cohorts = Rows(rows.age, rows.multiplier, None, None, rows.duration, terms), tables
    first, cohort_of = distinct_rows(cohorts, terms["term"])
    widths = tuple(rows.terms[name].shape[1] for name in _PATTERNS)
    tabulate = functools.partial(_tabulate, cases, frequency, widths)
    priced = Priced.blank(len(cohort_of))

    def solve(series: np.ndarray, cohort: np.ndarray, rows: Rows) -> Priced:
        amounts = np.column_stack(
            [np.ones(len(cohort)), *(rows.terms[n] for n in _SCALARS + _PATTERNS)]
        )
        own = np.einsum("p...a,pa->p...", series[cohort], amounts)
        rates = rows.premium_rate, rows.reference_rate
        return _solve(cases.response, own, rows.terms["profit_margin"], *rates)

    for start in range(0, len(first), _COHORTS_HELD):
        series = map_chunks(
            tabulate, select(cohorts, first[start : start + _COHORTS_HELD]), _COHORTS_PER_CHUNK
        )
        members = (cohort_of >= start) & (cohort_of < start + _COHORTS_HELD)
        columns = cohort_of[members] - start, select(rows, members)
        priced.fill(
            members,
            map_chunks(functools.partial(solve, series), columns, _POLICIES_PER_CHUNK, advance),
        )
    return priced


@eqx.filter_jit
def _tabulate(
    cases: AbstractCohortCases,
    frequency: int | None,
    widths: tuple[int, ...],
    rows: Rows,
    tables: Array,
) -> Float[Array, "cohorts orders 2 3 amounts+1"]:
    """Each cohort's series with no amounts, and then for a unit of each amount. NaN on failure."""
    # With these, the premium rate is the multiple of lapse.
    cases = cases.by_multiple()
    force, nothing = cases.interest.force, jnp.zeros(len(_SCALARS) + sum(widths))

    def of_cohort(row: Rows, tables: Array) -> Array:
        def contract_with(amounts: Array) -> Contract:
            patterns = jnp.split(amounts[len(_SCALARS) :], np.cumsum(widths)[:-1])
            given = zip(_SCALARS + _PATTERNS, (*amounts[: len(_SCALARS)], *patterns), strict=True)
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
        return jnp.tensordot(_TO_SERIES, values, 1, precision="highest")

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
    tolerance = max(1e-10, 100 * float(jnp.finfo(series.dtype).eps))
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
