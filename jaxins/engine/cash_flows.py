"""Stage 2 without discounting: a block's lives and cash flows, by month from the valuation date.

Each policy year touches thirteen such months. What has happened by each month's end follows in
closed form, so a year's sum over policies is a matrix product, and months are its differences.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.rows import Rows
from jaxins.engine.values import NEGLIGIBLE, Column, payments_in
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.timing import NEARLY_ON, Span
from jaxins.solvers.control import any_in_batch
from jaxins.solvers.finder import read_entries
from jaxins.solvers.life_table import grace_deaths

YEARS = 2 * LONGEST_TERM + 2  # A policy may be issued this far ahead, and then run as long.
_MONTH_ENDS = (np.arange(25)[:, None] - 12) / 12  # From a year before an anniversary of valuation.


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


def monthly_flows(
    forces: Float[Array, "years forces paths"],
    rows: Rows,
    path_of: Int[Array, " policies"],
    on_months: bool,
) -> Float[Array, "years 24 flows"]:
    """For each year from the valuation date, some of its own months and of the twelve before.

    `on_months` says that every due date is a whole month from valuation, and every month has one.
    """
    first_year = jnp.floor(rows.duration).astype(int)
    phase = rows.duration - first_year

    def span_in(year: Array, length: Any) -> Span:
        def entry(side: int, year: Array) -> Column:
            row = forces.shape[1] * jnp.clip(year, 0, len(forces) - 1) + side
            found = read_entries(forces.ravel(), row * forces.shape[2] + path_of)
            return jnp.where(year < rows.terms["term"], found, 0.0)

        renewal = None
        if forces.shape[1] > 2:
            in_grace = grace_deaths(entry(2, year), entry(3, year))
            renewal = entry(2, year + 1), in_grace * (length == 1)
        return Span.of(entry(0, year), entry(1, year), length, rows.timing, renewal)

    opening, rest = span_in(first_year, 1 - phase).split()

    def one_year(lives: Column, number: Array, counts: Array) -> tuple[Column, Array]:
        year = first_year + number
        span = span_in(year, jnp.where(number == 0, rest.length, 1.0))
        times = _MONTH_ENDS + phase - (1 - span.length)
        found = _flows(span, times, lives * counts, rows, year, on_months, whole_periods=True)
        staying = 1.0 if span.renewal is None else jnp.exp(-span.renewal[0])
        return lives * jnp.where(counts, staying * _surviving(span, span.length), 1.0), found

    def step(lives: Column, number: Array) -> tuple[Column, Array]:
        year = first_year + number
        counts = (year >= 0) & (year < rows.terms["term"]) & (year <= LONGEST_TERM + 1)
        counts &= lives > NEGLIGIBLE * rows.count
        nothing = jnp.zeros((24, len(Flows._fields)))
        return jax.lax.cond(
            any_in_batch(counts), one_year, lambda x, *_: (x, nothing), lives, number, counts
        )

    if on_months or rows.phase is None:
        return jax.lax.scan(step, rows.count, jnp.arange(YEARS))[1]
    started = first_year >= 0
    lives = rows.count * jnp.where(started, _surviving(opening, opening.length), 1.0)
    first = _flows(
        opening, _MONTH_ENDS + 0 * phase, rows.count * started, rows, first_year, False, False
    )
    return jax.lax.scan(step, lives, jnp.arange(YEARS))[1].at[0].add(first)


def _surviving(span: Span, time: Any) -> Array:
    return jnp.exp(-(span.mortality + span.lapse) * time)


def _over_months(force: Column, time: Array) -> Array:
    """expm1(force · time) for up to 15 whole months, by doubling, which is far quicker."""
    doubled, months, found = [jnp.expm1(force / 12)], 12 * time + 0.5, jnp.zeros(())
    for _ in range(3):
        doubled.append(doubled[-1] * (2 + doubled[-1]))
    for count, fall in zip((8, 4, 2, 1), reversed(doubled), strict=True):
        taken = jnp.where(months > count, fall, 0.0)
        found = found + taken * (1 + found)
        months = jnp.where(months > count, months - count, months)
    return found


def _flows(
    span: Span,
    times: Float[Any, "25 #policies"],
    lives: Column,
    rows: Rows,
    year: Array,
    on_months: bool,
    whole_periods: bool,
) -> Float[Array, "24 flows"]:
    """`times` are the months' ends, from the span's start. `whole_periods` start on a due date."""
    hazard, period, is_discrete = span.mortality + span.lapse, span.period, span.period > 0
    paid, (dying, lapsing) = payments_in(rows, year), span.exit_rates(span.period)
    amounts, inflation = lives * rows.sum_insured, rows.timing.inflation
    elapsed = jnp.clip(times, 0, span.length)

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
        force = jnp.where(jnp.abs(hazard - growth) > NEGLIGIBLE, hazard - growth, NEGLIGIBLE)
        per_period = jnp.where(
            is_discrete, period / jnp.expm1(-force * jnp.where(is_discrete, period, 1)), -1 / force
        )
        fall = _over_months(-force, time) if on_months else jnp.expm1(-force * time)
        return fall * per_period

    def total(so_far: Array, *weights: Column) -> Array:
        found = jnp.matmul(so_far, jnp.stack(weights, axis=1), precision="highest")
        return jnp.diff(found, axis=0).T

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
    expiring = lives * lasting * (year + 1 == rows.terms["term"])
    expiries, maturities = total(
        1.0 * (times > span.length - NEARLY_ON), expiring, amounts * lasting * paid.maturity_benefit
    )

    def at_issue() -> Array:
        new = total(1.0 * (times > -NEARLY_ON), lives * (year == 0) * (rows.duration < 0))
        costs = total(1.0 * (times > NEARLY_ON), amounts * paid.initial_expense)
        return jnp.concatenate([new, costs]) * whole_periods

    issued, acquisition = jax.lax.cond(
        any_in_batch(year == 0), at_issue, lambda: jnp.zeros((2, 24))
    )
    expenses = commission + costs + claim_costs + acquisition
    flows = Flows(
        issued, deaths, lapses, expiries, premiums, benefits, surrenders, maturities, expenses
    )
    return jnp.stack(flows, axis=1)
