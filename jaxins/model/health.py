"""How the hidden health state moves. A higher state is less healthy."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.errors import InputError
from jaxins.model.checks import FINITE, NON_NEGATIVE, Checked, Requirement, as_floats

PerComponent = Float[Array, "*#state"]


class AbstractHealth(Checked):
    """A diffusion of the health state."""

    def check_shape(self, state: tuple[int, ...]) -> None:
        """Raise unless this diffusion can move a state of the population's shape."""
        for field, values, _ in self._requirements():
            if values.shape not in ((), state):
                raise InputError(
                    f"{type(self).__name__}.{field} has shape {values.shape}, "
                    f"but the population's states have shape {state}"
                )


class BrownianMotion(AbstractHealth):
    """X = x + drift · t + volatility · W, with independent components if it has several.

    With drift 1 the state reads as biological age in years, and with no volatility as well the
    model is the classical life table.
    """

    drift: PerComponent
    volatility: PerComponent

    def __init__(self, drift: Any, volatility: Any):
        self.drift = as_floats(drift, "BrownianMotion.drift")
        self.volatility = as_floats(volatility, "BrownianMotion.volatility")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("drift", FINITE, dimensions=(0, 1))
        yield self._require("volatility", NON_NEGATIVE, dimensions=(0, 1))


class OrnsteinUhlenbeck(AbstractHealth):
    """dX = reversion · (mean - X) dt + volatility · dW, component by component."""

    mean: PerComponent
    reversion: PerComponent
    volatility: PerComponent

    def __init__(self, mean: Any, reversion: Any, volatility: Any):
        self.mean = as_floats(mean, "OrnsteinUhlenbeck.mean")
        self.reversion = as_floats(reversion, "OrnsteinUhlenbeck.reversion")
        self.volatility = as_floats(volatility, "OrnsteinUhlenbeck.volatility")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("mean", FINITE, dimensions=(0, 1))
        yield self._require("reversion", NON_NEGATIVE, dimensions=(0, 1))
        yield self._require("volatility", NON_NEGATIVE, dimensions=(0, 1))


class SquaredBessel(AbstractHealth):
    """dX = 2 dt + 2 sqrt(X) dW: the squared distance of a plane Brownian motion from the origin."""

    def check_shape(self, state: tuple[int, ...]) -> None:
        if state:
            raise InputError(f"SquaredBessel needs a state that is one number, not shape {state}")


class Diffusion(AbstractHealth):
    """dX = drift(X) dt + volatility(X) dW, in the sense of Itô, in any dimension.

    Both are continuous functions, or modules, of one life's state. `volatility` gives one number,
    one for each component, or a matrix with a row for each component.
    """

    drift: Callable[[Any], Any]
    volatility: Callable[[Any], Any]

    def _requirements(self) -> Iterator[Requirement]:
        for field in ("drift", "volatility"):
            if not callable(getattr(self, field)):
                raise InputError(f"Diffusion.{field} must be a function of the state")
        yield from ()

    def check_shape(self, state: tuple[int, ...]) -> None:
        drift, volatility = self.shapes(state)
        for field, shape, fits in (
            ("drift", drift, drift in ((), state)),
            ("volatility", volatility, volatility[:1] in ((), state) and len(volatility) < 3),
        ):
            if not fits:
                raise InputError(
                    f"Diffusion.{field} gives shape {shape}, "
                    f"but the population's states have shape {state}"
                )

    def shapes(self, state: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of the drift and of the volatility."""
        drift, volatility = eqx.filter_eval_shape(
            lambda: [jnp.asarray(part(jnp.zeros(state))) for part in (self.drift, self.volatility)]
        )
        return drift.shape, volatility.shape
