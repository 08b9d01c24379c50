"""A rate card: break-even premiums per 1,000 insured, by issue age, class and term."""

import datetime
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import as_basis
from jaxins.book.methods.premiums import price_with_fee
from jaxins.book.options import Options
from jaxins.book.portfolio import Portfolio
from jaxins.engine.direct import Priced
from jaxins.errors import InputError, listing, warn
from jaxins.fields.policy import standard_name
from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Requirement, as_floats, enforce
from jaxins.model.model import Model
from jaxins.portfolio.price import priced_frame
from jaxins.pricing.contract import AMOUNTS, Contract, plain_contract

USUAL_SUM = 100_000.0


def rate_card(
    basis: AbstractBasis | Model,
    ages: Iterable[float],
    *,
    by: Sequence[str] | Mapping[str, Sequence[Any] | None] = (),
    terms: Iterable[int] | None = None,
    contract: Contract | None = None,
    sum_insured: float | None = None,
    policy_fee: float = 0.0,
    valuation_date: datetime.date | str | None = None,
) -> pl.DataFrame:
    """The annual premium per 1,000 insured that pays a contract's costs and earns its margin.

    Args:
        basis: The assumptions. Unless it has reference premiums of its own, its tables are taken
            to hold at the card's rates, as they are for a policy that pays them.
        ages: The issue ages.
        by: Columns that set rates apart, or a dict of them with their values. All the basis' own
            classes are there in any case.
        terms: Years of cover. By default there is just the contract's.
        contract: The expenses, the margin and all other terms.
        sum_insured: The size of policy that bears the expenses which are amounts. By default it is
            the contract's, or 100,000 if that is 1.
        policy_fee: An amount a year that each policy will pay on top of its rate. No schedule
            multiplies it.
        valuation_date: The day of issue, which improvement from a table year needs.

    Returns:
        A frame with the keys and `rate`, which `rates={"premium": card}` takes.

    >>> import jaxins as ji
    >>> basis = ji.anchored_basis(mortality=0.002, lapse=None, interest=0.0)
    >>> contract = ji.Contract(frequency=1, profit_margin=0.2)
    >>> ji.rate_card(basis, [40], terms=[10], contract=contract)["rate"].round(3).to_list()
    [2.5]
    """
    basis, contract = as_basis(basis), plain_contract() if contract is None else contract
    has_amounts = any(np.any(getattr(contract, name)) for name in AMOUNTS)
    if sum_insured is not None and not (has_amounts or policy_fee):
        warn("--sum-insured changes no rate, as no expense or benefit is an amount")
    if sum_insured is None:
        sum_insured = USUAL_SUM if contract.sum_insured == 1 else float(contract.sum_insured)
    enforce(Requirement("sum_insured", as_floats(sum_insured, "sum_insured"), POSITIVE))
    enforce(Requirement("policy_fee", as_floats(policy_fee, "policy_fee"), NON_NEGATIVE))
    options = _issued_on(basis, valuation_date)
    keys = _levels(basis, dict.fromkeys([by]) if isinstance(by, str) else by)
    if terms is not None:
        keys["term"] = list(terms)
    labels = []  # Keys that only repeat what the contract says.
    if "term" not in keys and contract.term is not None and contract.term < np.inf:
        keys["term"], labels = [int(contract.term)], ["term"]
    keys["issue_age"] = list(ages)
    for name in (name for name, values in keys.items() if not values):
        raise InputError(f"a rate card needs at least one {name}")
    cells = itertools.product(*(dict.fromkeys(values) for values in keys.values()))
    card = pl.DataFrame([*cells], [*keys], orient="row", strict=False, infer_schema_length=None)
    policies = card.drop(labels).with_columns(sum_insured=sum_insured)
    priced = _priced(basis, policies, contract, options, policy_fee / sum_insured)
    premiums, problems = priced["break_even_premium"].to_numpy(), priced["problem"]
    problems = problems.scatter(np.flatnonzero(premiums < policy_fee), "the fee alone is too much")
    if failed := problems.is_not_null().arg_true().to_list():
        names = (", ".join(f"{k} {x}" for k, x in card.row(n, named=True).items()) for n in failed)
        lines = [f"{name}: {problems[n]}" for name, n in zip(names, failed, strict=True)]
        raise InputError(listing("these cells have no rate:", lines))
    rates = 1000 * (premiums - policy_fee) / sum_insured
    return card.select("issue_age", pl.exclude("issue_age"), rate=rates)


def _levels(basis: AbstractBasis, by: Any) -> dict[str, list[Any]]:
    given = by if isinstance(by, Mapping) else dict.fromkeys(by)
    wanted = dict.fromkeys(basis.class_columns) | {standard_name(c): x for c, x in given.items()}
    wanted.pop("issue_age", None)
    for column, values in wanted.items():
        if values is None and column not in basis.levels:
            raise InputError(f"the basis has no classes by {column}; list them, as in {column}=A,B")
    return {c: list(basis.levels[c] if values is None else values) for c, values in wanted.items()}


def _issued_on(basis: AbstractBasis, valuation_date: datetime.date | str | None) -> Options:
    options = Options(valuation_date=valuation_date)
    if valuation_date is None or getattr(basis, "table_year", None):
        return options
    warn(
        "the valuation date changes no rate, as the basis has no improvement from a table year; "
        "give --improvement and --table-year, or leave the date out"
    )
    return Options()


def _priced(
    basis: AbstractBasis, cells: pl.DataFrame, contract: Contract, options: Options, fee_rate: float
) -> pl.DataFrame:
    """As from `price_portfolio`, but each premium includes the fee."""
    portfolio, priced = Portfolio.of(basis, cells, contract, options), Priced.blank(cells.height)
    for group in portfolio.groups:
        fee_rates = np.full(len(group.rows.duration), fee_rate)
        priced.fill(group.members, price_with_fee(group.assumptions, group.rows, fee_rates))
    return priced_frame(portfolio, priced)
