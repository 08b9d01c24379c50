"""What 1 on each event of a policy year is worth to each policy: worked out, or looked up."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.engine.decrements import NEGLIGIBLE, Decrements
from jaxins.engine.rows import Index, Rows
from jaxins.model.interest import Interest
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.discounting import Weights, discounting_from, weights_of
from jaxins.pricing.timing import Flags
from jaxins.solvers.finder import read_entries


def years_of_change(forces: Array, interest: Interest, rows: Rows) -> int:
    """The last of so many policy years is like every later one."""
    widths = (jnp.shape(pattern)[-1] for pattern in rows.patterns.values())
    return max(2 + max(LONGEST_TERM, interest.force.size, *widths), len(forces))


class Discounted(NamedTuple):
    """Decrements with interest. The last of `years` policy years stands for all later ones too."""

    decrements: Decrements
    interest: Interest
    years: int
    table: Float[Array, "years paths columns"] | None = None

    def weights_in(
        self, rows: Rows, path_of: Index | None, year: Index, opening: Flags = False
    ) -> Weights:
        """Of `Decrements.span_in`, as of that span's start."""
        span = self.decrements.span_in(rows, path_of, year, opening)
        start = year + span.start
        on_curve = start if rows.curve_origin is None else start - rows.curve_origin
        straddles = rows.phase is not None and rows.curve_origin is not None
        discounting = discounting_from(self.interest, on_curve, straddles)
        years_inflated = start - rows.duration if rows.is_dated else start
        return weights_of(span, discounting, rows.timing.inflation, years_inflated)

    def whole_years(self, paths: Rows) -> Weights:
        """By policy year and path, from a policy of each path. A curve must run from issue."""
        return self.weights_in(paths._replace(phase=None), None, np.arange(self.years)[:, None])

    def tabulated(self, paths: Rows) -> Self:
        """With those weights worked out once, for all the policies on each path."""
        return self._replace(table=jnp.stack(self.whole_years(paths).columns, axis=-1))

    def looked_up(self, rows: Rows, path_of: Index, year: Index) -> Weights:
        """`weights_in` from the table, for a year that starts a year or more after valuation."""
        assert self.table is not None
        columns = read_entries(self.table, (jnp.minimum(year, self.years - 1), path_of)).T
        weights = Weights.of_year(*columns)
        if rows.timing.inflation is None:
            return weights
        before_valuation = (1 + rows.timing.inflation) ** rows.duration
        inflated = jax.tree.map(lambda x: x / before_valuation, weights.inflated)
        return weights._replace(inflated=inflated)

    def with_later_years(self, weights: Weights, year: Index) -> Weights:
        """The last year's weights gain those of all later years, which are a geometric series."""
        if self.years <= LONGEST_TERM:  # Every policy has then ended before it.
            return weights
        for_ever = 1 / jnp.maximum(1 - weights.lasting, NEGLIGIBLE**2)
        return weights.times(jnp.where(year < self.years - 1, 1.0, for_ever))

    def commutation_columns(self, paths: Rows) -> Weights:
        """The weights of `whole_years`, for each policy issued and as of its issue."""
        weights = self.whole_years(paths)

        def one_year(in_force: Array, lasting: Array) -> tuple[Array, Array]:
            return in_force * jnp.where(in_force > NEGLIGIBLE, lasting, 0.0), in_force

        in_force = jax.lax.scan(one_year, jnp.ones(weights.lasting.shape[1]), weights.lasting)[1]
        weights = self.with_later_years(weights, np.arange(self.years)[:, None])
        return jax.tree.map(lambda x: in_force * jnp.where(in_force > NEGLIGIBLE, x, 0.0), weights)
