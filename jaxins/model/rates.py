"""Hazards as functions of the health state, per year."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.errors import InputError
from jaxins.model.checks import (
    FINITE,
    INCREASING,
    NON_NEGATIVE,
    Checked,
    Requirement,
    Scalar,
    as_floats,
)

Rate = Callable[[Any], Any]
"""Any function from one life's state to its hazard."""


class AbstractRate(Checked):
    """A hazard whose form a solver can see."""

    @abc.abstractmethod
    def __call__(self, state: ArrayLike) -> Float[Array, "..."]:
        """The hazard in a state."""

    @abc.abstractmethod
    def scaled(self, factor: Float[Array, "..."]) -> Self:
        """This hazard times a factor."""


class StepRate(AbstractRate):
    """`rates[i]` on (edges[i - 1], edges[i]]. The first and last steps reach to infinity.

    >>> import jaxins as ji
    >>> float(ji.StepRate(edges=[50.0], rates=[0.25, 0.5])(50.0))
    0.25
    """

    edges: Float[Array, " steps-1"]
    rates: Float[Array, " steps"]

    def __init__(self, edges: Any, rates: Any):
        self.edges = as_floats(edges, "StepRate.edges")
        self.rates = as_floats(rates, "StepRate.rates")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("edges", FINITE, dimensions=(1,))
        yield self._require("rates", NON_NEGATIVE, dimensions=(1,))
        if len(self.rates) != len(self.edges) + 1:
            raise InputError(
                f"StepRate.rates needs one entry more than edges, but there are "
                f"{len(self.rates)} rates and {len(self.edges)} edges"
            )
        yield Requirement("edges", self.edges, INCREASING)

    def __call__(self, state: ArrayLike) -> Float[Array, "..."]:
        return self.rates[jnp.searchsorted(self.edges, jnp.asarray(state), method="scan_unrolled")]

    def scaled(self, factor: Float[Array, "..."]) -> Self:
        return eqx.tree_at(lambda rate: rate.rates, self, self.rates * factor)


class AffineRate(AbstractRate):
    """slope · state + intercept. With a slope for each component of the state, they are summed."""

    slope: Float[Array, "*#state"]
    intercept: Scalar

    def __init__(self, slope: Any, intercept: ArrayLike):
        self.slope = as_floats(slope, "AffineRate.slope")
        self.intercept = as_floats(intercept, "AffineRate.intercept")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("slope", FINITE, dimensions=(0, 1))
        yield self._require("intercept", FINITE)

    def __call__(self, state: ArrayLike) -> Float[Array, "..."]:
        return jnp.dot(jnp.asarray(state), self.slope) + self.intercept

    def scaled(self, factor: Float[Array, "..."]) -> Self:
        parts = self.slope * factor, self.intercept * factor
        return eqx.tree_at(lambda rate: (rate.slope, rate.intercept), self, parts)


class ScaledRate(AbstractRate):
    """A user's function of the state, times a factor."""

    rate: Rate
    factor: Scalar

    def __call__(self, state: ArrayLike) -> Float[Array, "..."]:
        return self.factor * self.rate(state)

    def scaled(self, factor: Float[Array, "..."]) -> Self:
        return type(self)(self.rate, self.factor * factor)


def scale(rate: Rate, factor: Float[Array, "..."]) -> AbstractRate:
    """Any hazard times a factor, keeping its form where it has one."""
    return rate.scaled(factor) if isinstance(rate, AbstractRate) else ScaledRate(rate, factor)
