"""Break-even premiums for a frame of policies."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from jaxins.errors import InputError
from jaxins.model.checks import checked_copy
from jaxins.model.model import Model
from jaxins.portfolio.basis import AbstractBasis, Group
from jaxins.portfolio.book import Book
from jaxins.portfolio.careful import Priced, price_carefully, select
from jaxins.portfolio.chunks import Advance
from jaxins.portfolio.model_basis import ModelBasis
from jaxins.portfolio.policies import as_frame, is_pandas, policies_of
from jaxins.pricing.contract import Contract
from jaxins.status import Status

_STATUS_NAMES = pl.Series([status.name.lower() for status in Status])
_STATUS_MESSAGES = pl.Series([None if status == Status.OK else status.message for status in Status])


def price_portfolio(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    contract: Contract | None = None,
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
    `progress` is called, from worker threads, with each further number of policies done.

    >>> import jaxins as ji
    >>> policies = {"issue_age": [40.0, -1.0], "sum_insured": [1e5, 1e5]}
    >>> ji.price_portfolio(ji.load_basis("standard"), policies)["status"].to_list()
    ['ok', 'invalid_input']
    """
    if not isinstance(contract, Contract | None):
        raise InputError(f"contract must be a Contract, but is {contract!r}")
    basis, frame = as_basis(basis), as_frame(policies)
    checked = policies_of(frame, basis.class_columns)
    book = Book.of(checked, Contract() if contract is None else checked_copy(contract, "contract"))
    priced = Priced.blank(len(checked))
    for group in basis._groups(checked, book):
        priced.fill(group.members, price_group(group, progress))

    codes = priced.status.astype(np.uint32)
    problems = _STATUS_MESSAGES.gather(codes)
    if checked.problems:
        problems.scatter(*map(list, zip(*sorted(checked.problems.items()), strict=True)))
    results = {"break_even_premium": pl.Series(priced.rates * book.sums_insured)}
    if "premium" in checked.columns:
        results["expected_return"] = pl.Series(priced.returns * book.sums_insured)
    return _with_results(
        frame, results | {"status": _STATUS_NAMES.gather(codes), "problem": problems}
    )


def price_group(group: Group, advance: Advance | None) -> Priced:
    _, cases, rows, extra, frequency = group
    priced = cases.price_quickly(rows, extra, frequency, advance)
    if (rest := priced.status != Status.OK).any():
        priced.fill(rest, price_carefully(cases, *select((rows, extra), rest), frequency, advance))
    return priced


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
