"""Stage 2 without discounting: a block's lives and cash flows, by month from the valuation date.

A cash flow is the lives in force, times the amount of the payment, times the chance that its event
is paid in the month. The amounts and the chances are those that present values use.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.decrements import NEGLIGIBLE, Decrements
from jaxins.engine.months import ByMonth, Months, monthly_totals
from jaxins.engine.rows import Column, Index, Rows
from jaxins.engine.values import amounts_due
from jaxins.model.checks import arrays_of
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.pricing.timing import NEARLY_ON, Flags, Once
from jaxins.pricing.values import ByPayment

YEARS = 2 * LONGEST_TERM + 2  # A policy may be issued this far ahead, and then run as long.
_BEFORE = 13  # Months before the valuation date in which a policy year may have started.


class Movements(NamedTuple):
    """Numbers of policies. `expiries` are those that reach their term."""

    issued: ByMonth
    deaths: ByMonth
    lapses: ByMonth
    expiries: ByMonth


MonthlyTotals = Float[Array, "months columns"]
"""Times `policy_count`. The columns are the `Movements`, and then the payments."""


def movements_in(months: Months, lives: Column, rows: Rows, year: Index) -> Movements:
    span, exits = months.span, months.exits()
    is_new = (year == 0) & (rows.duration < 0) & ~jnp.asarray(span.is_opening)
    (reaching_end,) = span.events()["expiry"]

    def total(so_far: Array, among: Flags | bool = True) -> ByMonth:
        return monthly_totals(so_far, [lives * among])[0]

    return Movements(
        issued=total(months.paid(Once(1.0, 0.0, closes=True)), is_new),
        deaths=total(exits.deaths),
        lapses=total(exits.lapses),
        expiries=total(months.paid(reaching_end), year + 1 == rows.terms["term"]),
    )


def payments_in(
    months: Months, lives: Column, rows: Rows, year: Index, payments: Payments, amounts: ByPayment
) -> list[ByMonth]:
    """Payments on one event share its chances, unless inflation reaches only some of them."""
    inflation, alike = rows.timing.inflation, dict[tuple[str, bool], list[str]]()
    for name, payment in payments.items():
        alike.setdefault((payment.on, payment.inflates and inflation is not None), []).append(name)

    events, totals = months.span.events(), dict[str, ByMonth]()
    for (event, inflates), names in alike.items():
        growth, weight = jnp.zeros(()), lives
        if inflates and inflation is not None:
            growth = jnp.log1p(inflation)
            weight *= jnp.exp(growth * jnp.maximum(year + months.span.start - rows.duration, 0))
        so_far = functools.reduce(jnp.add, (months.paid(way, growth) for way in events[event]))
        by_month = monthly_totals(so_far, [weight * amounts[name] for name in names])
        totals |= zip(names, by_month, strict=True)
    return [totals[name] for name in payments]


def months_passed(duration: Column) -> Index:
    """The whole months since the last anniversary."""
    return (12 * (duration - arrays_of(duration).floor(duration) + NEARLY_ON)).astype(np.int32)


class _SoFar(NamedTuple):
    step: Int[Array, ""]  # The policy years since that of the valuation date.
    lives: Column
    totals: MonthlyTotals


def monthly_flows(
    decrements: Decrements, payments: Payments, rows: Rows, path_of: Index, on_months: bool
) -> MonthlyTotals:
    """`on_months` says that the due dates are the months' starts, for every policy.

    Policies with the same `months_passed` meet the same months in each year, and go together.
    """
    policy, passed = rows.policy(), months_passed(rows.duration)
    first_year = jnp.floor(rows.duration).astype(int)
    end = jnp.minimum(rows.terms["term"], LONGEST_TERM + 2)

    def is_running(so_far: _SoFar) -> Flags:
        return (first_year + so_far.step < end) & (so_far.lives > NEGLIGIBLE * rows.count)

    def after_span(so_far: _SoFar, section: Array, opening: bool) -> _SoFar:
        year = first_year + so_far.step
        is_active = is_running(so_far) & (year >= 0)
        span = decrements.span_in(rows, path_of, year, opening).only_for(is_active)
        ends = _month_ends(rows, section, so_far.step, span.start, on_months)
        months, lives = Months(span, ends, on_months), so_far.lives * is_active
        amounts = amounts_due(payments, policy, rows, year, is_active)
        columns = [
            *movements_in(months, lives, rows, year),
            *payments_in(months, lives, rows, year, payments, amounts),
        ]
        first_month = _BEFORE - 1 - section + 12 * so_far.step
        totals = _added(so_far.totals, first_month, jnp.stack(columns, axis=1))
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


def _month_ends(
    rows: Rows, passed: Array, step: Array, start: Column, on_months: bool
) -> Float[Array, "months #policies"]:
    """As times from a span's start. The first is no later than the start of its policy year."""
    if on_months:  # They are then the same for all policies.
        return (jnp.arange(13.0)[:, None] - jnp.where(step == 0, passed, 0)) / 12
    since_anniversary = rows.duration - jnp.floor(rows.duration)
    return (jnp.arange(14.0)[:, None] - passed) / 12 + since_anniversary - start


def _added(totals: MonthlyTotals, first_month: Array, more: MonthlyTotals) -> MonthlyTotals:
    known = jax.lax.dynamic_slice_in_dim(totals, first_month, len(more))
    return jax.lax.dynamic_update_slice_in_dim(totals, known + more, first_month, 0)
