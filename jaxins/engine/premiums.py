"""A group's break-even premiums and values, each by the quickest way that is accurate for it."""

import numpy as np

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.break_even import Solved, solve_in_bulk
from jaxins.engine.chunks import Advance
from jaxins.engine.direct import Priced, by_frequency, price_directly
from jaxins.engine.roots import Finding
from jaxins.engine.rows import Rows, select
from jaxins.engine.series import rounding
from jaxins.engine.step_kernel.premiums import price_on_kernel, suits_kernel
from jaxins.engine.valuation import values_at_own_premium
from jaxins.status import Status


def price_rows(
    assumptions: AbstractAssumptions, rows: Rows, advance: Advance | None = None
) -> tuple[Priced, Solved | None]:
    """Also gives the series' findings, if the assumptions allow series."""
    priced, solved = Priced.blank(len(rows.duration)), None
    if assumptions.response is not None:
        solved = solve_in_bulk(assumptions, rows, advance)
        rates, references, finding = solved.roots
        # A root within its error of the reference premium is that premium, and is on the tables.
        at_reference = np.abs(rates - references) <= max(1e-9, rounding()) * references
        rates = np.where(at_reference & ~(rows.reference_rate > 0), references, rates)
        priced.fill(
            finding, Priced(rates, priced.returns, references, (finding > 0) * Status.NO_BREAK_EVEN)
        )
        left = finding > Finding.NO_ROOT
        if (valued := ~left & ~np.isnan(rows.premium_rate)).any():
            own = select(rows._replace(reference_rate=priced.reference_rates), valued)
            priced.returns[valued] = values_at_own_premium(assumptions, own)
            left |= valued & ~np.isfinite(priced.returns)
        priced.rates[finding > 0], advance = np.nan, None
    else:
        if (suited := suits_kernel(assumptions, rows)).any():
            priced.fill(suited, price_on_kernel(assumptions, select(rows, suited), advance))
        left = priced.status != Status.OK
    for frequency, members in by_frequency(rows, left):
        priced.fill(members, price_directly(assumptions, select(rows, members), frequency, advance))
    return priced, solved


def with_premiums(assumptions: AbstractAssumptions, rows: Rows) -> tuple[Rows, np.ndarray]:
    """A policy with no premium pays its break-even one. Also gives the status of finding those."""
    missing = np.isnan(rows.premium_rate) | ~(rows.reference_rate > 0)
    status = np.zeros(len(missing), np.int8)
    if not missing.any():
        return rows, status
    priced = Priced(rows.premium_rate.copy(), 0.0 * status, rows.reference_rate.copy(), status)
    unpaid = select(rows, missing)._replace(premium_rate=np.broadcast_to(np.nan, missing.sum()))
    priced.fill(missing, price_rows(assumptions, unpaid)[0])
    rows = paying(rows, priced)
    return rows, np.where(np.isnan(rows.relative_price), status, Status.OK)


def paying(rows: Rows, priced: Priced) -> Rows:
    rates = np.where(np.isnan(rows.premium_rate), priced.rates, rows.premium_rate)
    return rows._replace(premium_rate=rates, reference_rate=priced.reference_rates)
