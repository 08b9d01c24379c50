"""Discounting."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxins.errors import InputError
from jaxins.model.checks import (
    FINITE,
    ByYear,
    Checked,
    Requirement,
    Rule,
    arrays_of,
    as_floats,
    enforce,
    is_traced,
)

_ABOVE_TOTAL_LOSS = Rule("finite and above -1", lambda x: (x > -1) & (x < math.inf))


class Interest(Checked):
    """A flat rate, as `annual` (effective) or as `force` (continuous), or a yield curve.

    A curve is `spot`, the annual effective zero-coupon rates for 1, 2, 3, ... years from issue, or
    a `force` for each policy year. Its last year's forward rate goes on for ever.

    All are kept as the force, so `gradient.interest.force` is the derivative in that. For a flat
    rate, divide by 1 + annual for the derivative in the annual rate.
    """

    force: ByYear

    def __init__(self, *, annual: Any = None, force: Any = None, spot: Any = None):
        if sum(rate is not None for rate in (annual, force, spot)) != 1:
            raise InputError("Interest takes exactly one of annual=, force= and spot=")
        if annual is not None:
            force = _force_of(annual, "annual", 0, "one number; a yield curve goes in spot=")
        if spot is not None:
            forces = _force_of(spot, "spot", 1, "a vector, with a rate for each whole year")
            force = arrays_of(forces).diff(forces * np.arange(1, len(forces) + 1), prepend=0.0)
        self.force = as_floats(force, "Interest.force")

    def _requirements(self) -> Iterator[Requirement]:
        yield from self._require_by_year("force", FINITE)


def shifted(force: ByYear, change: Any) -> ByYear:
    """The force with `change` added to each year's annual rate."""
    xp = arrays_of(force, change)
    return xp.asarray(force) + xp.log1p(change * xp.exp(-xp.asarray(force)))


def _force_of(rates: Any, field: str, dimensions: int, wanted: str) -> Any:
    rates = as_floats(rates, f"Interest.{field}")
    if rates.ndim != dimensions:
        raise InputError(f"Interest.{field} must be {wanted}")
    enforce(Requirement(f"Interest.{field}", rates, _ABOVE_TOTAL_LOSS))
    return jnp.log1p(rates) if is_traced(rates) else np.log1p(np.asarray(rates))
