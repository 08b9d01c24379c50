"""Break-even premiums for a frame of policies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxins.errors import InputError
from jaxins.model.checks import checked_copy
from jaxins.model.model import Model
from jaxins.portfolio.basis import AbstractBasis, Group
from jaxins.portfolio.book import Book
from jaxins.portfolio.careful import Priced, price_carefully, select
from jaxins.portfolio.chunks import Run
from jaxins.portfolio.devices import on_platform
from jaxins.portfolio.model_basis import ModelBasis
from jaxins.portfolio.policies import Policies, as_frame, is_pandas, policies_of
from jaxins.pricing.contract import Contract, plain_contract
from jaxins.status import Status

_STATUS_NAMES = pl.Series([status.name.lower() for status in Status])
_STATUS_MESSAGES = pl.Series([None if status == Status.OK else status.message for status in Status])


def price_portfolio(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    contract: Contract | None = None,
    device: str | None = None,
    progress: Callable[[int], None] | None = None,
) -> Any:
    """Each policy's break-even premium per year at issue, in input order.

    `policies` is a polars or pandas frame or a dict of columns, with `issue_age`, `sum_insured`,
    the basis' classes and, optionally, `mortality_multiplier`, `premium`, `reference_premium`,
    `duration`, `product` and any argument of `Contract`. Where a row gives no such term,
    `contract` does. A pandas frame gives a pandas frame, and the others a polars frame. It has all
    the input's columns, and:

    - `break_even_premium`, which is NaN unless `status` is "ok";
    - `expected_return`, if there is a `premium`: the value at that premium, after `duration` years;
    - `status`, a `Status` name in lower case, and `problem`, the same in words.

    An input column with one of those names is kept as `input_<name>`. A bad policy fails alone.
    `device` is "cpu", "gpu" or "tpu", and all local devices of that kind share the work.
    `progress` is called, from worker threads, with each further number of policies done.

    >>> import jaxins as ji
    >>> policies = {"issue_age": [40.0, -1.0], "sum_insured": [1e5, 1e5]}
    >>> ji.price_portfolio(ji.load_basis("standard"), policies)["status"].to_list()
    ['ok', 'invalid_input']
    """
    with on_platform(device):
        return price_batch(as_basis(basis), policies, contract, Run(progress))


def price_batch(basis: AbstractBasis, policies: Any, contract: Contract | None, run: Run) -> Any:
    portfolio = Portfolio.of(basis, policies, contract)
    priced = Priced.blank(len(portfolio.policies))
    for group in portfolio.groups:
        priced.fill(group.members, price_group(group, run))
    return portfolio.priced_frame(priced)


class Portfolio(NamedTuple):
    """A user's frame, checked and grouped for a basis."""

    frame: Any
    policies: Policies
    book: Book
    groups: list[Group]

    @classmethod
    def of(cls, basis: AbstractBasis, policies: Any, contract: Contract | None) -> "Portfolio":
        if not isinstance(contract, Contract | None):
            raise InputError(f"contract must be a Contract, but is {contract!r}")
        frame = as_frame(policies)
        checked = policies_of(frame, basis.class_columns)
        book = Book.of(
            checked, plain_contract() if contract is None else checked_copy(contract, "contract")
        )
        return cls(frame, checked, book, list(basis._groups(checked, book)))

    @property
    def counts(self) -> np.ndarray:
        return Policies(self.policies.columns).numbers("policy_count", absent=1.0)

    def priced_frame(self, priced: Priced) -> Any:
        sums = self.book.sums_insured
        results = {"break_even_premium": pl.Series(priced.rates * sums)}
        if "premium" in self.policies.columns:
            results["expected_return"] = pl.Series(priced.returns * sums)
        return self.with_results(results, priced.status)

    def with_results(self, results: dict[str, pl.Series], status: np.ndarray) -> Any:
        """The user's frame with these columns, and then `status` and `problem`."""
        codes = status.astype(np.uint32)
        if codes.any():
            names, problems = _STATUS_NAMES.gather(codes), _STATUS_MESSAGES.gather(codes)
        else:
            names, problems = (
                x.new_from_index(0, len(codes)) for x in (_STATUS_NAMES, _STATUS_MESSAGES)
            )
        if self.policies.problems:
            problems.scatter(*map(list, zip(*sorted(self.policies.problems.items()), strict=True)))
        results = results | {"status": names, "problem": problems}
        return _with_results(self.frame, results)


def price_group(group: Group, run: Run) -> Priced:
    _, cases, rows, extra, frequency = group
    priced = cases.price_quickly(rows, extra, frequency, run)
    if (rest := priced.status != Status.OK).any():
        rows, extra = select((rows, extra), rest)
        priced.fill(rest, price_carefully(cases, rows, extra, frequency, run.advance))
    return priced


def at_own_premium(group: Group, run: Run) -> tuple[Group, Priced]:
    """The group with the break-even premium for those who have none, and its prices and values."""
    priced, missing = price_group(group, run), np.isnan(group.rows.premium_rate)
    rates = np.where(missing, priced.rates, group.rows.premium_rate)
    group = group._replace(rows=group.rows._replace(premium_rate=rates))
    if (missing & (group.rows.terms["profit_margin"] != 0)).any():
        return group, price_group(group, run)
    return group, priced._replace(returns=np.where(missing, 0 * rates, priced.returns))


def as_basis(basis: AbstractBasis | Model) -> AbstractBasis:
    if isinstance(basis, Model):
        return ModelBasis(basis)
    if not isinstance(basis, AbstractBasis):
        raise InputError(f"basis must be a Model or a basis, as from load_basis, but is {basis!r}")
    return basis


def _with_results(frame: Any, results: dict[str, pl.Series]) -> Any:
    renamed = {}
    for name in results.keys() & set(frame.columns):
        renamed[name] = name
        while renamed[name] in frame.columns:
            renamed[name] = f"input_{renamed[name]}"
    if is_pandas(frame):
        columns = {name: column.to_numpy() for name, column in results.items()}
        return frame.rename(columns=renamed).assign(**columns)
    return frame.rename(renamed).with_columns(**results)
