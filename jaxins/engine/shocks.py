"""Stresses on a block: shock stage 1's annual rates, and run stage 2 for each scenario."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.cohorts import Forces, forces_at_prices
from jaxins.engine.devices import compiled
from jaxins.engine.rows import Rows, select
from jaxins.engine.valuation import Block, each_chunk, prices_of
from jaxins.engine.values import Paths, payments_in, present_values
from jaxins.errors import InputError
from jaxins.model.checks import ByYear, Scalar
from jaxins.model.interest import shifted
from jaxins.model.table import hazards
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments

_RANGES = {"mass_lapse": (0, 0.99), "largest_lapse_fall": (0, 1), "extra_mortality": (-1, 1)}
_RATES = (-0.2, 0.2)


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Changes from the valuation date on. 0.15 is 15% more, and rates are capped at 1.

    - `mortality`, `lapse`: of the projected annual rates. `largest_lapse_fall` limits a fall.
    - `extra_mortality`: added to the rate for the next 12 months.
    - `mass_lapse`: the share that surrenders at once. With `healthy_leave` it is the healthiest.
    - `expenses`: of all expenses. `inflation` compounds yearly on those that are amounts.
    - `interest`: added to every year's annual rate.
    """

    mortality: float = 0.0
    extra_mortality: float = 0.0
    lapse: float = 0.0
    largest_lapse_fall: float = 1.0
    mass_lapse: float = 0.0
    healthy_leave: bool = False
    expenses: float = 0.0
    inflation: float = 0.0
    interest: float = 0.0

    def __post_init__(self) -> None:
        ranges = _RANGES | {"inflation": _RATES, "interest": _RATES, "healthy_leave": (0, 1)}
        for name, value in vars(self).items():
            low, high = ranges.get(name, (-1, 100))
            if not (isinstance(value, int | float) and low <= value <= high):
                raise InputError(f"Scenario.{name} must be from {low} to {high}, but is {value!r}")


class Shocks(NamedTuple):
    """Scenarios' fields as columns. The first changes nothing."""

    fields: dict[str, Float[Any, " scenarios"]]
    culls: Float[Any, " cohorts"]  # The shares of the healthiest that leave,
    cohort: Any  # and which of them each scenario has.


@compiled
def block_liabilities(
    assumptions: AbstractAssumptions, shocks: Shocks, block: Block
) -> Float[Array, "chunks policies scenarios"]:
    """Per unit of sum insured. Policies that share a path must be in the same policy year."""
    prices, paths, culls = prices_of(assumptions, block.paths), block.paths, len(shocks.culls)
    now = jnp.arange(len(prices))[:, None, None] == paths.duration
    leaving = jnp.concatenate([share * now for share in shocks.culls], axis=1)
    lives, until = select(paths.lives, 0), block.policies.terms["term"].max()
    forces = forces_at_prices(assumptions, lives, jnp.tile(prices, (1, culls, 1)), until, leaving)
    # One more year, so that a shock to the next twelve months never falls on the year that goes on.
    years = np.arange(max(LONGEST_TERM + 2, len(prices) + 1))
    by_cull = forces[np.minimum(years, len(prices) - 1)].reshape(len(years), 2, culls, -1)

    def scenario(inputs: tuple[dict[str, Scalar], Array]) -> Array:
        shock, cull = inputs
        forces = _shocked(by_cull[:, :, cull], years[:, None] == paths.duration.ravel(), shock)
        force = shifted(assumptions.interest.force, shock["interest"])
        return each_chunk(
            functools.partial(_liability, shock, Paths(forces, paths.frequency.ravel()), force),
            block,
        )

    return jnp.moveaxis(jax.lax.map(scenario, (shocks.fields, shocks.cohort)), 0, -1)


def _shocked(forces: Forces, this_year: Array, shock: dict[str, Scalar]) -> Forces:
    deaths, lapses = jnp.unstack(rates := -jnp.expm1(-forces), axis=1)
    deaths = deaths * (1 + shock["mortality"]) + shock["extra_mortality"] * this_year
    lapses += jnp.maximum(lapses * shock["lapse"], -shock["largest_lapse_fall"])
    shocked = jnp.clip(jnp.stack([deaths, lapses], axis=1), 0, 1)
    return jnp.where(shocked == rates, forces, hazards(shocked))


def _liability(
    shock: dict[str, Scalar], paths: Paths, force: ByYear, rows: Rows, path_of: Array
) -> Array:
    level, inflation = 1 + shock["expenses"], jnp.log1p(shock["inflation"])

    def shocked_value(paid: Payments, year: Array) -> Array:
        inflated = level * jnp.exp(inflation * jnp.maximum(year - rows.duration, 0))
        return paid._replace(
            premium_expense=level * paid.premium_expense,
            initial_expense=level * paid.initial_expense,
            policy_expense=inflated * paid.policy_expense,
            claim_expense=inflated * paid.claim_expense,
        ).value(rows.premium_rate)

    staying = -present_values(paths, force, rows, path_of, shocked_value)
    surrender = payments_in(rows, jnp.maximum(rows.duration - 1, 0).astype(int)).surrender_value
    return shock["mass_lapse"] * surrender + (1 - shock["mass_lapse"]) * staying
