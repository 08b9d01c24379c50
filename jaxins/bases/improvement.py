"""Mortality that falls from one calendar year to the next."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxins.errors import InputError
from jaxins.model.checks import arrays_of, is_traced

REACH = 300  # Calendar years either side of the table's, beyond which it improves no further.


class Improvement(eqx.Module):
    """`rates[i, j]` is the fall in the rate at age `first_age + i`, into the year `first_year + j`.

    With no `first_year`, its one column serves every year. Rates at its edges go on beyond them.
    """

    name: str = eqx.field(static=True)
    rates: Float[Any, "ages years"]
    first_age: int = eqx.field(static=True, default=0)
    first_year: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if np.ndim(self.rates) != 2 or not (is_traced(self.rates) or np.all(abs(self.rates) < 0.5)):
            raise InputError(f"improvement must be from -50% to 50% a year, and {self.name} is not")

    def factors(self, table_year: int | None, ages: int) -> Float[Any, "ages years"]:
        """On a table's rates, by attained age and by year from `REACH` before the table's."""
        xp, years = arrays_of(self.rates), np.arange(-REACH, REACH + 1) + (table_year or 0)
        rows = np.clip(np.arange(ages) - self.first_age, 0, len(self.rates) - 1)
        columns = np.clip(years - (self.first_year or 0), 0, self.rates.shape[1] - 1)
        logarithms = xp.cumsum(xp.log1p(-self.rates[rows[:, None], columns]), axis=1)
        return xp.exp(logarithms - logarithms[:, REACH, None])
