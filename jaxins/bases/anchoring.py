"""Anchoring: the duration factors with which a cohort of mixed health reproduces its tables.

Health is a standard normal that reverts to its mean. Mortality is exp(spread · health) times a
factor for the policy year, and lapse is exp(-selectivity · spread · health) times another, times
the response to price. Who is in force in a year depends only on earlier factors, so each year's
two factors solve two equations.
"""

import dataclasses
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxins.bases.assumptions import AbstractAssumptions, Hazards, Lives, between_ages
from jaxins.bases.improvement import REACH
from jaxins.model.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Requirement,
    Scalar,
    as_floats,
    as_optional_floats,
)
from jaxins.model.health import OrnsteinUhlenbeck
from jaxins.model.interest import Interest
from jaxins.model.lapse import PowerLapse
from jaxins.model.model import Model
from jaxins.model.population import Normal
from jaxins.model.rates import AbstractRate, StepRate
from jaxins.model.renewal import CohortRenewal, Renewal
from jaxins.model.table import CLOSING_HAZARD, hazards
from jaxins.pricing.case import Case
from jaxins.pricing.contract import Contract, term_of
from jaxins.solvers.grid.solver import Grid
from jaxins.solvers.grid.yearly import YEARLY_CELLS, Frame, Motion, YearlyGrid, yearly_hazards
from jaxins.status import Status, StatusCode, first_failure, unless

LEAST_REFERENCE = 1e-12  # For a contract that costs nothing.


class Selection(Checked):
    """What tables cannot tell: how lives differ, and how they respond to price.

    `health_spread` is the standard deviation of log mortality among lives of one age and class. A
    life with twice the mortality has 2 ** -`selectivity` times the lapse. Lapse goes as the price
    to the power `elasticity`. Differences in health fade at the rate `reversion` a year.
    With an `initial_spread`, lives start so alike, and their spread grows to `health_spread`.
    """

    health_spread: Scalar
    selectivity: Scalar
    elasticity: Scalar
    reversion: Scalar
    initial_spread: Scalar | None

    def __init__(self, **numbers: ArrayLike):
        for field in dataclasses.fields(self):
            convert = as_optional_floats if field.name == "initial_spread" else as_floats
            setattr(self, field.name, convert(numbers.get(field.name), field.name))

    def _requirements(self) -> Iterator[Requirement]:
        yield from (self._require(n, NON_NEGATIVE) for n, x in vars(self).items() if x is not None)
        if self.initial_spread is not None:
            yield self._require("health_spread", POSITIVE)


class _Frailty(AbstractRate):
    """level · exp(slope · state)."""

    slope: Scalar
    level: Scalar

    def __call__(self, state: ArrayLike) -> Float[Array, "..."]:
        return self.level * jnp.exp(self.slope * state)

    def scaled(self, factor: Float[Array, "..."]) -> Self:
        return type(self)(self.slope, self.level * factor)


