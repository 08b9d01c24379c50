"""The path for any model and contract: `break_even` itself, vectorised over distinct policies."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxins.portfolio.book import Rows, is_constant
from jaxins.portfolio.chunks import Advance, Run, map_chunks
from jaxins.pricing.break_even import smallest_zero
from jaxins.pricing.case import Case, Past
from jaxins.pricing.contract import Contract
from jaxins.pricing.value import return_at
from jaxins.status import Status, StatusCode, first_failure, nan_on_failure


class Priced(NamedTuple):
    """Per policy and unit of sum insured: the break-even premium, and VAR at its own premium."""

    rates: Any
    returns: Any
    status: Any

    @classmethod
    def blank(cls, count: int) -> "Priced":
        """Results for policies that are invalid until priced."""
        status = np.full(count, Status.INVALID_INPUT, np.int8)
        return cls(np.full(count, np.nan), np.full(count, np.nan), status)

    def fill(self, rows: np.ndarray, results: "Priced") -> None:
        for whole, part in zip(self, results, strict=True):
            whole[slice(None) if len(part) == len(whole) else rows] = part


class AbstractCases(eqx.Module):
    """Builds each policy's case, inside compiled code."""

    @property
    @abc.abstractmethod
    def chunk(self) -> int:
        """How many policies to solve at a time."""

    @abc.abstractmethod
    def case_for(self, row: Rows, extra: Any, contract: Contract) -> tuple[Case, StatusCode]: ...

    def local(self, row: Rows, extra: Any) -> tuple[Self, Rows, Any]:
        """The same case from only the numbers that it uses, so that its gradient is small."""
        return self, row, extra

    @abc.abstractmethod
    def price_quickly(self, rows: Rows, extra: Any, frequency: int | None, run: Run) -> Priced:
        """Price what a fast path can vouch for. Any status but `OK` asks for the careful search."""


def select(columns: Any, rows: np.ndarray) -> Any:
    """Some rows of a tree of columns, leaving the constant ones broadcast."""
    count = int(rows.sum()) if rows.dtype == bool else len(rows)

    def cut(column: np.ndarray) -> np.ndarray:
        return (
            np.broadcast_to(column[0], (count, *column.shape[1:]))
            if is_constant(column)
            else column[rows]
        )

    return columns if rows.dtype == bool and count == len(rows) else jax.tree.map(cut, columns)


def distinct_rows(columns: Any, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and each row's kind.

    Kinds are in order of `terms`, because a chunk runs until its longest policy ends.
    """
    varying = (column for column in jax.tree.leaves(columns) if not is_constant(column))
    table = pl.from_numpy(np.nan_to_num(np.column_stack([terms, *varying]), nan=-1.0), orient="row")
    keys, numbered = table.columns, table.with_row_index("row")
    kinds = numbered.group_by(keys).agg(pl.col("row")).sort(keys)["row"]
    kind = np.empty(table.height, int)
    kind[kinds.explode().to_numpy()] = np.repeat(np.arange(len(kinds)), kinds.list.len())
    return kinds.list.first().to_numpy().astype(int), kind


def map_distinct(
    function: Callable[[Rows, Any], Any], rows: Rows, extra: Any, size: int, advance: Advance | None
) -> tuple[Any, np.ndarray]:
    """The results for one policy of each kind per unit of sum insured, and each policy's kind."""
    distinct, kind = distinct_rows((rows, extra), rows.terms.get("term", rows.age))
    share = advance and (lambda done: advance(done * len(kind) // len(distinct)))
    return map_chunks(function, select((rows, extra), distinct), size, share), kind


def price_carefully(
    cases: AbstractCases, rows: Rows, extra: Any, frequency: int | None, advance: Advance | None
) -> Priced:
    """Price policies of one frequency. Those that are alike per unit are solved once."""
    solve = functools.partial(_price, cases, frequency, not np.isnan(rows.premium_rate).all())
    results, which = map_distinct(solve, rows, extra, cases.chunk, advance)
    return Priced(*(column[which] for column in results))


@eqx.filter_jit
def _price(
    cases: AbstractCases, frequency: int | None, values: bool, rows: Rows, extra: Any
) -> Priced:
    def one(row: Rows, extra: Any) -> Priced:
        case, status = cases.case_for(row, extra, Contract(1.0, frequency, **row.terms))
        zero, value = smallest_zero(case), jnp.array(jnp.nan)
        found = first_failure(status, zero.status)
        if values:
            has_premium = ~jnp.isnan(row.premium_rate)
            rate = jnp.where(has_premium, row.premium_rate, 0.01)
            past = Past(row.duration, rate) if case.by_year else None
            value, valued = return_at(Case(case.model, case.contract, case.solver, past), rate)
            value = jnp.where(has_premium, nan_on_failure(value, status), jnp.nan)
            found = first_failure(status, valued * has_premium, zero.status)
        return Priced(nan_on_failure(zero.premium, found), value, found)

    return jax.vmap(one)(rows, extra)
