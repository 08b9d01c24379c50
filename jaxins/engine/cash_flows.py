"""Stage 2 without discounting: a block's lives and cash flows, by month from the valuation date.

A cash flow is the lives in force, times the amount of the payment, times the chance that its event
is paid in the month. The amounts and the chances are those that present values use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.decrements import NEGLIGIBLE, Decrements
from jaxins.engine.months import ByEnd, DueDates, Flow, Months, monthly_totals
from jaxins.engine.rows import Column, Index, Rows
from jaxins.engine.values import amounts_due
from jaxins.model.checks import arrays_of
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.pricing.timing import NEARLY_ON, Flags, Once, Span
from jaxins.pricing.values import ByPayment

YEARS = 2 * LONGEST_TERM + 2  # A policy may be issued this far ahead, and then run as long.
_BEFORE = 13  # Months before the valuation date in which a policy year may have started.


class Movements(NamedTuple):
    """Numbers of policies. `expiries` are those that reach their term."""

    issued: Flow
    deaths: Flow
    lapses: Flow
    expiries: Flow


MonthlyTotals = Float[Array, "months columns"]
"""Times `policy_count`. The columns are the `Movements`, and then the payments."""


def movements_in(months: Months, lives: Column, rows: Rows, year: Index) -> Movements:
    span, (deaths, lapses) = months.span, months.exits()
    is_new = (year == 0) & (rows.duration < 0) & ~jnp.asarray(span.is_opening)
    reaching_end = [months.paid(way) for way in span.events()["expiry"]]

    return Movements(
        issued=Flow(jnp.where(is_new, lives, 0.0), [months.paid(Once(1.0, 0.0, closes=True))]),
        deaths=Flow(lives, deaths),
        lapses=Flow(lives, lapses),
        expiries=Flow(jnp.where(year + 1 == rows.terms["term"], lives, 0.0), reaching_end),
    )


def payments_in(
    months: Months, lives: Column, rows: Rows, year: Index, payments: Payments, amounts: ByPayment
) -> list[Flow]:
    events = months.span.events()
    chances = {event: [months.paid(way) for way in ways] for event, ways in events.items()}
    flows = []
    for name, payment in payments.items():
        flow = Flow(lives * amounts[name], chances[payment.on])
        if payment.inflates and rows.timing.inflation is not None:
            growth = jnp.log1p(rows.timing.inflation)
            years_inflated = jnp.maximum(year + months.span.start - rows.duration, 0)
            growing = [months.paid(way, growth) for way in events[payment.on]]
            flow = Flow(flow.amount * jnp.exp(growth * years_inflated), growing)
        flows.append(flow)
    return flows


def months_passed(duration: Column) -> Index:
    """The whole months since the last anniversary."""
    return (12 * (duration - arrays_of(duration).floor(duration) + NEARLY_ON)).astype(np.int32)


class _SoFar(NamedTuple):
    step: Int[Array, ""]  # The policy years since that of the valuation date.
    lives: Column
    totals: MonthlyTotals


def monthly_flows(
    decrements: Decrements, payments: Payments, rows: Rows, path_of: Index, due_dates: DueDates
) -> MonthlyTotals:
    """Policies with the same `months_passed` meet the same months each year, and go together."""
    on_months = due_dates is DueDates.ON_MONTHS
    policy, passed = rows.policy(), months_passed(rows.duration)
    first_year = jnp.floor(rows.duration).astype(int)
    end = jnp.minimum(rows.terms["term"], LONGEST_TERM + 2)

    def is_running(so_far: _SoFar) -> Flags:
        return (first_year + so_far.step < end) & (so_far.lives > NEGLIGIBLE * rows.count)

    def span_and_month_ends(
        year: Index, step: Array, section: Array, opening: bool
    ) -> tuple[Span, ByEnd]:
        """The ends are times from the span's start. The first is no later than the year's start."""
        if on_months:  # All times are then the same for all policies, and are single numbers.
            monthly = rows._replace(timing=rows.timing._replace(frequency=12), phase=None)
            elapsed = jnp.where(step == 0, section.astype(float) / 12, 0.0)
            span = decrements.span_in(monthly, path_of, year).after(elapsed, opening=False)
            return span, jnp.arange(13.0)[:, None] / 12 - elapsed
        span = decrements.span_in(rows, path_of, year, opening)
        since_anniversary = rows.duration - jnp.floor(rows.duration)
        ends = (jnp.arange(14.0)[:, None] - section) / 12 + since_anniversary
        return span, ends - span.start

    def after_span(so_far: _SoFar, section: Array, opening: bool) -> _SoFar:
        year = first_year + so_far.step
        is_active = is_running(so_far) & (year >= 0)
        span, ends = span_and_month_ends(year, so_far.step, section, opening)
        span, lives = span.only_for(is_active), so_far.lives * is_active
        months = Months(span, ends, due_dates)
        amounts = amounts_due(payments, policy, rows, year, is_active)
        flows = [
            *movements_in(months, lives, rows, year),
            *payments_in(months, lives, rows, year, payments, amounts),
        ]
        first_month = _BEFORE - 1 - section + 12 * so_far.step
        totals = _added(so_far.totals, first_month, monthly_totals(flows))
        step = so_far.step if opening else so_far.step + 1
        return _SoFar(step, so_far.lives * span.lasting, totals)

    def add_section(section: Array, totals: MonthlyTotals) -> MonthlyTotals:
        start = _SoFar(jnp.int32(0), rows.count * (passed == section), totals)
        if rows.phase is not None and not on_months:
            start = after_span(start, section, opening=True)
        return jax.lax.while_loop(
            lambda so_far: jnp.any(is_running(so_far)),
            lambda so_far: after_span(so_far, section, opening=False),
            start,
        ).totals

    totals = jnp.zeros((_BEFORE + 12 * YEARS + 1, len(Movements._fields) + len(payments)))
    return jax.lax.fori_loop(passed.min(), passed.max() + 1, add_section, totals)[_BEFORE:-1]


def _added(totals: MonthlyTotals, first_month: Array, more: MonthlyTotals) -> MonthlyTotals:
    known = jax.lax.dynamic_slice_in_dim(totals, first_month, len(more))
    return jax.lax.dynamic_update_slice_in_dim(totals, known + more, first_month, 0)
