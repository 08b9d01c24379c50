"""A model for all issue ages, and the model of one of them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxins.model.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    ByYear,
    Requirement,
    Scalar,
    as_optional_floats,
    in_year,
)
from jaxins.model.model import Model, OnMortalitySteps, base_of
from jaxins.model.rates import StepRate

HORIZON = 128
"""Policy years after which nothing that depends on age changes."""

_BEND = 0.01  # A change of the log rate from step to step counts as a fall or a rise beyond this.
_BREADTH = 3.0  # In steps.


class AgeSteps(StepRate):
    """A rate by age, of which only the broad trend is put down to health.

    Mortality has a hump in youth, and lapse rises again in old age. Neither means that the sick die
    less or lapse more. So lives of one age differ by mortality's rises and by `selectivity` times
    lapse's falls, and the rest of each curve is a factor on their calendar age.
    The first year has a pattern of its own: its log rate gains `first_year` for each decade of
    issue age above 50.
    """

    selectivity: Scalar | None
    first_year: Scalar | None

    def __init__(
        self,
        edges: Any,
        rates: Any,
        selectivity: ArrayLike | None = None,
        first_year: ArrayLike | None = None,
    ):
        super().__init__(edges, rates)
        self.selectivity = as_optional_floats(selectivity, "AgeSteps.selectivity")
        self.first_year = as_optional_floats(first_year, "AgeSteps.first_year")

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield self._require("rates", POSITIVE, dimensions=(1,))
        if self.selectivity is not None:
            yield self._require("selectivity", NON_NEGATIVE)
        if self.first_year is not None:
            yield self._require("first_year", FINITE)

    def split(
        self, direction: int, age: Scalar, factors: ByYear | None
    ) -> tuple[Float[Array, " steps"], ByYear]:
        """Rates that move one way with ill health, and an issue age's factors by policy year."""
        logarithms, years = jnp.log(self.rates), jnp.arange(HORIZON)
        edge = np.arange(len(self.edges))
        near = np.exp(-(((edge[:, None] - edge) / _BREADTH) ** 2) / 2)
        trend = jnp.dot(
            near / near.sum(axis=1, keepdims=True), jnp.diff(logarithms), precision="highest"
        )
        strength = direction * _BEND * (1.0 if self.selectivity is None else self.selectivity)
        of_health = jnp.pad(
            jnp.cumsum(strength * jax.nn.softplus(direction * trend / _BEND)), (1, 0)
        )
        of_health += jnp.mean(logarithms - of_health)
        of_age = logarithms - of_health
        by_year = jnp.exp(jnp.interp(age + years + 0.5, self.edges, (of_age[1:] + of_age[:-1]) / 2))
        if self.first_year is not None:
            by_year = by_year.at[0].multiply(jnp.exp(self.first_year * (age - 50) / 10))
        return jnp.exp(of_health), by_year if factors is None else by_year * in_year(factors, years)


def at_issue_age(model: Model, age: Scalar) -> Model:
    """The model with its population moved by an issue age. `AgeSteps` must share their edges."""
    model = eqx.tree_at(lambda model: model.population, model, model.population.moved(age))
    if isinstance(mortality := model.mortality, AgeSteps):
        rates, factors = mortality.split(1, age, model.mortality_factors)
        steps = StepRate(mortality.edges, rates)
        model = dataclasses.replace(model, mortality=steps, mortality_factors=factors)
    if isinstance(lapse := base_of(model), AgeSteps):
        rates, factors = lapse.split(-1, age, model.lapse_factors)
        model = dataclasses.replace(model, lapse_factors=factors)
        model = eqx.tree_at(base_of, model, OnMortalitySteps(rates))
    return model
