"""Contracts' legs as Chebyshev series in the multiple of lapse, with one term for each amount."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxins.model.checks import ByYear, Scalar
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import AbstractCases, distinct_rows, select
from jaxins.portfolio.chunks import map_chunks
from jaxins.portfolio.stencils import to_series
from jaxins.pricing.contract import Contract
from jaxins.pricing.payments import legs_by_duration
from jaxins.solvers.life_table import Yearly
from jaxins.status import first_failure, nan_on_failure

HIGHEST_MULTIPLE = 2.5
_NODES = chebyshev.chebpts1(20)
SERIES_SHAPE = len(_NODES), 2, 3
SCALARS = ("maturity_benefit", "initial_expense", "claim_expense")
PATTERNS = ("policy_expense", "premium_expense", "surrender_values")
AMOUNTS = SCALARS + PATTERNS
_PER_CHUNK, _COHORTS_HELD = 8, 256


def tabulate(
    cases: AbstractCases,
    frequency: int | None,
    widths: tuple[int, ...],
    rows: Rows,
    tables: np.ndarray,
) -> Float[np.ndarray, "rows orders 2 3 amounts+1"]:
    """Each row's series with no amounts, and then for a unit of each amount. NaN on failure.

    In these `cases` the premium rate is the multiple of lapse. Rows that differ only in their terms
    and duration share one cohort, which is followed as far as any of them needs.
    """
    first, cohort_of = distinct_rows((rows.age, rows.multiplier, tables), np.zeros(len(rows.age)))
    terms, durations = np.zeros((2, len(first)))
    np.maximum.at(terms, cohort_of, rows.terms["term"])
    np.maximum.at(durations, cohort_of, rows.duration)
    cohorts = select(rows, first)._replace(duration=durations, terms={"term": terms}), tables[first]
    follow = functools.partial(_follow, cases, frequency, widths)

    def series(yearly: Yearly, force: np.ndarray, cohort: np.ndarray, rows: Rows) -> Array:
        return _series(frequency, widths, rows, *select((yearly, force), cohort))

    found = np.empty((len(rows.age), *SERIES_SHAPE, 1 + len(SCALARS) + sum(widths)))
    for start in range(0, len(first), _COHORTS_HELD):
        held = np.arange(start, min(start + _COHORTS_HELD, len(first)))
        users = (held[0] <= cohort_of) & (cohort_of <= held[-1])
        on_cohorts = functools.partial(
            series, *map_chunks(follow, select(cohorts, held), _PER_CHUNK)
        )
        found[users] = map_chunks(on_cohorts, select((cohort_of - start, rows), users), _PER_CHUNK)
    return found


def _contract(
    frequency: int | None, widths: tuple[int, ...], row: Rows, amounts: Array
) -> Contract:
    patterns = jnp.split(amounts[len(SCALARS) :], np.cumsum(widths)[:-1])
    given = zip(AMOUNTS, (*amounts[: len(SCALARS)], *patterns), strict=True)
    return Contract(1.0, frequency, **row.terms, **dict(given))


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, None, 0, 0))
def _follow(
    cases: AbstractCases, frequency: int | None, widths: tuple[int, ...], row: Rows, tables: Array
) -> tuple[Yearly, ByYear]:
    """A cohort's years at each node, and the force of interest."""
    contract = _contract(frequency, widths, row, jnp.zeros(len(SCALARS) + sum(widths)))
    case, anchored = cases.case_for(row._replace(reference_rate=1.0), tables, contract)
    force = case.model.interest.force

    def at_node(multiple: Scalar) -> Yearly:
        (yearly,), status = case.yearly(multiple, row.duration, (force,))
        return jax.tree.map(lambda x: nan_on_failure(x, first_failure(anchored, status)), yearly)

    return jax.vmap(at_node)(jnp.asarray(HIGHEST_MULTIPLE * (1 + _NODES) / 2)), force


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, 0, 0, 0))
def _series(
    frequency: int | None, widths: tuple[int, ...], row: Rows, by_node: Yearly, force: ByYear
) -> Float[Array, "orders 2 3 amounts+1"]:
    def at_node(yearly: Yearly) -> Array:
        def legs(amounts: Array) -> tuple[Array, Array]:
            found = legs_by_duration(_contract(frequency, widths, row, amounts), yearly, force)
            return (jnp.stack([found[0], found[row.duration.astype(int)]]),) * 2

        slopes, plain = jax.jacrev(legs, has_aux=True)(jnp.zeros(len(SCALARS) + sum(widths)))
        return jnp.concatenate([plain[..., None], slopes], axis=-1)

    return jnp.tensordot(to_series(len(_NODES)), jax.vmap(at_node)(by_node), 1, precision="highest")