class AnchoredTables(AbstractAssumptions):
    """Forces by table, whole issue age and policy year."""

    mortality: Float[Array, "tables ages years"]
    lapse: Float[Array, "tables ages years"]
    selection: Selection
    interest: Interest
    improvement: Float[Array, "ages calendar_years"] | None = None
    renewal: Renewal | None = None
    first_age: Int[Array, ""] | int = 0
    motion: Motion | None = None

    @property
    def grid(self) -> Grid:
        """With one step a year, the cohort's forces are constant in each year, as a table's are."""
        return Grid(YEARLY_CELLS, 1, extrapolate=False, horizon=self.mortality.shape[-1])

    @property
    def has_references(self) -> bool:
        return True

    @property
    def response(self) -> PowerLapse:
        return PowerLapse(StepRate([], [1.0]), 1.0, self.selection.elasticity)

    @property
    def renews(self) -> bool:
        return self.renewal is not None

    @property
    def needs_all_ages(self) -> bool:
        """Whether a cohort depends on other issue ages' rates, as under a customary rule."""
        return self.renewal is not None and self.renewal.effectiveness is not None

    def model_of(self, life: Lives) -> Model:
        spread, reversion = self.selection.health_spread, self.selection.reversion
        initial = self.selection.initial_spread
        lapse = _Frailty(-self.selection.selectivity * spread, jnp.ones(()))
        return Model(
            health=OrnsteinUhlenbeck(0.0, reversion, jnp.sqrt(2 * reversion)),
            population=Normal(0.0, 1.0 if initial is None else initial / spread),
            mortality=_Frailty(spread, jnp.ones(())),
            lapse=PowerLapse(lapse, 1.0, self.selection.elasticity),
            interest=self.interest,
            renewal=self.renewal_of(life),
        )

    def renewal_of(self, life: Lives) -> CohortRenewal | None:
        if self.renewal is None:
            return None
        years, select = jnp.arange(self.mortality.shape[-1]), None

        def underwritten(year: Array) -> Float[Array, " years"]:
            later = None if life.years_on is None else life.years_on + year
            forces = self.held(life._replace(age=life.age + year, years_on=later))[:, 0]
            return forces[jnp.maximum(years - year, 0)]

        if self.needs_all_ages:
            select = jax.vmap(underwritten)(years)
        paying = jnp.inf if life.paying_years is None else life.paying_years
        return CohortRenewal(
            self.renewal, self.first_age + life.age, paying, life.renewal_factor, select
        )

    def held(self, life: Lives) -> Hazards:
        local, life = self._rows_around(life)
        mortality, years = local.mortality[0], jnp.arange(self.mortality.shape[-1])
        if self.improvement is not None:
            assert life.years_on is not None
            rows = jnp.where(life.age > 0, jnp.array([[0], [1]]), 0)  # A whole age has one row.
            ages = local.first_age + rows + years
            calendar = jnp.clip(REACH + life.years_on + years, 0, 2 * REACH)
            factors = self.improvement[jnp.minimum(ages, len(self.improvement) - 1), calendar]
            improved = hazards(-jnp.expm1(-mortality) * factors)
            mortality = jnp.where(mortality < CLOSING_HAZARD, improved, mortality)
        mortality = jnp.minimum(between_ages(mortality, life.age) * life.multiplier, CLOSING_HAZARD)
        if life.flat_extra is not None:
            loaded = hazards(life.flat_extra - jnp.expm1(-mortality))
            mortality = jnp.where(life.flat_extra > 0, loaded, mortality)
        lapse = between_ages(local.lapse[0], life.age)
        if life.lapse_factor is not None:
            lapse = jnp.minimum(lapse * life.lapse_factor, CLOSING_HAZARD)
        return jnp.stack([mortality, lapse], axis=1)

    def local(self, life: Lives) -> tuple[Self, Lives]:
        return (self, life) if self.needs_all_ages else self._rows_around(life)

    def _rows_around(self, life: Lives) -> tuple[Self, Lives]:
        ages = jnp.stack([jnp.floor(life.age), jnp.ceil(life.age)]).astype(int)
        rows = self.mortality[life.mortality_table, ages], self.lapse[life.lapse_table, ages]
        local = dataclasses.replace(
            self,
            mortality=rows[0][None],
            lapse=rows[1][None],
            first_age=self.first_age + ages[0],
            motion=None,
        )
        return local, life._replace(age=life.age - ages[0], mortality_table=0, lapse_table=0)

    def case_for(
        self, life: Lives, reference_rate: Scalar, contract: Contract
    ) -> tuple[Case, StatusCode]:
        model, anchored = anchor(self, life, term_of(contract))
        yearly = YearlyGrid(self.grid)
        model, priced = with_reference(Case(model, contract, yearly), reference_rate)
        solver = yearly if self.renews else self.grid
        return Case(model, contract, solver), first_failure(anchored, priced)


def anchor(
    assumptions: AbstractAssumptions, life: Lives, until: Scalar, frame: Frame | None = None
) -> tuple[Model, StatusCode]:
    """A cohort's model, with any tables held for `until` years at the base price."""
    model, held = assumptions.model_of(life), assumptions.held(life)
    if held is None:
        return model, jnp.int32(Status.OK)
    price = jnp.asarray(assumptions.base_price)
    factors = yearly_hazards(model, price, assumptions.grid, len(held), held, frame)[1]
    needed = (jnp.arange(len(held)) < until)[:, None]
    status = unless(jnp.isfinite(factors) | ~needed, Status.NOT_ANCHORED)
    factors = jnp.where(jnp.isfinite(factors), factors, 0.0)
    model = dataclasses.replace(model, mortality_factors=factors[:, 0], lapse_factors=factors[:, 1])
    return model, status


def with_reference(case: Case, given: Scalar) -> tuple[Model, StatusCode]:
    """With no rate given, the reference is the premium that breaks even as its own reference.

    Lapse then sees only the schedule, whatever the premium is. So deaths and lapses are those at
    the reference that the model already has.
    """
    even, status = case.settled(case.model.lapse.reference).break_even_rate()  # type: ignore[union-attr]
    even = jnp.maximum(even, LEAST_REFERENCE)
    rate = jnp.where(given > 0, given, even)
    model = eqx.tree_at(lambda model: model.lapse.reference, case.model, rate)
    return model, jnp.where(given > 0, jnp.int32(Status.OK), status)
