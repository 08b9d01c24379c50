"""Break-even premiums for a frame of policies."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import as_basis
from jaxins.book.methods.premiums import price_rows
from jaxins.book.methods.priced import Priced
from jaxins.book.options import BookOptions, Options
from jaxins.book.portfolio import Portfolio
from jaxins.book.products import Contracts
from jaxins.model.model import Model
from jaxins.runtime.devices import on_platform


def price_portfolio(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    contract: Contracts = None,
    device: str | None = None,
    progress: Callable[[int], None] | None = None,
    **options: Unpack[BookOptions],
) -> Any:
    """Each policy's break-even premium a year at issue. A bad policy fails alone.

    Args:
        basis: The assumptions, as from `anchored_basis` or `load_basis`.
        policies: A polars or pandas frame, or a dict of columns. It needs `issue_age`,
            `sum_insured` and the basis' classes. It may have `mortality_multiplier`, `premium`,
            `reference_premium`, `duration`, `product` and any argument of `Contract`.
        contract: The terms for which a row has no entry. It may be a dict of contracts by the
            policies' `product`, as from `read_products`.
        device: "cpu", "gpu" or "tpu". All local devices of that kind share the work.
        progress: It is called, from worker threads, with each further number of policies done.
        options: Those of `value_portfolio`, but with no `valuation_date` a yield curve runs from
            issue by default.

    Returns:
        The policies in their order, as pandas if they came so and else as polars. They gain
        `break_even_premium`, `status`, `problem` and, if there is a `premium`, `expected_return`
        after `duration` years. An input column with such a name is kept as `input_<name>`.

    >>> import jaxins as ji
    >>> policies = {"issue_age": [40.0, -1.0], "sum_insured": [1e5, 1e5]}
    >>> ji.price_portfolio(ji.load_basis("standard"), policies)["status"].to_list()
    ['ok', 'invalid_input']
    """
    with on_platform(device):
        portfolio = Portfolio.of(as_basis(basis), policies, contract, Options(**options))
        priced = Priced.blank(len(portfolio.policies))
        for group in portfolio.groups:
            priced.fill(group.members, price_rows(group.assumptions, group.rows, progress)[0])
    return priced_frame(portfolio, priced)


def priced_frame(portfolio: Portfolio, priced: Priced) -> Any:
    results = {"break_even_premium": priced.rates * portfolio.rows.sum_insured}
    if "premium" in portfolio.policies.columns or not np.isnan(portfolio.rows.premium_rate).all():
        results["expected_return"] = priced.returns * portfolio.rows.sum_insured
    return portfolio.with_results(results, priced.status)
