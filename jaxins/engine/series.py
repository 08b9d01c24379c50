"""Both stages at many prices at once: each policy's legs as a Chebyshev series in its price.

The series is in the *level*, which is a logarithm of the multiple on lapse. The legs are smooth in
that, and linear in a contract's amounts. So policies that differ only in amounts and premiums form
a *cell*, which is valued once at each node. Where a book has very many fractional ages or
multipliers, a cell covers a band of them, and is interpolated across that band too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxins.bases.anchoring import LEAST_REFERENCE
from jaxins.bases.assumptions import AbstractAssumptions, Lives
from jaxins.engine.chebyshev import chebyshev_points, chebyshev_polynomials, to_series
from jaxins.engine.cohorts import forces_at_multiples, without_jumps, years_followed
from jaxins.engine.decrements import Column, Decrements
from jaxins.engine.rows import Rows, picked
from jaxins.engine.values import values_at_issue, years_of_change
from jaxins.model.checks import arrays_of
from jaxins.pricing.case import above_zero, is_free
from jaxins.pricing.contract import AMOUNTS, BY_YEAR
from jaxins.pricing.payments import Payments

LEVELS = 17
_KNEE = 1.7  # Levels are even in the power below this, and in its logarithm above.
_BAND_TOLERANCE = 1e-9
_CHUNK = 1024  # Policies whose series fit a core's cache.
_einsum = functools.partial(jnp.einsum, precision="highest")

Nodes = tuple[int, int]
"""How many nodes span a band of ages, and one of multipliers. With 1, nothing is interpolated."""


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

    policies: Rows  # Shaped by lines and policies, and without their patterns.
    bands: Bands  # Shaped by lines.
    patterns: dict[str, Float[Array, "lines years"]]
    cohort_of: Int[Any, " lines"]
    cohorts: Int[Any, " cohorts"]  # A line of each cohort.


class Legs(NamedTuple):
    """Per unit of sum insured, VAR = premium rate · annuity - outgo."""

    annuity: Float[Array, "*orders policies"]  # After the expenses on the premium, and the margin.
    margin: Float[Array, "*orders policies"]
    outgo: Float[Array, "*orders policies"]

    @classmethod
    def of(
        cls, units: Float[Array, "payments *orders lines #width"], terms: dict[str, Any]
    ) -> Self:
        """From the value of each kind of payment, for a unit of its amount."""
        amounts = Payments.due(terms | {"term": 1, "premium_term": 1}, jnp.zeros(()))
        paid = jax.tree.map(jnp.multiply, Payments(*units), amounts)
        margin = paid.premium * terms["profit_margin"]
        legs = paid.premium - paid.premium_expense - margin, margin, paid.outgo
        return cls(*(leg.reshape(*leg.shape[:-2], -1) for leg in legs))


class Series(NamedTuple):
    """For some lines of policies. Their first order is the value at the reference premium."""

    units: Float[Array, "payments orders lines #width"]
    rows: Rows
    exponent: Array
    bands: Bands
    fits_bands: Bool[Array, " lines"]

    @property
    def coefficients(self) -> Legs:
        return Legs.of(self.units[:, 1:], self.rows.terms)

    @property
    def has_reference(self) -> Bool[Array, " policies"]:
        return self.rows.reference_rate.ravel() > 0

    @property
    def reference_rate(self) -> Column:
        """For a policy that has none, the premium that breaks even as its own reference."""
        annuity, _, outgo = Legs.of(self.units[:, 0], self.rows.terms)
        even = jnp.maximum(outgo / jnp.where(annuity > 0, annuity, jnp.nan), LEAST_REFERENCE)
        return jnp.where(self.has_reference, self.rows.reference_rate.ravel(), even)

    @property
    def schedule(self) -> Column:
        """A multiple on all of a policy's premiums."""
        return self.rows.terms["premium_schedule"].ravel()

    def by_policy(self, by_line: Shaped[Array, "*rest lines"]) -> Shaped[Array, "*rest policies"]:
        return jnp.repeat(by_line, self.rows.duration.shape[1], axis=-1)

    def position(self, log_rate: Column) -> Column:
        """From -1 to 1. Just beyond the levels that it covers, a series stays constant."""
        log_price = log_rate + jnp.log(above_zero(self.schedule / self.reference_rate))
        level = level_of(jnp.exp(self.exponent * log_price))
        x = (level - self.by_policy(self.bands.level)) / self.by_policy(self.bands.level_radius)
        return jnp.clip(x, -1.001, 1.001)

    def weighted(self, polynomials: Float[Array, "orders policies"]) -> Legs:
        """The sum over orders. Taken before the amounts come in, its reverse pass is a product."""
        units, weights = self.units[:, 1:], polynomials.reshape(LEVELS, *self.rows.duration.shape)
        if units.shape[-1] > 1:
            return Legs.of(jnp.sum(units * weights, axis=1), self.rows.terms)
        return Legs.of(_einsum("sol,olw->slw", units[..., 0], weights), self.rows.terms)


def level_of(power: Any) -> Any:
    """`power` is the price over the reference, raised to the elasticity."""
    return arrays_of(power).log1p(power / _KNEE)


def power_at(level: Array) -> Array:
    return _KNEE * jnp.expm1(level)


