"""What is promised, and what is paid for it."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxins.model.checks import (
    NON_NEGATIVE,
    POSITIVE,
    ByYear,
    Checked,
    Requirement,
    Rule,
    Scalar,
    as_count,
    as_floats,
    as_optional_floats,
)

LONGEST_TERM = 150
TERM = Rule(
    f"a whole number of years from 1 to {LONGEST_TERM}",
    lambda x: (x == math.inf) | ((x >= 1) & (x <= LONGEST_TERM) & (x == x.round())),
)
MARGIN = Rule("a share of the premiums below 1", lambda x: (x < 1) & (x > -math.inf))


class Contract(Checked):
    """A life policy. By default it is whole life, with continuous premiums and no expenses.

    - `frequency=m`: premiums are due in advance m times a year, and claims and surrender values at
      the end of that period. A premium is always an amount per year.
    - `term` ends the cover, and survivors then get `maturity_benefit`. `premium_term` ends the
      premiums; lapse still responds to their level afterwards. Both are whole years.
    - `initial_expense` is spent at issue, and `claim_expense` with each death claim.
      `policy_expense` is an amount per year in force, and `premium_expense` a share of premiums.
    - `premium_schedule` multiplies the premium in each policy year.
    - `profit_margin` is the share of the premiums' value that `break_even` leaves as profit.

    `policy_expense`, `premium_expense`, `surrender_values` and `premium_schedule` take one number,
    or one for each policy year, of which the last goes on. All benefits and expenses are amounts.
    """

    sum_insured: Scalar
    frequency: int | None = eqx.field(static=True)
    term: Scalar | None
    premium_term: Scalar | None
    maturity_benefit: Scalar
    initial_expense: Scalar
    policy_expense: ByYear
    premium_expense: ByYear
    claim_expense: Scalar
    surrender_values: ByYear
    premium_schedule: ByYear
    profit_margin: Scalar

    def __init__(
        self,
        sum_insured: ArrayLike = 1.0,
        frequency: int | None = None,
        term: ArrayLike | None = None,
        premium_term: ArrayLike | None = None,
        maturity_benefit: ArrayLike = 0.0,
        *,
        initial_expense: ArrayLike = 0.0,
        policy_expense: Any = 0.0,
        premium_expense: Any = 0.0,
        claim_expense: ArrayLike = 0.0,
        surrender_values: Any = 0.0,
        premium_schedule: Any = 1.0,
        profit_margin: ArrayLike = 0.0,
    ):
        self.sum_insured = as_floats(sum_insured, "Contract.sum_insured")
        self.frequency = None if frequency is None else as_count(frequency, "Contract.frequency")
        self.term = as_optional_floats(term, "Contract.term")
        self.premium_term = as_optional_floats(premium_term, "Contract.premium_term")
        self.maturity_benefit = as_floats(maturity_benefit, "Contract.maturity_benefit")
        self.initial_expense = as_floats(initial_expense, "Contract.initial_expense")
        self.policy_expense = as_floats(policy_expense, "Contract.policy_expense")
        self.premium_expense = as_floats(premium_expense, "Contract.premium_expense")
        self.claim_expense = as_floats(claim_expense, "Contract.claim_expense")
        self.surrender_values = as_floats(surrender_values, "Contract.surrender_values")
        self.premium_schedule = as_floats(premium_schedule, "Contract.premium_schedule")
        self.profit_margin = as_floats(profit_margin, "Contract.profit_margin")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("sum_insured", POSITIVE)
        yield self._require("profit_margin", MARGIN)
        for field in ("maturity_benefit", "initial_expense", "claim_expense"):
            yield self._require(field, NON_NEGATIVE)
        for field in BY_YEAR:
            yield from self._require_by_year(field, NON_NEGATIVE)
        if self.term is None:
            yield self._require("maturity_benefit", Rule("0 if there is no term", lambda x: x == 0))
        else:
            yield self._require("term", TERM)
        if self.premium_term is not None:
            yield self._require("premium_term", TERM)

    @property
    def depends_on_duration(self) -> bool:
        """Whether any policy year differs from another."""
        terms = self.term is not None or self.premium_term is not None
        return terms or any(getattr(self, field).ndim for field in BY_YEAR)


BY_YEAR = ("policy_expense", "premium_expense", "surrender_values", "premium_schedule")
AMOUNTS = (
    "maturity_benefit",
    "initial_expense",
    "claim_expense",
    "policy_expense",
    "surrender_values",
)


def plain_contract() -> Contract:
    """`Contract()`, built and checked once for each precision."""
    return _plain_contract(jnp.result_type(float))


@functools.cache
def _plain_contract(precision: Any) -> Contract:
    return Contract()
