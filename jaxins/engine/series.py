"""Both stages at many prices at once: each policy's legs as a Chebyshev series in its price.

The series is in the *level*: the price over the reference, raised to the elasticity. The legs are
smooth in that, and linear in a contract's amounts. So policies that differ only in amounts and
premiums form a *cell*, which is valued once at each node. Where a book has very many fractional
ages or multipliers, a cell covers a band of them, and is interpolated across that band too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from jaxins.bases.anchoring import LEAST_REFERENCE
from jaxins.bases.assumptions import AbstractAssumptions, Lives
from jaxins.engine.cohorts import forces_at_multiples, years_followed
from jaxins.engine.rows import Rows, select
from jaxins.engine.values import present_values
from jaxins.pricing.case import above_zero
from jaxins.pricing.contract import AMOUNTS
from jaxins.pricing.payments import Payments

LEVELS = 23
_BAND_TOLERANCE = 1e-9

Nodes = tuple[int, int]
"""How many nodes span a band of ages, and one of multipliers. With 1, nothing is interpolated."""

Column = Float[Array, " policies"]


class Bands(NamedTuple):
    """The ages, log multipliers and levels that a series covers, each as a middle and a radius."""

    age: Any
    age_radius: Any
    log_multiplier: Any
    multiplier_radius: Any
    level: Any
    level_radius: Any


class Cells(NamedTuple):
    """A block. Each line holds policies of one cell, and its first one stands for them all."""

    policies: Rows  # Shaped by lines and policies. They have no patterns.
    bands: Bands  # Shaped by lines, as are
    patterns: dict[str, Float[Array, "lines years"]]
    cohort_of: Int[Array, " lines"]
    cohorts: Int[Array, " cohorts"]  # A line of each cohort.


class Series(NamedTuple):
    """For each policy, per unit of sum insured."""

    annuity: Float[Array, "orders policies"]  # After the expenses on the premium, and the margin.
    margin: Float[Array, "orders policies"]
    outgo: Float[Array, "orders policies"]
    reference_rate: Column  # The classical one, if the policy has none.
    schedule: Column  # A multiple on all its premiums.
    exponent: Array
    level: Column
    level_radius: Column
    fits_bands: Bool[Array, " policies"]

    def level_at(self, rate: Column) -> Column:
        return above_zero(rate * self.schedule / self.reference_rate) ** self.exponent

    def at(self, coefficients: Float[Array, "orders *legs policies"], rate: Column) -> Array:
        """Clenshaw's sum. Beyond the levels that it covers, a series stays constant."""
        x = jnp.clip((self.level_at(rate) - self.level) / self.level_radius, -1.001, 1.001)

        def lower(sums: tuple[Array, Array], coefficient: Array) -> tuple[Any, None]:
            return (coefficient + 2 * x * sums[0] - sums[1], sums[0]), None

        zeros = (jnp.zeros_like(coefficients[0]),) * 2
        nearer, further = jax.lax.scan(lower, zeros, coefficients, reverse=True)[0]
        return nearer - x * further


