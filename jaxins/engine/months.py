"""The months from the valuation date in which a span's events fall.

What has come by each month's end follows in closed form, and a month's own share is a difference.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.engine.rows import Column
from jaxins.pricing.policy import Numbers
from jaxins.pricing.timing import NEARLY_ON, Once, Recurring, Span, nonzero
from jaxins.solvers.life_table import Exits
from jaxins.solvers.special import computed_once, exprel, stacked

SoFar = Float[Array, "months #policies"]  # By each month's end, for each life at the span's start.
ByMonth = Float[Array, " months"]


class Months(NamedTuple):
    """A payment on a month's end is that month's if it closes a period, and else the next one's."""

    span: Span
    ends: Float[Any, "months #policies"]  # As times from the span's start.
    are_periods: bool  # Whether every policy's due dates are just the months' starts.

    def paid(self, way: Recurring | Once, growth: Numbers = 0.0) -> SoFar:
        """1 on each such event. It grows from the span's start at the force `growth`."""
        if isinstance(way, Once):
            margin = jnp.where(way.closes, -NEARLY_ON, NEARLY_ON)
            return (self.ends > way.time + margin) * (way.chance * jnp.exp(growth * way.time))
        until_paid = jnp.exp(growth * way.point * self.span.period)
        return self._annuity(self._periods_paid(way.point), growth) * (way.rate * until_paid)

    def exits(self) -> Exits:
        """Lives leave during a period, though they are paid at one point of it."""
        span, ended = self.span, self._periods_paid(1.0)
        rates, exposed = span.exit_rates(span.period), self._annuity(ended)
        deaths, lapses = rates.deaths * exposed, rates.lapses * exposed
        if not self.are_periods:
            begun = self._elapsed - ended
            begun = jnp.where(begun > NEARLY_ON, begun, 0.0)
            rates, exposed = span.exit_rates(begun), begun * span.surviving(ended)
            deaths += rates.deaths * exposed
            lapses += rates.lapses * exposed * (1 - span.lapse_at_end)
        if span.renewing is not None:
            in_grace = span.renewing.in_grace
            deaths += self.paid(Once(in_grace.deaths, 0.0, closes=False))
            lapses += self.paid(Once(in_grace.lapses, 0.0, closes=False))
            lapses += self.paid(Once(span.leavers, span.length, closes=True))
        return Exits(deaths, lapses)

    @property
    def _elapsed(self) -> SoFar:
        return jnp.clip(self.ends, 0, None if self.are_periods else self.span.length)

    def _periods_paid(self, point: Numbers) -> SoFar:
        """The time that is covered by the periods whose payment, at this point, has been made."""
        if self.are_periods:
            return self._elapsed
        period, margin = self.span.period, jnp.where(point > 0, NEARLY_ON, -NEARLY_ON)
        periods = jnp.ceil((self.ends + margin) / nonzero(period) - point)
        return jnp.where(period > 0, jnp.clip(periods * period, 0, self.span.length), self._elapsed)

    def _annuity(self, time: SoFar, growth: Numbers = 0.0) -> SoFar:
        """The sum, over the due dates before each time, of the period times those then in force."""
        force = growth - self.span.hazard
        if self.are_periods:
            return _geometric_sum(computed_once(jnp.exp(force / 12), force), 12 * time) / 12
        return time * exprel(force * time) / exprel(force * self.span.period)


def monthly_totals(so_far: SoFar, amounts: Sequence[Column]) -> Float[Array, "amounts months"]:
    """Each month's own share, times each of the amounts, over all policies."""
    so_far = jnp.broadcast_to(so_far, (len(so_far), len(amounts[0])))
    totals = jnp.matmul(so_far, stacked(amounts).T, precision="highest")
    return jnp.diff(totals, axis=0, prepend=0.0).T


def _geometric_sum(ratio: Column, terms: SoFar) -> SoFar:
    """1 + ratio + ratio² + ..., by doubling, for a whole number of terms below 16."""
    count, found, run = (terms + 0.5).astype(jnp.int32), jnp.zeros(()), jnp.ones(())
    for bit in (1, 2, 4, 8):
        found = jnp.where(count & bit, run + ratio * found, found)
        run, ratio = run * (1 + ratio), ratio * ratio
    return found
