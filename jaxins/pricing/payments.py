"""A contract's payments by policy year, and what they are worth on a cohort."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.model.checks import ByYear, Scalar, in_year
from jaxins.pricing.contract import BY_YEAR, LONGEST_TERM, Contract
from jaxins.solvers.life_table import Yearly
from jaxins.status import StatusCode

PerYear = Float[Array, "*years"]


class Legs(NamedTuple):
    """Per unit of sum insured, VAR = premium rate · annuity - outgo."""

    annuity: PerYear  # After the expenses that are a share of the premium,
    gross_annuity: PerYear  # and before them.
    outgo: PerYear
    status: StatusCode


class Payments(NamedTuple):
    """Per unit of sum insured. Premiums, and the expense on them, are per unit of premium rate."""

    premium: PerYear
    premium_expense: PerYear
    policy_expense: PerYear
    death_benefit: PerYear
    claim_expense: PerYear
    surrender_value: PerYear
    maturity_benefit: PerYear  # To those who last the year.
    initial_expense: PerYear  # At its start.

    @classmethod
    def of(cls, contract: Contract, years: Array) -> Self:
        """The payments in these policy years, counting from 0."""
        term, unit = term_of(contract), 1 / contract.sum_insured
        covered = (years < term).astype(float)
        paying = years < (term if contract.premium_term is None else contract.premium_term)
        premium = covered * paying * in_year(contract.premium_schedule, years)
        return cls(
            premium=premium,
            premium_expense=premium * in_year(contract.premium_expense, years),
            policy_expense=covered * in_year(contract.policy_expense, years) * unit,
            death_benefit=covered,
            claim_expense=covered * contract.claim_expense * unit,
            surrender_value=covered * in_year(contract.surrender_values, years) * unit,
            maturity_benefit=(years + 1 == term) * contract.maturity_benefit * unit,
            initial_expense=(years == 0) * contract.initial_expense * unit,
        )

    def weighted(self, in_force: Array, deaths: Array, lapses: Array, lasting: Array) -> Self:
        """Each payment times the value, or the number, of those to whom it applies."""
        weights = (in_force, in_force, in_force, deaths, deaths, lapses, lasting, jnp.ones(()))
        return type(self)(*(part * weight for part, weight in zip(self, weights, strict=True)))

    def on(self, yearly: Yearly, force: ByYear) -> Self:
        """Each year's payments, valued at its start, per life then in force."""
        deaths, lapses = yearly.exit_values.T
        return self.weighted(yearly.annuity, deaths, lapses, jnp.exp(-yearly.killing(force)))

    def legs(self) -> Float[Array, "*years 3"]:
        """The three numbers of `Legs`."""
        outgo = sum(self[2:], start=jnp.zeros(()))
        return jnp.stack([self.premium - self.premium_expense, self.premium, outgo], axis=-1)


def term_of(contract: Contract) -> Scalar:
    return jnp.array(jnp.inf) if contract.term is None else contract.term


def years_needed(contract: Contract, force: ByYear, longest_term: int = LONGEST_TERM) -> int:
    """A number of years, known when compiling, after which nothing changes any more."""
    return 2 + max(longest_term, force.size, *(getattr(contract, field).size for field in BY_YEAR))


def whole_life_legs(
    contract: Contract, in_force: Array, deaths: Array, lapses: Array
) -> Float[Array, "... 3"]:
    """The legs from a solver's totals, for a contract that is the same in every year."""
    return (
        Payments.of(contract, jnp.zeros((), int))
        .weighted(in_force, deaths, lapses, 0 * deaths)
        .legs()
    )


def legs_by_duration(contract: Contract, yearly: Yearly, force: ByYear) -> Float[Array, "years 3"]:
    """The legs of all that is still to come, per policy in force at the start of each year."""
    payments = Payments.of(contract, jnp.arange(len(yearly.annuity)))
    return yearly.accumulate(force, payments.on(yearly, force).legs())