def rounding() -> float:
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def map_series(
    function: Callable[..., Any],
    assumptions: AbstractAssumptions,
    nodes: Nodes,
    cells: Cells,
    *columns: Float[Array, "lines width"],
) -> Any:
    """Apply a function to the `Series` of a chunk of policies at a time, and to their `columns`."""
    response = assumptions.response
    assert response is not None
    transform = np.eye(1 + LEVELS)
    transform[1:, 1:] = to_series(LEVELS)
    at_age = functools.partial(_at_nodes, assumptions, nodes[1], cells)
    by_age = jax.lax.map(at_age, chebyshev_points(nodes[0])) if nodes[0] > 1 else at_age(0.0)[None]
    legs = _einsum("ok,apkms->spoam", transform, by_age)
    legs, fits = _in_bands(legs)

    @jax.checkpoint
    def one_chunk(inputs: tuple[Any, ...]) -> Any:
        legs, fits, rows, bands, *columns = inputs
        legs = _at_positions(legs, rows.lives, bands)
        return function(
            Series(legs, rows, response.exponent, bands, fits), *map(jnp.ravel, columns)
        )

    lines, width = cells.policies.duration.shape
    chunks = max(lines * width // _CHUNK, 1) if jax.default_backend() == "cpu" else 1
    inputs = legs, fits, cells.policies, cells.bands, *columns
    return jax.lax.map(
        one_chunk, jax.tree.map(lambda x: x.reshape(chunks, -1, *x.shape[1:]), inputs)
    )


def _at_nodes(
    assumptions: AbstractAssumptions, points: int, cells: Cells, age: Any
) -> Float[Array, "legs paths multipliers lines"]:
    """The value at issue of each kind of payment, for a unit of its amount.

    The first path pays the reference premium, times any schedule. The others are the series' nodes.
    `age` is a position in the bands of ages, and `points` span those of multipliers.
    """
    response, years = assumptions.response, years_followed(assumptions)
    assert response is not None
    first = picked(cells.policies, (slice(None), 0))
    bands, lives = picked((cells.bands, first.lives), cells.cohorts)
    lives = Lives(
        jnp.tile(bands.age + age * bands.age_radius, points),
        jnp.exp(
            bands.log_multiplier + chebyshev_points(points)[:, None] * bands.multiplier_radius
        ).ravel(),
        *jax.tree.map(lambda x: jnp.tile(x, points), lives[2:]),
    )
    powers = power_at(bands.level + chebyshev_points(LEVELS)[:, None] * bands.level_radius)[None]
    jumps = None
    if (schedule := cells.patterns.get("premium_schedule")) is not None:
        prices, jumps = without_jumps(assumptions, above_zero(schedule[cells.cohorts].T[:, None]))
        powers = jnp.pad(powers, ((0, 0), (1, 0), (0, 0)), constant_values=1.0)
        powers = jnp.where(is_free(prices), 1.0, powers * prices**response.exponent)
        jumps = None if jumps is None else jnp.tile(jumps, (1, 1 + LEVELS, points))
    multiples = jnp.tile(response.factor_at_power(powers), (years // len(powers), 1, points))
    forces = forces_at_multiples(
        assumptions, lives, multiples, first.terms["term"].max(), None, jumps
    )
    if schedule is not None:  # The level path, which always comes first, only held the tables.
        forces = forces[..., len(lives.age) :]

    copies, interest = (1 + LEVELS) * points, assumptions.interest
    units = first.terms | dict.fromkeys((*AMOUNTS, *BY_YEAR), 1.0)
    rows = first.at_issue()._replace(terms=units, patterns=cells.patterns)
    paths = jax.tree.map(lambda x: jnp.tile(x[cells.cohorts], copies), first.at_issue())
    weights = Decrements(forces, interest, years_of_change(forces, interest, rows)).whole_years(
        paths
    )
    path_of = np.arange(copies)[:, None] * len(cells.cohorts) + cells.cohort_of
    values = jnp.stack(values_at_issue(weights, rows, path_of))
    return values.reshape(len(values), 1 + LEVELS, points, -1)


ByLine = Float[Array, "lines legs orders ages multipliers"]


def _in_bands(legs: ByLine) -> tuple[ByLine, Bool[Array, " lines"]]:
    """From values at the bands' nodes to series, and whether each line's have converged."""
    if (nodes := legs.shape[3:]) == (1, 1):
        return legs, jnp.ones(len(legs), bool)
    legs = _einsum("ia,jm,spoam->spoij", *map(to_series, nodes), legs)
    sizes = jnp.abs(legs[:, :, :2])
    errors = sum(sizes.take(-1, axis).sum(axis=-1) for axis in (3, 4) if sizes.shape[axis] > 1)
    return legs, jnp.all(errors <= max(_BAND_TOLERANCE, rounding()) * sizes[..., 0, 0], axis=(1, 2))


def _at_positions(
    legs: ByLine, lives: Lives, bands: Bands
) -> Float[Array, "legs orders lines #width"]:
    if (nodes := legs.shape[3:]) == (1, 1):
        return jnp.moveaxis(legs[..., 0], 0, 2)

    def polynomials(values: Array, middle: Array, radius: Array, count: int) -> Array:
        position = (values - middle[:, None]) / jnp.where(radius > 0, radius, 1.0)[:, None]
        return chebyshev_polynomials(jnp.clip(position, -1, 1), count).swapaxes(0, 1)

    ages = polynomials(lives.age, bands.age, bands.age_radius, nodes[0])
    multipliers = polynomials(
        jnp.log(lives.multiplier), bands.log_multiplier, bands.multiplier_radius, nodes[1]
    )
    weights = (ages[:, :, None] * multipliers[:, None]).reshape(len(legs), -1, ages.shape[-1])
    found = jnp.matmul(legs.reshape(len(legs), -1, weights.shape[1]), weights, precision="highest")
    return jnp.moveaxis(found.reshape(*legs.shape[:3], -1), 0, 2)
