"""The compiled half of stresses: shock a policy's projected annual rates, and value it again."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.errors import InputError
from jaxins.model.checks import Scalar, in_year
from jaxins.model.interest import shifted
from jaxins.model.table import CLOSING_HAZARD
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import AbstractCases
from jaxins.pricing.case import Case
from jaxins.pricing.contract import LONGEST_TERM, Contract
from jaxins.pricing.payments import Payments, years_needed
from jaxins.solvers.grid import Grid
from jaxins.solvers.life_table import LifeTable
from jaxins.solvers.yearly import yearly_hazards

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


@eqx.filter_jit
def losses(
    cases: AbstractCases, frequency: int | None, shocks: Shocks, rows: Rows, extra: Any
) -> Float[Array, "policies scenarios-1"]:
    """The rise in each policy's liability, per unit of sum insured."""

    def one(row: Rows, extra: Any) -> Array:
        case, _ = cases.case_for(row, extra, Contract(1.0, frequency, **row.terms))
        grid, prices = case.solver, case.price_levels(row.premium_rate)
        if not isinstance(grid, Grid) or grid.extrapolate:
            grid = Grid(128, 4, extrapolate=False, bounds=getattr(grid, "bounds", None))

        def cohort(share: Scalar) -> Array:
            years, cull = grid.horizon or LONGEST_TERM + 1, (row.duration, share)
            return yearly_hazards(case.model, prices, grid, years, cull=cull)[0]

        hazards = jax.vmap(cohort)(shocks.culls)[shocks.cohort]
        liabilities = jax.vmap(_liability, (None, None, 0, 0))(case, row, hazards, shocks.fields)
        return liabilities[1:] - liabilities[0]

    return jax.vmap(one)(rows, extra)


def _liability(
    case: Case, row: Rows, hazards: Float[Array, "years 2"], shock: dict[str, Scalar]
) -> Scalar:
    contract, force = case.contract, shifted(case.model.interest.force, shock["interest"])
    years = jnp.arange(max(years_needed(contract, force, case.longest_term), len(hazards) + 1))
    hazards, since = hazards[jnp.minimum(years, len(hazards) - 1)], years - row.duration
    deaths, lapses = rates = -jnp.expm1(-hazards.T)
    shocked = jnp.stack(
        [
            deaths * (1 + shock["mortality"]) + shock["extra_mortality"] * (since == 0),
            lapses + jnp.maximum(lapses * shock["lapse"], -shock["largest_lapse_fall"]),
        ]
    )
    forces = jnp.minimum(-jnp.log1p(-jnp.clip(shocked, 0, 1)), CLOSING_HAZARD)
    table = LifeTable.of_years(jnp.where(shocked == rates, hazards.T, forces).T)
    yearly, paid = table.yearly(force, contract.frequency), Payments.of(contract, years)

    level = 1 + shock["expenses"]
    inflated = level * (1 + shock["inflation"]) ** jnp.maximum(since, 0)
    paid = paid._replace(
        premium_expense=level * paid.premium_expense,
        initial_expense=level * paid.initial_expense,
        policy_expense=inflated * paid.policy_expense,
        claim_expense=inflated * paid.claim_expense,
    )
    now = row.duration.astype(int)
    annuity, _, outgo = yearly.accumulate(force, paid.on(yearly, force).legs())[now]
    surrender = in_year(contract.surrender_values, jnp.maximum(now - 1, 0))
    leaving = shock["mass_lapse"]
    return leaving * surrender + (1 - leaving) * (outgo - row.premium_rate * annuity)
