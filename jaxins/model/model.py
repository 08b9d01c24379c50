"""The model: health, population, mortality, lapse and interest."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.errors import InputError
from jaxins.model.checks import (
    NON_NEGATIVE,
    ByYear,
    Checked,
    Requirement,
    Scalar,
    as_optional_floats,
    in_year,
    is_traced,
)
from jaxins.model.health import AbstractHealth, SquaredBessel
from jaxins.model.interest import Interest
from jaxins.model.lapse import AbstractLapse
from jaxins.model.population import AbstractPopulation, state_shape
from jaxins.model.rates import AbstractRate, AffineRate, Rate, StepRate, scale
from jaxins.model.renewal import CohortRenewal

_NOT_BELOW_ZERO = NON_NEGATIVE._replace(wording="nowhere below 0 for a SquaredBessel")


class Model(Checked):
    """A cohort whose hidden health drives both death and lapse.

    `lapse` is `None`, a rate such as `StepRate` that ignores the price, or any function or module
    that maps the premium per unit of sum insured to a rate. `mortality_factors` and `lapse_factors`
    multiply those rates, with an entry for each policy year, of which the last goes on for ever.
    `model_for` sets `renewal` if the basis has one, and `issue_age` if a payment reads the age.
    """

    health: AbstractHealth
    population: AbstractPopulation
    mortality: Rate
    lapse: Callable[[Any], Any] | None
    interest: Interest
    mortality_factors: ByYear | None
    lapse_factors: ByYear | None
    renewal: CohortRenewal | None
    issue_age: float | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        health: AbstractHealth,
        population: AbstractPopulation,
        mortality: Rate,
        lapse: Callable[[Any], Any] | None = None,
        interest: Interest | None = None,
        *,
        mortality_factors: Any = None,
        lapse_factors: Any = None,
        renewal: CohortRenewal | None = None,
        issue_age: float | None = None,
    ):
        self.renewal, self.issue_age = renewal, issue_age
        self.mortality_factors = as_optional_floats(mortality_factors, "Model.mortality_factors")
        self.lapse_factors = as_optional_floats(lapse_factors, "Model.lapse_factors")
        self.health = health
        self.population = population
        self.mortality = mortality
        self.lapse = lapse
        self.interest = interest  # type: ignore[assignment]  # None is refused just below

    def _requirements(self) -> Iterator[Requirement]:
        for field, right, example in (
            ("health", isinstance(self.health, AbstractHealth), "BrownianMotion(1.0, 0.5)"),
            ("population", isinstance(self.population, AbstractPopulation), "Point(40.0)"),
            ("mortality", callable(self.mortality), "StepRate(edges, rates)"),
            ("lapse", self.lapse is None or callable(self.lapse), "StepRate([], [0.05])"),
            ("interest", isinstance(self.interest, Interest), "Interest(annual=0.04)"),
        ):
            if not right:
                raise InputError(
                    f"Model.{field} must be a part such as {example}, "
                    f"but is {getattr(self, field)!r}"
                )
        yield from self._require_by_year("mortality_factors", NON_NEGATIVE)
        yield from self._require_by_year("lapse_factors", NON_NEGATIVE)
        self.health.check_shape(state_shape(self.population))
        if isinstance(self.health, SquaredBessel):
            yield Requirement("population", self.population.lowest, _NOT_BELOW_ZERO)
            if isinstance(self.mortality, AffineRate):
                yield Requirement("mortality.slope", self.mortality.slope, NON_NEGATIVE)
                yield Requirement("mortality.intercept", self.mortality.intercept, NON_NEGATIVE)


def lapse_rate(model: Model, premium_rate: Scalar) -> Rate:
    """The lapse rate as a function of the state, at a premium per unit of sum insured."""
    rate: Any = 0.0 if model.lapse is None else model.lapse
    if callable(rate) and not isinstance(rate, AbstractRate):
        rate = rate(premium_rate)
    if isinstance(rate, OnMortalitySteps):
        return rate.on(model.mortality)
    if callable(rate):
        return rate
    if jnp.ndim(rate) != 0:
        raise InputError(
            "Model.lapse must map a premium to a rate such as StepRate or to one number, "
            f"but gave an array of shape {jnp.shape(rate)}"
        )
    return StepRate([], jnp.reshape(rate, 1))


def has_duration_factors(model: Model) -> bool:
    return any(x is not None for x in (model.mortality_factors, model.lapse_factors, model.renewal))


def factors_in(model: Model, year: Array) -> Float[Array, "2"]:
    """The factors on mortality and on lapse in a policy year, counting from 0."""
    factors = model.mortality_factors, model.lapse_factors
    return jnp.array([1.0 if by_year is None else in_year(by_year, year) for by_year in factors])


def with_mortality_times(model: Model, multiplier: Scalar) -> Model:
    """The model with its force of mortality multiplied."""
    return eqx.tree_at(lambda model: model.mortality, model, scale(model.mortality, multiplier))


def with_lapse_times(model: Model, factor: Scalar | None) -> Model:
    if factor is None:
        return model
    factors = 1.0 if model.lapse_factors is None else model.lapse_factors
    return dataclasses.replace(model, lapse_factors=factors * factor)


def lapse_form(model: Model) -> Rate:
    """The lapse rate in form, though not in its numbers, for choosing a solver."""
    if isinstance(base := base_of(model), StepRate):  # Its form is plain without tracing it.
        return base.on(model.mortality) if isinstance(base, OnMortalitySteps) else base
    return eqx.filter_eval_shape(
        lapse_rate, model, jax.ShapeDtypeStruct((), jnp.result_type(float))
    )


def share_edges(model: Model) -> Model:
    """Record in the tree's structure that lapse has mortality's edges, where that can be seen.

    Compiled code cannot compare the edges, and would otherwise solve on twice as many steps. Traced
    edges are left apart, because each set then has derivatives of its own.
    """

    mortality, base = model.mortality, base_of(model)
    if (
        type(base) is StepRate
        and isinstance(mortality, StepRate)
        and not (is_traced(mortality.edges) or is_traced(base.edges))
        and np.array_equal(mortality.edges, base.edges)
    ):
        return eqx.tree_at(base_of, model, OnMortalitySteps(base.rates))
    return model


def with_own_edges(model: Model) -> Model:
    """The inverse of `share_edges`, for a model that a user will see."""
    base = base_of(model)
    if not isinstance(base, OnMortalitySteps):
        return model
    return eqx.tree_at(base_of, model, base.on(model.mortality))


def base_of(model: Model) -> Any:
    """Lapse before its response to price."""
    return model.lapse.base if isinstance(model.lapse, AbstractLapse) else model.lapse


class OnMortalitySteps(StepRate):
    """A step rate that leaves its edges to the model's mortality."""

    def __init__(self, rates: Float[Array, " steps"]):
        self.edges = None  # type: ignore[assignment]
        self.rates = rates

    def _requirements(self) -> Iterator[Requirement]:
        yield Requirement("rates", self.rates, NON_NEGATIVE)

    def on(self, mortality: Any) -> StepRate:
        return eqx.tree_at(lambda rate: rate.rates, mortality, self.rates)
