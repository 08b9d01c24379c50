"""One policy's case on anchored tables, built inside compiled code."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.calibration.anchor import Selection, anchor, anchoring_grid
from jaxins.model.checks import Scalar
from jaxins.model.interest import Interest
from jaxins.model.lapse import PowerLapse
from jaxins.model.rates import StepRate
from jaxins.model.table import CLOSING_HAZARD
from jaxins.portfolio.book import Rows
from jaxins.portfolio.tabulated import AbstractCohortCases
from jaxins.pricing.case import Case
from jaxins.pricing.contract import LONGEST_TERM, Contract
from jaxins.pricing.payments import legs_by_duration, term_of, years_needed
from jaxins.solvers.life_table import LifeTable
from jaxins.status import Status, StatusCode, first_failure, unless

_SHORT_TERM = 32


class AnchoredCases(AbstractCohortCases):
    mortality: Float[Array, "tables ages years"]
    lapse: Float[Array, "tables ages years"]
    selection: Selection
    interest: Interest
    longest_term: int = eqx.field(static=True, default=LONGEST_TERM)
    is_analytic: ClassVar[bool] = True

    def for_terms_up_to(self, years: float) -> Self:
        """Without the years that short terms never reach, which are most of the work."""
        if years > _SHORT_TERM:
            return self
        shortened = self.mortality[..., :_SHORT_TERM], self.lapse[..., :_SHORT_TERM]
        return type(self)(shortened[0], shortened[1], self.selection, self.interest, _SHORT_TERM)

    @property
    def response(self) -> PowerLapse:
        return PowerLapse(StepRate([], [1.0]), 1.0, self.selection.elasticity)

    def by_multiple(self) -> Self:
        return eqx.tree_at(lambda cases: cases.selection.elasticity, self, jnp.ones(()))

    def local(self, row: Rows, extra: Any) -> tuple[Self, Rows, Any]:
        ages = jnp.stack([jnp.floor(row.age), jnp.ceil(row.age)]).astype(int)
        tables = self.mortality[extra[0], ages][None], self.lapse[extra[1], ages][None]
        cases = eqx.tree_at(lambda cases: (cases.mortality, cases.lapse), self, tables)
        return cases, row._replace(age=row.age - ages[0]), jnp.zeros_like(extra)

    def case_for(self, row: Rows, extra: Any, contract: Contract) -> tuple[Case, StatusCode]:
        """`extra` holds the numbers of the policy's two tables."""
        below, above = (age.astype(int) for age in (jnp.floor(row.age), jnp.ceil(row.age)))
        mortality, lapse = (
            table[below] + (row.age - below) * (table[above] - table[below])
            for table in (self.mortality[extra[0]], self.lapse[extra[1]])
        )
        hazards = jnp.stack(
            [jnp.minimum(mortality * row.multiplier, CLOSING_HAZARD), lapse], axis=1
        )
        reference, priced = reference_or_classical(
            row.reference_rate, hazards, contract, self.interest
        )
        model, status = anchor(hazards, self.selection, reference, self.interest, term_of(contract))
        case = Case(model, contract, anchoring_grid(len(hazards)), None, self.longest_term)
        return case, first_failure(priced, status)


def reference_or_classical(
    given: Scalar | float, hazards: Float[Array, "years 2"], contract: Contract, interest: Interest
) -> tuple[Scalar, StatusCode]:
    if isinstance(given, float) and given > 0:  # Known while tracing, so less is compiled.
        return jnp.asarray(given), jnp.int32(Status.OK)
    rate = jnp.where(given > 0, given, _classical_rate(hazards, contract, interest))
    return rate, first_failure(
        unless(~jnp.isnan(rate), Status.INFINITE_VALUE),
        unless(rate < jnp.inf, Status.NO_BREAK_EVEN),
    )


def _classical_rate(
    hazards: Float[Array, "years 2"], contract: Contract, interest: Interest
) -> Scalar:
    """The level premium rate that breaks even on the tables as they stand."""
    level = eqx.tree_at(lambda contract: contract.premium_schedule, contract, jnp.ones(()))
    table = LifeTable.of_years(hazards).continued(
        jnp.asarray(len(hazards)), years_needed(contract, interest.force)
    )
    annuity, gross, outgo = legs_by_duration(
        level, table.yearly(interest.force, contract.frequency), interest.force
    )[0]
    annuity -= contract.profit_margin * gross
    return jnp.where(annuity <= 0, jnp.inf, jnp.maximum(outgo / annuity, 1e-12))