@functools.cache
def to_series(nodes: int) -> np.ndarray:
    """The matrix from values at the Chebyshev points to the coefficients of their series."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1))


def rounding() -> float:
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def series_of(assumptions: AbstractAssumptions, nodes: Nodes, cells: Cells) -> Series:
    legs, fits = _across_bands(_at_nodes(assumptions, nodes, cells), nodes, cells)
    terms = cells.policies.terms
    paid = Payments.due(
        terms | {"premium_schedule": 1.0, "term": 1, "premium_term": 1}, jnp.zeros(())
    )
    gross = legs.premium
    annuity = gross * (1 - terms["profit_margin"]) - paid.premium_expense * legs.premium_expense
    outgo = jax.tree.map(jnp.multiply, legs, paid).outgo

    # The first path pays a level premium at the reference. The others are the series.
    classical = jnp.maximum(
        outgo[0] / jnp.where(annuity[0] > 0, annuity[0], jnp.nan), LEAST_REFERENCE
    )
    given, schedule = cells.policies.reference_rate, terms["premium_schedule"]
    by_policy = (
        jnp.where(given > 0, given, classical),
        schedule,
    )
    assert assumptions.response is not None
    return Series(
        *(
            x[1:].reshape(LEVELS, -1)
            for x in (annuity * schedule, gross * schedule * terms["profit_margin"], outgo)
        ),
        *map(jnp.ravel, by_policy),
        assumptions.response.exponent,
        *(
            jnp.repeat(x, given.shape[1])
            for x in (cells.bands.level, cells.bands.level_radius, fits)
        ),
    )


def _at_nodes(
    assumptions: AbstractAssumptions, nodes: Nodes, cells: Cells
) -> Float[Array, "legs paths ages multipliers lines"]:
    """The value at issue of each kind of payment, for a unit of its amount."""
    response, years = assumptions.response, years_followed(assumptions)
    assert response is not None
    first, points = select(cells.policies, (slice(None), 0)), nodes[0] * nodes[1]
    bands, lives = select((cells.bands, first.lives), cells.cohorts)
    ages, multipliers = (x.reshape(-1, 1) for x in np.meshgrid(*map(_points, nodes), indexing="ij"))
    lives = Lives(
        jnp.ravel(bands.age + ages * bands.age_radius),
        jnp.exp(bands.log_multiplier + multipliers * bands.multiplier_radius).ravel(),
        *(jnp.tile(table, points) for table in lives[2:]),
    )
    levels = (bands.level + _points(LEVELS)[:, None] * bands.level_radius)[None]
    if (schedule := cells.patterns.get("premium_schedule")) is not None:
        entries = np.minimum(np.arange(years), schedule.shape[1] - 1)
        levels *= above_zero(schedule[cells.cohorts].T[entries, None]) ** response.exponent
    multiples = jnp.tile(response.factor_at_power(levels), (years // len(levels), 1, points))
    forces = forces_at_multiples(assumptions, lives, multiples, first.terms["term"].max())

    copies, lines = (1 + LEVELS) * points, len(cells.cohort_of)
    path_of = jnp.ravel(np.arange(copies)[:, None] * len(cells.cohorts) + cells.cohort_of)
    rows = first._replace(lives=None, patterns=cells.patterns)
    rows = jax.tree.map(lambda x: jnp.tile(x, (copies, 1)[: x.ndim]), rows)
    if schedule is not None:
        rows.patterns["premium_schedule"] = (
            rows.patterns["premium_schedule"].at[: points * lines].set(1)
        )
    units = dict.fromkeys((*AMOUNTS, "premium_expense", "premium_schedule"), 1.0)
    rows = rows._replace(duration=0, terms=rows.terms | units)
    values = present_values(forces, path_of, rows, assumptions.interest.force)
    return jnp.stack(values).reshape(-1, 1 + LEVELS, *nodes, lines)


def _points(nodes: int) -> np.ndarray:
    return chebyshev.chebpts1(nodes) * (nodes > 1)


def _across_bands(
    values: Float[Array, "legs paths ages multipliers lines"], nodes: Nodes, cells: Cells
) -> tuple[Payments, Bool[Array, " lines"]]:
    """Each policy's legs by path and order, and whether its line's series in the bands converged."""
    einsum = functools.partial(jnp.einsum, precision="highest")
    in_level = np.eye(1 + LEVELS)
    in_level[1:, 1:] = to_series(LEVELS)
    series = einsum("ok,pkams->poams", in_level, values)
    if nodes == (1, 1):
        return Payments(*series[:, :, 0, 0, :, None]), jnp.ones(values.shape[-1], bool)
    series = einsum("ia,jm,poams->poijs", *map(to_series, nodes), series)
    sizes = jnp.abs(series[:, :2])
    errors = sum(sizes.take(-1, axis).sum(axis=2) for axis in (2, 3) if sizes.shape[axis] > 1)
    fits = errors <= max(_BAND_TOLERANCE, rounding()) * sizes[:, :, 0, 0]

    def polynomials(values: Array, middle: Array, radius: Array, count: int) -> Array:
        position = (values - middle[:, None]) / jnp.where(radius > 0, radius, 1.0)[:, None]
        return jnp.cos(np.arange(count) * jnp.arccos(jnp.clip(position, -1, 1))[..., None])

    lives, bands = cells.policies.lives, cells.bands
    weights = einsum(
        "swi,swj->swij",
        polynomials(lives.age, bands.age, bands.age_radius, nodes[0]),
        polynomials(
            jnp.log(lives.multiplier), bands.log_multiplier, bands.multiplier_radius, nodes[1]
        ),
    )
    return Payments(*einsum("poijs,swij->posw", series, weights)), fits.all(axis=(0, 1))
