"""Discounting."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxins.errors import InputError
from jaxins.model.checks import FINITE, Checked, Requirement, Rule, Scalar, as_floats, enforce

_ABOVE_TOTAL_LOSS = Rule("finite and above -1", lambda x: (x > -1) & (x < math.inf))


class Interest(Checked):
    """A flat rate, given as `annual` (effective) or as `force` (continuously compounded).

    It is kept as the force, so `gradient.interest.force` is the derivative in the force. Divide
    by 1 + annual for the derivative in the annual rate.
    """

    force: Scalar

    def __init__(self, *, annual: ArrayLike | None = None, force: ArrayLike | None = None):
        if (annual is None) == (force is None):
            raise InputError("Interest takes exactly one of annual= and force=")
        if annual is not None:
            annual = as_floats(annual, "Interest.annual")
            enforce(Requirement("Interest.annual", annual, _ABOVE_TOTAL_LOSS))
            force = jnp.log1p(annual)
        self.force = as_floats(force, "Interest.force")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("force", FINITE)
