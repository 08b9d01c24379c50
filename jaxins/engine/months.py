"""The months from the valuation date in which a span's events fall.

What has come by each month's end follows in closed form, and a month's own share is a difference.
"""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.engine.rows import Column
from jaxins.pricing.policy import Numbers
from jaxins.pricing.timing import NEARLY_ON, Once, Recurring, Span, nonzero
from jaxins.solvers.special import computed_once, exprel, stacked

ByEnd = Float[Array, "months #policies"]


class DueDates(enum.Enum):
    """What holds for all the policies. The more that does, the less work the same sums take."""

    ON_MONTHS = enum.auto()  # They are just the months' starts.
    AT_MOST_MONTHLY = enum.auto()
    ANY = enum.auto()


class Chance(NamedTuple):
    """Of an event by each month's end, for each life at the span's start: `course` times `size`.

    Many events have the same course, which is the costly part.
    """

    course: ByEnd
    size: Numbers


class Flow(NamedTuple):
    """An amount for each policy, and the chances that it is paid."""

    amount: Column
    chances: list[Chance]


@dataclasses.dataclass
class Months:
    """A payment on a month's end is that month's if it closes a period, and else the next one's."""

    span: Span
    ends: Float[Any, "months #policies"]  # As times from the span's start.
    due_dates: DueDates

    def paid(self, way: Recurring | Once, growth: Column | None = None) -> Chance:
        """1 on each such event. It may grow from the span's start, at the force `growth`."""
        if isinstance(way, Once):
            has_come = self.ends > way.time + jnp.where(way.closes, -NEARLY_ON, NEARLY_ON)
            course, size, wait = has_come.astype(float), way.chance, way.time
        else:
            size, wait = way.rate, way.point * self.span.period
            if growth is None and self.due_dates is DueDates.ON_MONTHS:
                course = self._of_periods_ended  # Every point of a period is in the same month.
            else:
                course = self._annuity(self._periods_paid(way.point), growth)
        return Chance(course, size if growth is None else size * jnp.exp(growth * wait))

    def exits(self) -> tuple[list[Chance], list[Chance]]:
        """Deaths and lapses. Lives leave during a period, though they are paid at one point."""
        span, ended = self.span, self._periods_paid(1.0)
        rates, whole_periods = span.exit_rates(span.period), self._of_periods_ended
        deaths, lapses = (
            [Chance(whole_periods, rates.deaths)],
            [Chance(whole_periods, rates.lapses)],
        )
        if self.due_dates is not DueDates.ON_MONTHS:
            begun = self._elapsed - ended
            begun = jnp.where(begun > NEARLY_ON, begun, 0.0)
            lapse = span.lapse * (1 - span.lapse_at_end)
            at_start = 1 - (rates.deaths + rates.lapses) * whole_periods
            lived = at_start * begun * exprel(-(span.mortality + lapse) * begun)
            deaths.append(Chance(lived, span.mortality))
            lapses.append(Chance(lived, lapse))
        if span.renewing is not None:
            in_grace = span.renewing.in_grace
            deaths.append(self.paid(Once(in_grace.deaths, 0.0, closes=False)))
            lapses.append(self.paid(Once(in_grace.lapses, 0.0, closes=False)))
            lapses.append(self.paid(Once(span.leavers, span.length, closes=True)))
        return deaths, lapses

    @functools.cached_property
    def _of_periods_ended(self) -> ByEnd:
        return self._annuity(self._periods_paid(1.0))

    @property
    def _elapsed(self) -> ByEnd:
        if self.due_dates is DueDates.ON_MONTHS:  # No end lies beyond the span's.
            return jnp.maximum(self.ends, 0)
        return jnp.clip(self.ends, 0, self.span.length)

    def _periods_paid(self, point: Numbers) -> ByEnd:
        """The time that is covered by the periods whose payment, at this point, has been made."""
        if self.due_dates is DueDates.ON_MONTHS:
            return self._elapsed
        period, margin = self.span.period, jnp.where(point > 0, NEARLY_ON, -NEARLY_ON)
        periods = jnp.ceil((self.ends + margin) * self._periods_a_year - point)
        return jnp.where(period > 0, jnp.clip(periods * period, 0, self.span.length), self._elapsed)

    @property
    def _periods_a_year(self) -> Numbers:
        return 1 / nonzero(self.span.period)

    def _annuity(self, time: ByEnd, growth: Column | None = None) -> ByEnd:
        """The sum, over the due dates before each time, of the period times those then in force."""
        period = self.span.period
        force = -self.span.hazard if growth is None else growth - self.span.hazard
        if self.due_dates is DueDates.ANY:
            return time * exprel(force * time) / exprel(force * period)
        periods = time * (12 if self.due_dates is DueDates.ON_MONTHS else self._periods_a_year)
        return period * _geometric_sum(computed_once(jnp.exp(force * period), force), periods)


def monthly_totals(flows: Sequence[Flow]) -> Float[Array, "months flows"]:
    """Over all policies. The chances that have one course take one matrix product."""
    terms = [(n, x, flow.amount) for n, flow in enumerate(flows) for x in flow.chances]
    so_far: list[Any] = [0.0] * len(flows)
    for course in {id(chance.course): chance.course for _, chance, _ in terms}.values():
        sharing = [(n, x.size * amount) for n, x, amount in terms if x.course is course]
        weights = stacked([weight for _, weight in sharing])
        if course.shape[1] == 1:
            totals = course * weights.sum(axis=1)
        else:
            totals = jnp.matmul(course, weights.T, precision="highest")
        for (number, _), total in zip(sharing, totals.T, strict=True):
            so_far[number] += total
    return jnp.diff(jnp.stack(so_far, axis=1), axis=0, prepend=0.0)


def _geometric_sum(ratio: Column, terms: ByEnd) -> ByEnd:
    """1 + ratio + ratio² + ..., by doubling, for a whole number of terms below 16."""
    count, found, run = (terms + 0.5).astype(jnp.int32), jnp.zeros(()), jnp.ones(())
    for bit in (1, 2, 4, 8):
        found = jnp.where(count & bit, run + ratio * found, found)
        run, ratio = run * (1 + ratio), ratio * ratio
    return found
