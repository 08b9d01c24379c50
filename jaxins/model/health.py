"""How the hidden health state moves. A higher state is less healthy."""

from collections.abc import Iterator

from jaxtyping import ArrayLike

from jaxins.model.checks import FINITE, NON_NEGATIVE, Checked, Requirement, Scalar, as_floats


class AbstractHealth(Checked):
    """A diffusion of the health state."""


class BrownianMotion(AbstractHealth):
    """X = x + drift · t + volatility · W.

    With drift 1 the state reads as biological age in years, and with no volatility as well the
    model is the classical life table.
    """

    drift: Scalar
    volatility: Scalar

    def __init__(self, drift: ArrayLike, volatility: ArrayLike):
        self.drift = as_floats(drift, "BrownianMotion.drift")
        self.volatility = as_floats(volatility, "BrownianMotion.volatility")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("drift", FINITE)
        yield self._require("volatility", NON_NEGATIVE)
