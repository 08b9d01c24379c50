"""A portfolio's columns as the arrays that the engine takes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxins.bases.assumptions import Lives
from jaxins.model.checks import arrays_of
from jaxins.pricing.timing import Timing


class Pattern(NamedTuple):
    """A term that varies by policy year. Each policy has a row of the table, and many share one."""

    table: Any
    row: Any


class Rows(NamedTuple):
    """Policies as columns. Amounts and premiums are per unit of sum insured."""

    lives: Lives
    sum_insured: Any
    count: Any  # type: ignore[assignment]
    premium_rate: Any  # NaN where there is none, as is
    reference_rate: Any
    duration: Any
    timing: Timing
    terms: dict[str, Any]  # The other arguments of `Contract`, times
    patterns: dict[str, Any]  # these, for those that vary by year.
    # These are `None` where no policy needs them, so that less is compiled.
    phase: Any = None  # The share of its policy year that has passed.
    curve_origin: Any = None  # The duration at which the yield curve starts.
    fee_share: Any = None  # The share of `premium_rate` that is a policy fee.

    @property
    def is_dated(self) -> bool:
        """Whether the valuation date matters by more than the whole years that have passed."""
        return self.phase is not None or self.curve_origin is not None

    def at_issue(self) -> "Rows":
        return self._replace(duration=0 * self.duration, phase=None, curve_origin=None)

    @property
    def relative_price(self) -> Any:
        """Only a premium of nothing can lack a reference, and then any will do."""
        return self.premium_rate / arrays_of(self).where(
            self.reference_rate > 0, self.reference_rate, 1
        )

    @property
    def inflates(self) -> Bool[np.ndarray, " policies"]:
        if self.timing.inflation is None:
            return np.zeros(len(self.duration), bool)
        return self.timing.inflation != 0

    @property
    def is_level_whole_life(self) -> np.ndarray:
        """Which policies are the same in every year, and are valued at issue."""
        level = np.isinf(self.terms["term"]) & np.isinf(self.terms["premium_term"])
        for table, row in self.patterns.values():
            level &= np.all(table == table[:, :1], axis=1)[row]
        is_plain = (self.timing.lapse_at_end == 0) & (self.timing.claim_point == 1)
        return level & (self.duration == 0) & is_plain & ~self.inflates


def spelt_out(rows: Rows) -> Rows:
    """With each policy's own row of years in place of a `Pattern`, as compiled code takes them."""
    return rows._replace(patterns={name: x.table[x.row] for name, x in rows.patterns.items()})


class Block(NamedTuple):
    """Some policies, and a policy that stands for each of their paths of prices."""

    paths: Rows  # Shaped by paths and cohorts.
    policies: Rows  # Shaped by chunks and policies,
    path_of: Int[Array, "chunks policies"]  # as is this.
    jump_years: Int[Array, "nodes cohorts"] | None  # From `sharing_stage_one`.
    years: Int[Array, " years"] | None  # All that count, if every policy ends early.


def picked(columns: Any, index: Any) -> Any:
    """The same entries of each array in a tree."""
    return jax.tree.map(lambda column: column[index], columns)
