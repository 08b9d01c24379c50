"""Premiums, surrender values and cover from rate tables, and the jump after a level term."""

import numpy as np

from jaxins.book.options import Options
from jaxins.book.products import Products
from jaxins.book.rate_tables import TARGETS, RateTable
from jaxins.book.rows import stacked_tables
from jaxins.book.schedules import stepped, times, with_fee, with_multiples
from jaxins.engine.rows import Pattern, Rows
from jaxins.fields.audit import Mask
from jaxins.fields.policies import Policies
from jaxins.model.checks import NON_NEGATIVE, POSITIVE
from jaxins.pricing.contract import TERM


def with_rates(
    rows: Rows, policies: Policies, products: Products, options: Options, renews: bool
) -> Rows:
    """A rate table serves those of its products' policies that have no entry of their own."""
    for table, users in products.tables(TARGETS):
        served = users & table.serves(policies)
        if table.name == "premium":
            rows = _with_premiums(rows, table, served, policies, renews)
        else:
            rows = _with_amounts(rows, table, served, policies)
    if "premium_jump" in policies.columns and (renews or "level_term" in policies.columns):
        rows = with_multiples(rows, _jumps(policies))
    if "premium" in products.table_names:
        return _with_policy_fee(rows, policies, takes_premium_table(policies, products), options)
    return rows


def takes_premium_table(policies: Policies, products: Products) -> Mask:
    return products.having_table("premium") & ~policies.has("premium")


def _jumps(policies: Policies) -> Pattern:
    jump = policies.numbers("premium_jump", POSITIVE, blank=1.0)
    years = policies.numbers("level_term", TERM, absent=np.inf, blank=np.inf)
    policies.reject(
        policies.sound & np.isinf(years) & (jump != 1), "a premium_jump needs a level_term"
    )
    jumps = policies.sound & np.isfinite(years)
    return stepped(np.where(jumps, years, 0).astype(int), np.where(jumps, jump, 1.0))


def rows_in(table: RateTable, rows: Rows, policies: Policies, years: np.ndarray) -> np.ndarray:
    """Each policy's row of a table, from which it needs so many years.

    A payment may never read its table in the first years. If it does, its amount is no number.
    """
    keys = {"issue_age": rows.lives.age} | {x: rows.terms[x] for x in ("term", "premium_term")}
    return table.rows_for(policies, keys, years, may_start_late=table.name not in TARGETS)


def _with_premiums(
    rows: Rows, table: RateTable, served: Mask, policies: Policies, renews: bool
) -> Rows:
    """The premium is the first year's, unless that is free. Later ones are multiples of it."""
    rates = np.nan_to_num(table.rates)
    years = np.minimum(rows.terms["term"], rows.terms["premium_term"])
    row = rows_in(table, rows, policies, np.where(served, years, 0))
    level = np.where(rates[:, 0] > 0, rates[:, 0], rates.max(axis=1))
    rows = rows._replace(premium_rate=np.where(served, level[row], rows.premium_rate))
    if rates.shape[1] == 1:
        return rows
    multiples = np.divide(rates, level[:, None], out=np.ones_like(rates), where=level[:, None] > 0)
    or_level = np.vstack([multiples, np.ones_like(rates[:1])])
    pattern = Pattern(or_level, np.where(served, row, len(rates)))
    return times(rows, "premium_schedule" if renews else "planned_schedule", pattern)


def _with_policy_fee(rows: Rows, policies: Policies, is_rated: Mask, options: Options) -> Rows:
    """It comes last, so that no schedule multiplies it."""
    fee = policies.numbers("policy_fee", NON_NEGATIVE, options.policy_fee, options.policy_fee)
    is_charged = is_rated & policies.sound & (fee > 0)
    fee_rate = np.divide(fee, rows.sum_insured, out=np.zeros(len(fee)), where=is_charged)
    premium_rate = rows.premium_rate + fee_rate
    share = np.divide(fee_rate, premium_rate, out=np.zeros(len(fee)), where=is_charged)
    return with_fee(rows._replace(premium_rate=premium_rate), share)


def _with_amounts(rows: Rows, table: RateTable, served: Mask, policies: Policies) -> Rows:
    """Surrender values or cover, in place of the contract's."""
    term = {"benefit": "benefit_schedule"}.get(table.name, table.name)
    rates = np.nan_to_num(table.rates)
    row = rows_in(table, rows, policies, np.where(served, rows.terms["term"], 0))
    others = rows.patterns.get(term, Pattern(np.ones((1, 1)), 0 * row))
    row = np.where(served, row, len(rates) + others.row)
    pattern = Pattern(stacked_tables([rates, others.table]), row)
    return rows._replace(
        terms=rows.terms | {term: np.where(served, 1.0, rows.terms[term])},
        patterns=rows.patterns | {term: pattern},
    )
