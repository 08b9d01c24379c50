"""A book in force: each policy's present values, and the book's cash flows."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
import polars as pl

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import as_basis
from jaxins.book.methods.premiums import with_premiums
from jaxins.book.methods.stages import cash_flows_of, values_at_own_premium
from jaxins.book.options import VALUING, BookOptions, Options
from jaxins.book.portfolio import Portfolio
from jaxins.book.rows import select
from jaxins.engine.cash_flows import YEARS, Flows
from jaxins.engine.rows import Rows
from jaxins.errors import InputError
from jaxins.fields.codes import EXITS
from jaxins.model.model import Model
from jaxins.pricing.contract import Contract
from jaxins.pricing.payments import PARTS
from jaxins.runtime.chunks import Advance, at_once
from jaxins.runtime.devices import on_platform
from jaxins.status import Status

STEPS = {"month": 1, "year": 12}


def value_portfolio(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    contract: Contract | None = None,
    device: str | None = None,
    progress: Advance | None = None,
    **options: Unpack[BookOptions],
) -> Any:
    """Each policy's value on the valuation date: its future income less its future outgo.

    A policy with no premium pays the one that broke even at issue.

    Args:
        basis, policies, contract, device, progress: As for `price_portfolio`.
        options: The keywords below, which every job on a book takes.
        valuation_date: With a column `issue_date`, it gives the durations.
        age_basis: "nearest", "last" or "next" birthday, for issue ages from a column `birth_date`.
            The default is that of the mortality tables, or else "nearest".
        curve_from: Where a yield curve starts: "valuation", the default here, or "issue".
        rates: Frames from `read_rates`, under "premium", "surrender_values" or "benefit".
        policy_fee: An amount a year, added to the premiums from such a table.
        scale: Multiples of the premium, from `optimise_prices`.
        ignore: Columns not to use, or warn of.
        strict: Whether a warning about the book is an error.

    Returns:
        The policies with `value`, `pv_premiums`, `pv_claims`, `pv_surrenders`, `pv_maturities` and
        `pv_expenses`, all for one policy in force, and with `status` and `problem`.

    >>> import jaxins as ji
    >>> basis = ji.anchored_basis(mortality=0.01, lapse=None, interest=0.0)
    >>> policy = {"issue_age": [40], "sum_insured": [1000], "premium": [12], "duration": [9]}
    >>> found = ji.value_portfolio(basis, policy, contract=ji.Contract(frequency=1, term=10))
    >>> found["value"].round(6).to_list()
    [2.0]
    """
    with on_platform(device):
        return Valuation.of(basis, policies, contract, options, progress).policies


def portfolio_cash_flows(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    step: str = "year",
    contract: Contract | None = None,
    device: str | None = None,
    **options: Unpack[BookOptions],
) -> pl.DataFrame:
    """The book's lives and undiscounted cash flows, times `policy_count`, from the valuation date.

    Args:
        basis, policies, contract, device, options: As for `value_portfolio`. A bad row raises
            `InputError`, as totals would hide it.
        step: "month" or "year".

    Returns:
        A polars frame with a row for each `period` from 0. `in_force` is at its start, and a
        payment at its end belongs to it.

    >>> import jaxins as ji
    >>> basis, annual = ji.anchored_basis(0.01, None, 0.0), ji.Contract(frequency=1)
    >>> book = {"issue_age": [40], "sum_insured": [1000], "term": [1], "premium": [12]}
    >>> flows = ji.portfolio_cash_flows(basis, book, contract=annual)
    >>> flows["premiums"].round(6).to_list(), flows["claims"].round(6).to_list()
    ([12.0], [10.0])
    """
    with on_platform(device):
        found = Valuation.of(basis, policies, contract, options, with_flows=True)
        for row in np.flatnonzero(~np.isin(found.policies["status"], ("ok", *EXITS)))[:1]:
            raise InputError(f"row {row} cannot be valued: {list(found.policies['problem'])[row]}")
        return cash_flow_table([found.monthly_flows], step)


@dataclasses.dataclass(frozen=True)
class Valuation:
    """`monthly_flows` has a column for each of `Flows`. Its first row issues those now in force."""

    policies: Any
    monthly_flows: np.ndarray

    @classmethod
    def of(
        cls,
        basis: AbstractBasis | Model,
        policies: Any,
        contract: Contract | None,
        options: BookOptions,
        advance: Advance | None = None,
        with_flows: bool = False,
    ) -> "Valuation":
        portfolio = Portfolio.of(as_basis(basis), policies, contract, Options(**options), VALUING)
        status = np.full(len(portfolio.policies), Status.INVALID_INPUT, np.int8)
        parts = np.full((len(PARTS), len(status)), np.nan)
        flows = np.zeros((1 + 12 * YEARS, len(Flows._fields)))
        for members, _, assumptions, rows in portfolio.groups:
            rows, status[members] = with_premiums(assumptions, rows)
            if not (paying := status[members] == Status.OK).any():
                continue
            rows, own = select(rows, paying), np.flatnonzero(members)[paying]
            values, *found = at_once(
                functools.partial(values_at_own_premium, assumptions, rows, True, advance),
                *[functools.partial(_monthly_flows, assumptions, rows)] * with_flows,
            )
            parts[:, own], total = values.T, values @ np.ones(len(PARTS))
            finite = np.isfinite(total)
            status[own] = np.select(
                [finite, np.isnan(total)], [Status.OK, Status.NOT_ANCHORED], Status.INFINITE_VALUE
            )
            if with_flows and finite.any():  # A policy with no value must not be in the totals.
                flows += (
                    found[0] if finite.all() else _monthly_flows(assumptions, select(rows, finite))
                )
        parts *= np.where(status == Status.OK, portfolio.rows.sum_insured, np.nan)
        results = {"value": parts[0] - parts[1:].sum(axis=0)}
        results |= {f"pv_{name}": x for name, x in zip(PARTS, parts, strict=True)}
        return cls(portfolio.with_results(results, status), flows)


def _monthly_flows(assumptions: AbstractAssumptions, rows: Rows) -> np.ndarray:
    found = np.pad(cash_flows_of(assumptions, rows), ((1, 0), (0, 0)))
    found[0, 0] = rows.count[rows.duration >= 0].sum()
    return found


def cash_flow_table(batches: Iterable[np.ndarray], step: str) -> pl.DataFrame:
    """Add valuations' `monthly_flows`. The table ends when next to nobody is left."""
    if step not in STEPS:
        raise InputError(f"step must be 'month' or 'year', not {step!r}")
    months = np.sum([*batches], axis=0)
    flows = Flows(*months[1:].reshape(-1, STEPS[step], months.shape[1]).sum(axis=1).T)
    # Counted back from the end, the few who are left late keep their digits.
    leaving = flows.deaths + flows.lapses + flows.expiries - flows.issued
    survivors = months[0, 0] - leaving.sum()
    survivors *= survivors > 1e-9 * (months[0, 0] + flows.issued.sum())
    in_force = np.maximum(np.cumsum(leaving[::-1])[::-1] + survivors, 0)
    outgo = flows.claims + flows.surrenders + flows.maturities + flows.expenses
    active = flows.issued + flows.deaths + flows.lapses + flows.expiries + flows.premiums + outgo
    periods = np.flatnonzero(active > 1e-13 * active.max()).max(initial=0) + 1
    columns = {"period": np.arange(len(in_force)), "in_force": in_force} | flows._asdict()
    return pl.DataFrame(columns | {"net_cash_flow": flows.premiums - outgo}).head(int(periods))
