"""Stage 2 without discounting: a block's lives and cash flows, by month from the valuation date.

Each policy year touches thirteen such months. What has happened by each month's end follows in
closed form, so a year's sum over policies is a matrix product, and months are its differences.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.engine.decrements import NEGLIGIBLE, Column, Decrements, Index, YearForces
from jaxins.engine.rows import Rows
from jaxins.engine.values import payments_in
from jaxins.model.checks import arrays_of
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.timing import NEARLY_ON, Span
from jaxins.solvers.special import computed_once, exprel, stacked

YEARS = 2 * LONGEST_TERM + 2  # A policy may be issued this far ahead, and then run as long.
_BEFORE = 13  # Months before the valuation date in which a policy year may have started.


class Flows(NamedTuple):
    """Totals, times `policy_count`. `expiries` are the policies that reach their term."""

    issued: Any
    deaths: Any
    lapses: Any
    expiries: Any
    premiums: Any
    claims: Any
    surrenders: Any
    maturities: Any
    expenses: Any


def months_passed(duration: Any) -> Any:
    """The whole months since the last anniversary. Policies that agree in it are summed at once."""
    return (12 * (duration - arrays_of(duration).floor(duration) + NEARLY_ON)).astype(np.int32)


def monthly_flows(
    decrements: Decrements, rows: Rows, path_of: Index, on_months: bool
) -> Float[Array, "months flows"]:
    """`on_months` says that the due dates are the months' starts, for every policy."""
    first_year = jnp.floor(rows.duration).astype(int)
    phase, passed = rows.duration - first_year, months_passed(rows.duration)

    def covered(forces: YearForces, _: Rows, year: Index) -> YearForces:
        return jax.tree.map(lambda x: jnp.where(year < rows.terms["term"], x, 0.0), forces)

    span_in = functools.partial(decrements._replace(shock=covered).span_in, rows, path_of)
    opening, rest = span_in(first_year, 1 - phase).split()

    def counts(number: Array, lives: Column) -> Array:
        end = jnp.minimum(rows.terms["term"], LONGEST_TERM + 2)
        return (first_year + number < end) & (lives > NEGLIGIBLE * rows.count)

    def add_policies(months: Array, totals: Array) -> Array:
        """Those for whom so many months have passed."""
        ends = (np.arange(13 if on_months else 14)[:, None] - months) / 12  # From valuation.

        def added(totals: Array, number: Any, flows: Array) -> Array:
            first = _BEFORE - 1 - months + 12 * number
            known = jax.lax.dynamic_slice_in_dim(totals, first, len(flows))
            return jax.lax.dynamic_update_slice_in_dim(totals, known + flows, first, 0)

        def one_year(state: tuple[Array, Column, Array]) -> tuple[Array, Column, Array]:
            number, lives, totals = state
            year, length = first_year + number, jnp.where(number == 0, rest.length, 1.0)
            span, active = span_in(year, length), counts(number, lives) & (year >= 0)
            lead = (number > 0) * months / 12 if on_months else phase - (1 - length)
            found = _flows(span, ends + lead, lives * active, rows, year, on_months, True)
            staying = 1.0 if span.renewal is None else jnp.exp(-span.renewal[0])
            lives *= jnp.where(active, staying * _surviving(span, length), 1.0)
            return number + 1, lives, added(totals, number, found)

        lives = rows.count * (passed == months)
        if not (on_months or rows.phase is None):
            started = first_year >= 0
            found = _flows(opening, ends, lives * started, rows, first_year, False, False)
            lives *= jnp.where(started, _surviving(opening, opening.length), 1.0)
            totals = added(totals, 0, found)
        return jax.lax.while_loop(
            lambda state: jnp.any(counts(*state[:2])), one_year, (jnp.int32(0), lives, totals)
        )[2]

    totals = jnp.zeros((_BEFORE + 12 * YEARS + 1, len(Flows._fields)))
    return jax.lax.fori_loop(passed.min(), passed.max() + 1, add_policies, totals)[_BEFORE:-1]


def _surviving(span: Span, time: Any) -> Array:
    return jnp.exp(-(span.mortality + span.lapse) * time)


def _over_months(ratio: Column, time: Array) -> Array:
    """1 + ratio + ratio² + ..., with a term for each month of the time, by doubling."""
    months, found, run = (12 * time + 0.5).astype(jnp.int32), jnp.zeros(()), jnp.ones(())
    for count in (1, 2, 4, 8):
        found = jnp.where(months & count, run + ratio * found, found)
        run, ratio = run * (1 + ratio), ratio * ratio
    return found


