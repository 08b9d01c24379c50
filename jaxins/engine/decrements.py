"""What stage 2 reads of stage 1: a policy's forces in a year, and the worth of 1 paid in it.

Policies lie side by side in flat arrays, and each may be in a policy year of its own. Many share a
*path*, which decides when money moves, and differ only in how much.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxins.engine.rows import Rows
from jaxins.model.interest import Interest
from jaxins.pricing.timing import Span, Weights, weights_from
from jaxins.solvers.finder import read_entries
from jaxins.solvers.life_table import grace_deaths

Column = Float[Array, " policies"]
Index = Int[Any, "*#years policies"]
NEGLIGIBLE = 1e-16


class YearForces(NamedTuple):
    """With a renewal, also the hazard of leaving as the year starts, and a leaver's mortality."""

    mortality: Column
    lapse: Column
    leaving: Any = None
    in_grace: Any = None


class Decrements(NamedTuple):
    """The last of `years` policy years stands for all later ones too."""

    forces: Float[Array, "years forces paths"]
    interest: Interest
    years: int
    shock: Callable[[YearForces, Rows, Index], YearForces] | None = None
    table: Float[Array, "years paths weights"] | None = None

    def whole_years(self, paths: Rows) -> Weights:
        """By policy year and path, from a policy of each path. A curve must run from issue."""
        return self.weights_in(paths._replace(phase=None), None, np.arange(self.years)[:, None])

    def tabulated(self, paths: Rows) -> Self:
        """With those weights worked out once, for all the policies on each path."""
        return self._replace(table=jnp.stack(jax.tree.leaves(self.whole_years(paths)), axis=-1))

    def looked_up(self, rows: Rows, path_of: Index, year: Index) -> Weights:
        """`weights_in` from the table, for a year that starts a year or more after valuation."""
        assert self.table is not None
        found = read_entries(self.table, (jnp.minimum(year, self.years - 1), path_of)).T
        if rows.timing.inflation is None:
            return Weights(*found)
        since_issue = (1 + rows.timing.inflation) ** rows.duration
        return Weights(*found[:4])._replace(
            inflated=(found[4] / since_issue, found[5] / since_issue)
        )

    def forces_in(self, rows: Rows, path_of: Index | None, year: Index) -> YearForces:
        """With no `path_of`, the rows are the paths themselves, and `year` is a column for all."""
        known = year.clip(0, len(self.forces) - 1)
        if path_of is None:
            found = YearForces(*jnp.unstack(read_entries(self.forces, known[:, 0]), axis=1))
        else:
            found = YearForces(*read_entries(self.forces, (known, slice(None), path_of)).T)
        return found if self.shock is None else self.shock(found, rows, year)

    def span_in(
        self, rows: Rows, path_of: Index | None, year: Index, length: Column | float
    ) -> Span:
        """The last `length` of a policy year."""
        forces, renewal = self.forces_in(rows, path_of, year), None
        if forces.leaving is not None:
            in_grace = grace_deaths(forces.leaving, forces.in_grace) * (length == 1)
            renewal = self.forces_in(rows, path_of, year + 1).leaving, in_grace
        return Span.of(forces.mortality, forces.lapse, length, rows.timing, renewal)

    def weights_in(
        self, rows: Rows, path_of: Index | None, year: Index, opens: Bool[Any, ""] = np.False_
    ) -> Weights:
        """As of a policy year's start.

        The year of the valuation date comes in two parts, each as of its own start. The one that
        `opens` lasts until the next due date, and has no premium or yearly expense.
        """
        duration, start = rows.duration if rows.is_dated else 0, year
        span = self.span_in(rows, path_of, year, 1.0)
        if rows.phase is not None:
            opening, rest = span._replace(length=1 - rows.phase).split()
            length = jnp.where(year < duration, rest.length, 1.0)
            whole = self.span_in(rows, path_of, year, length)
            opening = opening._replace(renewal=span.renewal and (jnp.zeros(()), jnp.zeros(())))
            span = jax.tree.map(lambda *parts: jnp.where(opens, *parts), opening, whole)
            start = year + jnp.where(opens, rows.phase, 1 - length)
        origin = 0 if rows.curve_origin is None else rows.curve_origin
        straddles = rows.phase is not None and rows.curve_origin is not None
        found = weights_from(
            span, self.interest, start - origin, rows.timing, start - duration, straddles
        )
        if rows.phase is not None:
            inflated = found.inflated and (found.inflated[0] * ~opens, found.inflated[1])
            found = found._replace(in_force=found.in_force * ~opens, inflated=inflated)
        endless = 1 / jnp.maximum(1 - found.lasting, NEGLIGIBLE**2)
        repeats = jnp.where(year < self.years - 1, 1.0, endless)
        return jax.tree.map(lambda x: x * repeats, found)._replace(lasting=found.lasting)
