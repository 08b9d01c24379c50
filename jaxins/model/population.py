"""The spread of health among the insured at issue: the paper's density f."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.errors import InputError
from jaxins.model.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Requirement,
    Rule,
    Scalar,
    as_floats,
)


class AbstractPopulation(Checked):
    """A distribution of the starting state."""

    @property
    @abc.abstractmethod
    def lowest(self) -> Scalar:
        """The lowest state in the population."""

    @abc.abstractmethod
    def moved(self, by: Scalar) -> Self:
        """The same population with `by` added to every state."""


class Point(AbstractPopulation):
    """Everyone starts in state `x`."""

    x: Float[Array, "*state"]

    def __init__(self, x: Any):
        self.x = as_floats(x, "Point.x")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("x", FINITE, dimensions=(0, 1))

    @property
    def lowest(self) -> Scalar:
        return self.x.min()

    def moved(self, by: Scalar) -> Self:
        return eqx.tree_at(lambda point: point.x, self, self.x + by)


class Points(AbstractPopulation):
    """Lives start in the states `x`: the paper's finite N. Only the weights' ratios count."""

    x: Float[Array, "lives *state"]
    weights: Float[Array, " lives"]

    def __init__(self, x: Any, weights: Any = None):
        self.x = as_floats(x, "Points.x")
        if weights is None:
            weights = jnp.ones(self.x.shape[:1])
        self.weights = as_floats(weights, "Points.weights")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("x", FINITE, dimensions=(1, 2))
        yield self._require("weights", NON_NEGATIVE, dimensions=(1,))
        if len(self.weights) != len(self.x):
            raise InputError(
                f"Points.weights has {len(self.weights)} entries, but x has {len(self.x)}"
            )
        if len(self.x) == 0:
            raise InputError("Points.x must hold at least one state")
        not_all_zero = Rule("above zero for some life", lambda w: (w > 0) | (w.sum() > 0))
        yield Requirement("weights", self.weights, not_all_zero)

    @property
    def lowest(self) -> Scalar:
        return self.x.min()

    def moved(self, by: Scalar) -> Self:
        return eqx.tree_at(lambda points: points.x, self, self.x + by)


class Normal(AbstractPopulation):
    """The starting state is normal, with independent components if it has several."""

    mean: Float[Array, "*state"]
    std: Float[Array, "*#state"]

    def __init__(self, mean: Any, std: Any):
        self.mean = as_floats(mean, "Normal.mean")
        self.std = as_floats(std, "Normal.std")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("mean", FINITE, dimensions=(0, 1))
        spread = POSITIVE._replace(wording="finite and above zero (Point has no spread)")
        yield self._require("std", spread, dimensions=(0, 1))
        if self.std.shape not in ((), self.mean.shape):
            raise InputError(
                f"Normal.std has shape {self.std.shape}, but mean has shape {self.mean.shape}"
            )

    @property
    def lowest(self) -> Scalar:
        return jnp.array(-jnp.inf)

    def moved(self, by: Scalar) -> Self:
        return eqx.tree_at(lambda normal: normal.mean, self, self.mean + by)


class Exponential(AbstractPopulation):
    """The starting state has density rate · exp(-rate · x) above 0, or that moved to `start`."""

    rate: Scalar
    start: Scalar | None

    def __init__(self, rate: ArrayLike, *, start: ArrayLike | None = None):
        self.rate = as_floats(rate, "Exponential.rate")
        self.start = None if start is None else as_floats(start, "Exponential.start")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("rate", POSITIVE)
        if self.start is not None:
            yield self._require("start", FINITE)

    @property
    def lowest(self) -> Scalar:
        return jnp.zeros_like(self.rate) if self.start is None else self.start

    def moved(self, by: Scalar) -> Self:
        return type(self)(self.rate, start=self.lowest + by)


def listed_lives(
    population: Point | Points,
) -> tuple[Float[Array, " lives"], Float[Array, " lives"]]:
    """In one dimension, the lives' states and their shares."""
    weights = population.weights if isinstance(population, Points) else jnp.ones(1)
    return jnp.atleast_1d(population.x), weights / weights.sum()


def state_shape(population: AbstractPopulation) -> tuple[int, ...]:
    """The shape of one life's state: () in one dimension."""
    match population:
        case Point():
            return population.x.shape
        case Points():
            return population.x.shape[1:]
        case Normal():
            return population.mean.shape
    return ()
