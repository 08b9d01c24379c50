"""A contract on a cohort whose lapses are settled, so that any premium's values follow at once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxins.model.checks import ByYear, Scalar, Tree
from jaxins.pricing.contract import Contract
from jaxins.pricing.ledger import net_value, with_built_in
from jaxins.pricing.policy import Earlier, Policy
from jaxins.pricing.search import LOWEST_RATE, implicit_zero, next_zero
from jaxins.pricing.values import (
    ByPayment,
    Legs,
    MortalitySwap,
    legs_of,
    values_by_duration,
    whole_life_values,
)
from jaxins.solvers.life_table import Yearly
from jaxins.status import Status, StatusCode, first_failure, unless


class Past(NamedTuple):
    """The whole years for which a policy has been in force, and its premium rate during them."""

    duration: Scalar
    rate: Scalar
    before_renewal: bool = False  # Whether to count those who are about to leave at a rise.


class WholeLife(NamedTuple):
    """A solver's totals: the value of 1 a year in force, of 1 on death, and of 1 on lapse."""

    in_force: Scalar
    deaths: Scalar
    lapses: Scalar


class Settled(eqx.Module):
    """Values are per policy in force at issue, or after a `past`.

    With a `swap`, they are those of the same lapses and its other mortality.
    """

    contract: Contract
    cohort: Yearly | WholeLife
    force: ByYear
    past: Past | None
    status: StatusCode
    swap: MortalitySwap | None = None

    def policy(self, premium_rate: Scalar) -> Policy:
        amount, earlier = self.contract.sum_insured, None
        if self.past is not None:
            earlier = Earlier(self.past.duration, amount * self.past.rate)
        return self.contract.policy(amount * premium_rate, earlier)

    def values(self, premium_rate: Scalar) -> tuple[ByPayment, StatusCode]:
        """Of each payment, in money."""
        policy = self.policy(premium_rate)
        if isinstance(self.cohort, WholeLife):
            return whole_life_values(self.contract, policy, *self.cohort), self.status
        values = self._today(policy, self.cohort)
        if self.swap is not None:
            own, other = (self._today(policy, yearly) for yearly in self.swap)
            values = {name: value + other[name] - own[name] for name, value in values.items()}
        is_finite = jnp.isfinite(jnp.stack([*values.values()]))
        return values, first_failure(self.status, unless(is_finite, Status.INFINITE_VALUE))

    def value(self, premium_rate: Scalar) -> tuple[Scalar, StatusCode]:
        values, status = self.values(premium_rate)
        return net_value(with_built_in(self.contract.payments), values), status

    def legs(self, premium_rate: Scalar) -> Legs:
        return legs_of(self.contract, *self.values(premium_rate))

    def surplus(self, premium_rate: Scalar) -> Scalar:
        """VAR less the profit margin, per unit of sum insured."""
        legs = self.legs(premium_rate)
        return legs.income - legs.outgo

    def break_even_rate(self) -> tuple[Scalar, StatusCode]:
        """The smallest premium rate that would break even if lapse did not respond to it."""
        if not self.contract.payments:
            annuity, outgo, status = self.legs(jnp.ones(()))
            rate = jnp.where(annuity <= 0, jnp.inf, outgo / annuity)
            return rate, first_failure(status, unless(rate < jnp.inf, Status.NO_BREAK_EVEN))
        held = without_gradients(self)
        rate, status = next_zero(held.legs, jnp.asarray(LOWEST_RATE), is_plain=False)
        return implicit_zero(self.surplus, rate), status

    def _today(self, policy: Policy, yearly: Yearly) -> ByPayment:
        year = 0 if self.past is None else self.past.duration.astype(int)
        by_duration = values_by_duration(self.contract, policy, yearly, self.force)
        values = {name: column[year] for name, column in by_duration.items()}
        if self.past is None or not self.past.before_renewal or yearly.renewals is None:
            return values
        staying = jnp.exp(-yearly.renewals[year, 0])
        for name, payment in with_built_in(self.contract.payments).items():
            values[name] *= staying
            if payment.on == "lapse":
                values[name] += (1 - staying) * payment.due_on_leaving(policy, self.past.duration)
        return values


def without_gradients(tree: Tree) -> Tree:
    def held(leaf: Array) -> Array:
        return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf

    return jax.tree.map(held, tree)
