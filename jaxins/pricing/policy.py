"""What a payment can read of a policy, in any policy year."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Numbers = Float[Array, "*policies"] | float
Pattern = Float[Array, "*policies years"]  # Its last year goes on.
Year = Int[Any, "*policies"]  # Counted from 0.

_SCHEDULES = ("premium_schedule", "planned_schedule")


class Earlier(NamedTuple):
    """Another premium, paid in the first policy years."""

    years: Numbers
    premium: Numbers


class Policy(NamedTuple):
    """One policy, or many side by side. Amounts are money, and a premium is for a year."""

    premium: Numbers  # Before its schedules.
    terms: Mapping[str, Numbers]  # Of the contract, and any further columns. Each is multiplied by
    patterns: Mapping[str, Pattern]  # its pattern, if it has one.
    schedule_so_far: Pattern
    earlier: Earlier | None

    @classmethod
    def of(
        cls,
        premium: Numbers,
        terms: Mapping[str, Numbers],
        patterns: Mapping[str, Pattern],
        earlier: Earlier | None = None,
    ) -> Self:
        schedules = [patterns[name] for name in _SCHEDULES if name in patterns]
        years = np.arange(1 + max((schedule.shape[-1] for schedule in schedules), default=1))
        product = jnp.ones(len(years))
        for schedule in schedules:
            product *= schedule[..., np.minimum(years, schedule.shape[-1] - 1)]
        return cls(premium, terms, patterns, jnp.cumsum(product, axis=-1), earlier)

    def read(self, name: str, year: Year) -> Array:
        return NAMES[name](self, year) if name in NAMES else self.term_in(name, year)

    def term_in(self, name: str, year: Year) -> Array:
        level = jnp.asarray(self.terms[name])
        return level * _entry(self.patterns[name], year) if name in self.patterns else level

    @property
    def paying_years(self) -> Array:
        return jnp.minimum(self.terms["term"], self.terms["premium_term"])


def _premium(policy: Policy, year: Year) -> Array:
    premium = policy.premium
    if policy.earlier is not None:
        premium = jnp.where(year < policy.earlier.years, policy.earlier.premium, premium)
    schedule, planned = (policy.term_in(name, year) for name in _SCHEDULES)
    return jnp.where(year < policy.paying_years, premium * schedule * planned, 0.0)


def _premiums_paid(policy: Policy, year: Year) -> Array:
    def multiples_in_first(years: Numbers) -> Array:
        last = jnp.minimum(years, policy.paying_years).astype(int) - 1
        so_far, level = policy.schedule_so_far, [policy.terms[name] for name in _SCHEDULES]
        beyond = jnp.maximum(last + 1 - so_far.shape[-1], 0) * (so_far[..., -1] - so_far[..., -2])
        return jnp.where(last < 0, 0.0, _entry(so_far, last) + beyond) * level[0] * level[1]

    paid = policy.premium * multiples_in_first(year + 1)
    if (earlier := policy.earlier) is not None:
        more = earlier.premium - policy.premium
        paid += more * multiples_in_first(jnp.minimum(year + 1, earlier.years))
    return paid


NAMES: dict[str, Callable[[Policy, Year], Array]] = {
    "year": lambda policy, year: jnp.asarray(year + 1, int),
    "age": lambda policy, year: policy.term_in("issue_age", year) + year,
    "premium": _premium,
    "premium_term": lambda policy, year: policy.paying_years,
    "premiums_paid": _premiums_paid,
    "cover": lambda policy, year: (
        policy.terms["sum_insured"] * policy.term_in("benefit_schedule", year)
    ),
    "cash_value": lambda policy, year: policy.term_in("surrender_values", year),
}
"""The names that are worked out. Any other is a term of the contract, a column or a rate table."""

PREMIUM_NAMES = frozenset({"premium", "premiums_paid"})


def _entry(pattern: Pattern, year: Year) -> Array:
    """Each policy's entry for its own year."""
    policies = np.indices(pattern.shape[:-1], sparse=True)
    return jnp.asarray(pattern)[*policies, jnp.clip(year, 0, pattern.shape[-1] - 1)]