def _flows(
    span: Span,
    times: Float[Any, "months #policies"],
    lives: Column,
    rows: Rows,
    year: Array,
    on_months: bool,
    whole_periods: bool,
) -> Float[Array, "months flows"]:
    """`times` are the months' ends, from the span's start. `whole_periods` start on a due date."""
    hazard, period, is_discrete = span.mortality + span.lapse, span.period, span.period > 0
    paid, (dying, lapsing) = payments_in(rows, year), span.exit_rates(span.period)
    amounts, inflation = lives * rows.sum_insured, rows.timing.inflation
    elapsed = jnp.clip(times, 0, None if on_months else span.length)

    def covered(point: Any) -> Array:
        """The time covered by the periods whose payment, at this point, is made by each end.

        A payment on a month's end is that month's if it closes a period, and else the next one's.
        """
        if on_months:
            return elapsed
        length = jnp.where(is_discrete, period, 1.0)
        periods = jnp.ceil((times + jnp.where(point > 0, NEARLY_ON, -NEARLY_ON)) / length - point)
        return jnp.where(is_discrete, jnp.clip(periods * period, 0, span.length), elapsed)

    def annuity(time: Array, growth: Any = 0.0) -> Array:
        """The sum, over the due dates before each time, of the period times those then in force."""
        force = growth - hazard
        if on_months:
            return _over_months(computed_once(jnp.exp(force / 12), force), time) / 12
        return time * exprel(force * time) / exprel(force * period)

    def total(so_far: Array, *weights: Column) -> Array:
        so_far = jnp.broadcast_to(so_far, (len(times), len(lives)))
        return jnp.diff(
            jnp.matmul(so_far, stacked(weights).T, precision="highest"), axis=0, prepend=0.0
        ).T

    starts, ends, claims = (covered(point) for point in (0.0, 1.0, span.claim_point))
    premium = amounts * rows.premium_rate * whole_periods
    yearly = amounts * paid.policy_expense * whole_periods
    on_death = amounts * paid.claim_expense * dying
    by_point = (
        (starts, (premium * paid.premium, premium * paid.premium_expense, yearly)),
        (claims, (amounts * paid.death_benefit * dying, on_death)),
        (ends, (lives * dying, lives * lapsing, amounts * paid.surrender_value * lapsing)),
    )
    if on_months:  # The three points then fall in the same month, so one product serves.
        totals = [total(annuity(elapsed), *(x for _, weights in by_point for x in weights))]
    else:
        totals = [total(annuity(time), *weights) for time, weights in by_point]
    premiums, commission, costs, benefits, claim_costs, *exits = jnp.concatenate(totals)
    deaths, lapses, surrenders = exits
    if inflation is not None:
        growth = jnp.log1p(inflation)
        grown = jnp.exp(
            growth * jnp.maximum(year + 1 - span.length - rows.duration, 0) * whole_periods
        )
        (costs,) = total(annuity(starts, growth), grown * yearly)
        (claim_costs,) = total(
            annuity(claims, growth), grown * on_death * jnp.exp(growth * span.claim_point * period)
        )
    if not on_months:  # Lives leave during a period, though they are paid at a point of it.
        begun = jnp.where(elapsed - ends > NEARLY_ON, elapsed - ends, 0.0)
        exposed, (dying, lapsing) = begun * _surviving(span, ends), span.exit_rates(begun)
        deaths += total(exposed * dying, lives)[0]
        lapses += total(exposed * lapsing, lives * (1 - span.lapse_at_end))[0]

    lasting = _surviving(span, span.length) * whole_periods
    if span.renewal is not None and whole_periods:
        leaving, in_grace = lasting * -jnp.expm1(-span.renewal[0]), span.renewal[1]
        cash, when = amounts * paid.surrender_value, span.claim_point * period
        settling = amounts * paid.claim_expense
        settling *= 1.0 if inflation is None else grown * jnp.exp(growth * when)

        def on(time: Any, closes: Any, *weights: Column) -> Array:
            return total(1.0 * (times > time + jnp.where(closes, -1, 1) * NEARLY_ON), *weights)

        left, cashed = on(span.length, True, lives * leaving, cash * leaving)
        # Those who die in grace do so at once, and are then no longer lapses.
        (died,) = on(0.0, False, lives * in_grace)
        (returned,) = on(period, is_discrete, cash * in_grace)
        claimed, settled = on(
            when, when > 0, amounts * paid.death_benefit * in_grace, settling * in_grace
        )
        deaths = deaths + died
        lapses = lapses + left - died
        surrenders = surrenders + cashed - returned
        benefits, claim_costs = benefits + claimed, claim_costs + settled

    def at_expiry() -> Array:
        expiring = lives * lasting * (year + 1 == rows.terms["term"])
        maturing = amounts * lasting * paid.maturity_benefit
        return total(1.0 * (times > span.length - NEARLY_ON), expiring, maturing)

    def at_issue() -> Array:
        new = total(1.0 * (times > -NEARLY_ON), lives * (year == 0) * (rows.duration < 0))
        costs = total(1.0 * (times > NEARLY_ON), amounts * paid.initial_expense)
        return jnp.concatenate([new, costs]) * whole_periods

    def if_any(policies: Array, flows: Callable[[], Array]) -> Array:
        return jax.lax.cond(jnp.any(policies), flows, lambda: jnp.zeros((2, len(times))))

    expiries, maturities = if_any(year + 1 == rows.terms["term"], at_expiry)
    issued, acquisition = if_any(year == 0, at_issue)
    expenses = commission + costs + claim_costs + acquisition
    flows = Flows(
        issued, deaths, lapses, expiries, premiums, benefits, surrenders, maturities, expenses
    )
    return jnp.stack(flows, axis=1)
