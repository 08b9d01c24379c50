"""Stresses on a block: shock stage 1's annual rates, and run stage 2 for each scenario."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.decrements import Decrements, Index, YearForces
from jaxins.engine.rows import Block, Rows
from jaxins.engine.valuation import decrements_of, each_chunk, forces_of
from jaxins.engine.values import payments_in, present_values
from jaxins.model.checks import Scalar
from jaxins.model.interest import shifted
from jaxins.model.table import hazards
from jaxins.pricing.payments import Payments

_NEARLY_ALL = 1 - 1e-6


class Shocks(NamedTuple):
    """Scenarios' fields as columns. The first changes nothing."""

    fields: dict[str, Float[Any, " scenarios"]]
    culls: Float[Any, " cohorts"]  # The shares of the healthiest that leave,
    cohort: Any  # and which of them each scenario has.


def block_liabilities(
    assumptions: AbstractAssumptions, shocks: Shocks, block: Block
) -> Float[Array, "chunks policies scenarios"]:
    """Per unit of sum insured. Policies that share a path must be in the same policy year."""
    forces = forces_of(assumptions, block, False, shocks.culls)
    by_cull = forces.reshape(*forces.shape[:2], len(shocks.culls), -1)

    def scenario(inputs: tuple[dict[str, Scalar], Array]) -> Array:
        shock, cull = inputs
        force = shifted(assumptions.interest.force, shock["interest"])
        interest = eqx.tree_at(lambda interest: interest.force, assumptions.interest, force)
        shocked = functools.partial(_shocked, shock)
        paths = _with_more_inflation(block.paths, shock["inflation"])
        decrements = decrements_of(
            by_cull[:, :, cull], interest, block._replace(paths=paths), shocked
        )
        return each_chunk(functools.partial(_liability, shock, decrements), block)

    return jnp.moveaxis(jax.lax.map(scenario, (shocks.fields, shocks.cohort)), 0, -1)


def _with_more_inflation(rows: Rows, more: Scalar) -> Rows:
    """For the policies that have a rate of their own."""
    if (rates := rows.timing.inflation) is None:
        return rows
    raised = jnp.where(rates == 0, 0.0, rates + more)
    return rows._replace(timing=rows.timing._replace(inflation=raised))


def _shocked(shock: dict[str, Scalar], forces: YearForces, rows: Rows, year: Index) -> YearForces:
    def of_lapse(rates: Array) -> Array:
        return rates + jnp.maximum(rates * shock["lapse"], -shock["largest_lapse_fall"])

    # The share of what is left of the policy year that lies within the next twelve months.
    start = jnp.maximum(year, rows.duration)
    left = year + 1 - start
    soon = jnp.clip((rows.duration + 1 - start) / jnp.where(left > 0, left, jnp.inf), 0, 1)

    rates = jax.tree.map(lambda force: -jnp.expm1(-force), forces)
    deaths = rates.mortality * (1 + shock["mortality"]) + shock["extra_mortality"] * soon
    shocked = YearForces(deaths, of_lapse(rates.lapse))
    if rates.leaving is not None:
        # Deaths in grace are counted for each life that stays, so a very few must.
        leaving = jnp.minimum(of_lapse(rates.leaving), jnp.maximum(rates.leaving, _NEARLY_ALL))
        shocked = shocked._replace(
            leaving=jnp.where(year > rows.duration, leaving, rates.leaving),
            in_grace=rates.in_grace * (1 + shock["mortality"]),
        )

    def as_force(shocked: Array, rate: Array, force: Array) -> Array:
        shocked = jnp.clip(shocked, 0, 1)
        return jnp.where(shocked == rate, force, hazards(shocked))

    return jax.tree.map(as_force, shocked, rates, forces)


def _liability(
    shock: dict[str, Scalar], decrements: Decrements, rows: Rows, path_of: Index
) -> Array:
    level, yearly_step = 1 + shock["expenses"], jnp.log1p(shock["inflation"])
    if rows.timing.inflation is not None:
        yearly_step = jnp.where(rows.timing.inflation == 0, yearly_step, 0.0)
    rows = _with_more_inflation(rows, shock["inflation"])

    def shocked_value(paid: Payments, year: Array) -> Array:
        anniversaries = jnp.maximum(year - jnp.floor(rows.duration.clip(0)), 0)
        inflated = level * jnp.exp(yearly_step * anniversaries)
        return paid._replace(
            premium_expense=level * paid.premium_expense,
            initial_expense=level * paid.initial_expense,
            policy_expense=inflated * paid.policy_expense,
            claim_expense=inflated * paid.claim_expense,
        ).value(rows.premium_rate)

    staying = -present_values(decrements, rows, path_of, shocked_value)
    last_year = jnp.maximum(jnp.ceil(rows.duration) - 1, 0).astype(int)
    leaving = shock["mass_lapse"] * (rows.duration >= 0)
    return leaving * payments_in(rows, last_year).surrender_value + (1 - leaving) * staying
