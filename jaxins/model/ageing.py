"""A model for all issue ages, and the model of one of them."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Requirement, Scalar, as_floats, in_year
from jaxins.model.model import Model, OnMortalitySteps
from jaxins.model.rates import StepRate

HORIZON = 128
"""Policy years after which nothing that depends on age changes."""

_BEND = 0.01  # A change of log lapse from step to step counts as a fall or a rise beyond this.
_BREADTH = 3.0  # In steps.


class AgeSteps(StepRate):
    """Lapse by age, of which only the falls are put down to health.

    Observed lapse rises again in old age, which does not mean that the sick lapse more. So lives of
    one age differ by `selectivity` times the falls, and the rest is a factor on their calendar age.
    """

    selectivity: Scalar

    def __init__(self, edges: Any, rates: Any, selectivity: ArrayLike):
        super().__init__(edges, rates)
        self.selectivity = as_floats(selectivity, "AgeSteps.selectivity")

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield self._require("rates", POSITIVE, dimensions=(1,))
        yield self._require("selectivity", NON_NEGATIVE)


def at_issue_age(model: Model, age: Scalar) -> Model:
    """The model with its population moved by an issue age."""
    model = eqx.tree_at(lambda model: model.population, model, model.population.moved(age))
    base = getattr(model.lapse, "base", None)
    if not isinstance(base, AgeSteps):
        return model
    if not (
        isinstance(model.mortality, StepRate) and model.mortality.edges.shape == base.edges.shape
    ):
        raise InputError("AgeSteps needs mortality on the same steps")
    logarithms = jnp.log(base.rates)
    # Only the broad trend counts, or each wiggle would add a fall of its own.
    nearness = np.exp(-((np.subtract(*np.indices([len(base.edges)] * 2)) / _BREADTH) ** 2) / 2)
    trend = nearness / nearness.sum(axis=1, keepdims=True) @ jnp.diff(logarithms)
    falls = base.selectivity * _BEND * jax.nn.softplus(-trend / _BEND)
    of_health = logarithms[0] - jnp.pad(jnp.cumsum(falls), (1, 0))
    of_age, years = logarithms - of_health, jnp.arange(HORIZON)
    factors = jnp.exp(jnp.interp(age + years + 0.5, base.edges, (of_age[1:] + of_age[:-1]) / 2))
    if model.lapse_factors is not None:
        factors *= in_year(model.lapse_factors, years)
    return eqx.tree_at(
        lambda model: (model.lapse.base, model.lapse_factors),
        model,
        (OnMortalitySteps(jnp.exp(of_health)), factors),
        is_leaf=lambda node: node is None,
    )
