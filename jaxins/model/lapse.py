"""How lapse responds to price: the premium per unit of sum insured gives a rate of the state."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.errors import InputError
from jaxins.model.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Requirement,
    Rule,
    Scalar,
    as_floats,
)
from jaxins.model.rates import AbstractRate, Rate, StepRate, scale

PerStep = Float[Array, "*#steps"]


class AbstractLapse(Checked):
    """A base rate times a factor that rises with the price and is 1 at the reference price."""

    base: eqx.AbstractVar[Rate]
    reference: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def factor(self, relative_price: Scalar) -> PerStep:
        """The multiple of the base rate at `relative_price` times the reference."""

    @property
    def exponent(self) -> Scalar:
        """The power of the relative price in which the factor is smooth, down to a price of 0."""
        return jnp.ones(())

    def factor_at_power(self, power: Array) -> Array:
        """The factor, from the relative price raised to `exponent`."""
        return self.factor(power)

    def __call__(self, premium_rate: ArrayLike) -> AbstractRate:
        """The lapse rate at a premium per unit of sum insured."""
        return scale(self.base, self.factor(jnp.asarray(premium_rate) / self.reference))

    def _require_response(self, field: str) -> Iterator[Requirement]:
        """What all responses need. `field` is the one that may hold a number per step."""
        name = type(self).__name__
        if not callable(self.base):
            raise InputError(f"{name}.base must be a rate such as StepRate, but is {self.base!r}")
        yield self._require("reference", POSITIVE)
        yield self._require(field, NON_NEGATIVE, dimensions=(0, 1))
        shape = getattr(self, field).shape
        steps = self.base.rates.shape if isinstance(self.base, StepRate) else ()
        if shape not in ((), steps):
            has = f"{steps[0]} steps" if steps else "no steps"
            raise InputError(f"{name}.{field} has {shape[0]} entries, but base has {has}")


class PowerLapse(AbstractLapse):
    """D = base · (p / reference) ** elasticity, with one elasticity or one per step.

    >>> import jaxins as ji
    >>> lapse = ji.PowerLapse(ji.StepRate([], [0.125]), reference=0.01, elasticity=0.5)
    >>> float(lapse(0.04)(0.0))
    0.25
    """

    base: Rate
    reference: Scalar
    elasticity: PerStep

    def __init__(self, base: Rate, reference: ArrayLike, elasticity: Any):
        self.base = base
        self.reference = as_floats(reference, "PowerLapse.reference")
        self.elasticity = as_floats(elasticity, "PowerLapse.elasticity")

    def _requirements(self) -> Iterator[Requirement]:
        yield from self._require_response("elasticity")

    def factor(self, relative_price: Scalar) -> PerStep:
        return relative_price**self.elasticity

    @property
    def exponent(self) -> Scalar:
        return self.elasticity

    def factor_at_power(self, power: Array) -> Array:
        return power


class LinearLapse(AbstractLapse):
    """D = base · max(0, 1 + elasticity · (p / reference - 1)).

    `elasticity` is the elasticity at the reference: one number, or one per step.
    """

    base: Rate
    reference: Scalar
    elasticity: PerStep

    def __init__(self, base: Rate, reference: ArrayLike, elasticity: Any):
        self.base = base
        self.reference = as_floats(reference, "LinearLapse.reference")
        self.elasticity = as_floats(elasticity, "LinearLapse.elasticity")

    def _requirements(self) -> Iterator[Requirement]:
        yield from self._require_response("elasticity")

    def factor(self, relative_price: Scalar) -> PerStep:
        line = 1 - self.elasticity + self.elasticity * relative_price
        return jnp.where(line < 0, 0.0, line)


class SaturatingLapse(AbstractLapse):
    """D = base · ceiling · y / (y + ceiling - 1), where y = (p / reference) ** n.

    Lapse rises from 0 to `ceiling` times the base. n = elasticity · ceiling / (ceiling - 1), which
    makes `elasticity` the elasticity at the reference: one number, or one per step.
    """

    base: Rate
    reference: Scalar
    elasticity: PerStep
    ceiling: Scalar

    def __init__(self, base: Rate, reference: ArrayLike, elasticity: Any, ceiling: ArrayLike):
        self.base = base
        self.reference = as_floats(reference, "SaturatingLapse.reference")
        self.elasticity = as_floats(elasticity, "SaturatingLapse.elasticity")
        self.ceiling = as_floats(ceiling, "SaturatingLapse.ceiling")

    def _requirements(self) -> Iterator[Requirement]:
        yield from self._require_response("elasticity")
        yield self._require(
            "ceiling", Rule("finite and above 1", lambda x: (x > 1) & (x < math.inf))
        )

    def factor(self, relative_price: Scalar) -> PerStep:
        headroom = self.ceiling - 1
        # Above the reference, divide through by y: it can overflow, and 1 / y cannot.
        dear = relative_price > 1
        inverse = 1 / jnp.where(dear, relative_price, 1.0)
        power = jnp.where(dear, inverse, relative_price) ** self.exponent
        return self.ceiling * jnp.where(
            dear, 1 / (1 + headroom * power), power / (power + headroom)
        )

    @property
    def exponent(self) -> Scalar:
        return self.elasticity * self.ceiling / (self.ceiling - 1)

    def factor_at_power(self, power: Array) -> Array:
        return self.ceiling * power / (power + self.ceiling - 1)
