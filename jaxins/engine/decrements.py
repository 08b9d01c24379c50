"""What stage 2 reads of stage 1: each policy's forces in a policy year.

Policies lie side by side in flat arrays, and each may be in a policy year of its own. Many share a
*path*, which decides how many die and lapse, and differ only in what is then paid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.engine.rows import Column, Index, Rows
from jaxins.pricing.timing import Flags, Renewing, Span
from jaxins.solvers.finder import read_entries

NEGLIGIBLE = 1e-16  # A share in force.


class YearForces(NamedTuple):
    """With a renewal, also the hazard of leaving as the year starts, and a leaver's mortality."""

    mortality: Column
    lapse: Column
    leaving: Column | None = None
    in_grace: Column | None = None


Shock = Callable[[YearForces, Rows, Index], YearForces]


class Decrements(NamedTuple):
    """The last year's forces go on."""

    forces: Float[Array, "years forces paths"]
    shock: Shock | None = None

    def forces_in(self, rows: Rows, path_of: Index | None, year: Index) -> YearForces:
        """With no `path_of`, the rows are the paths themselves, and `year` is a column for all."""
        known = year.clip(0, len(self.forces) - 1)
        if path_of is None:
            found = YearForces(*jnp.unstack(read_entries(self.forces, known[:, 0]), axis=1))
        else:
            found = YearForces(*read_entries(self.forces, (known, slice(None), path_of)).T)
        return found if self.shock is None else self.shock(found, rows, year)

    def span_in(
        self, rows: Rows, path_of: Index | None, year: Index, opening: Flags = False
    ) -> Span:
        """As much of a policy year as comes after the valuation date.

        The year of that date has two spans. The `opening` one lasts until the next due date.
        """
        forces, renewing = self.forces_in(rows, path_of, year), None
        if forces.leaving is not None:
            leaving_next = self.forces_in(rows, path_of, year + 1).leaving
            assert forces.in_grace is not None and leaving_next is not None
            renewing = Renewing.of(forces.leaving, forces.in_grace, leaving_next)
        span = Span.of_year(forces.mortality, forces.lapse, rows.timing, renewing)
        if rows.phase is None:
            return span
        return span.after(jnp.where(year < rows.duration, rows.phase, 0.0), opening)
