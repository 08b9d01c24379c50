"""Give each policy what its payments read: its columns, and its rows of rate tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxins.book.products import Products
from jaxins.book.rated import rows_in
from jaxins.book.rows import stacked_tables
from jaxins.engine.rows import Column, Pattern, Rows
from jaxins.errors import InputError
from jaxins.fields.audit import Mask
from jaxins.fields.names import plain_name
from jaxins.fields.policies import Policies
from jaxins.fields.policy import standard_name
from jaxins.pricing.alone import unknown_name
from jaxins.pricing.contract import CONTRACT_TERMS, further_names
from jaxins.pricing.payments import Payments, in_order

PER = 1000  # A formula reads a rate table as it is written.


class NameValues(NamedTuple):
    """A name's value for each policy. It is NaN for one that lacks it."""

    level: Column
    pattern: Pattern | None = None


def with_payments(
    rows: Rows, policies: Policies, products: Products, others: Iterable[str] = ()
) -> tuple[Rows, Payments]:
    """`others` are the headers of unused columns, which may show that a name is misspelt."""
    payments, holders = products.payments()
    if not payments:
        return rows, payments
    has_payments = products.each(lambda product: bool(product.payments))
    rows = rows._replace(terms=rows.terms | holders, has_payments=has_payments)
    for name in products.names_read:
        readers = products.each(lambda product, name=name: name in product.names_read)  # type: ignore[misc]
        reading = read_name(name, rows, policies, products, readers)
        if reading is None:
            known = [*policies.columns, *products.table_names, *map(plain_name, others)]
            advice = f"give the policies a column {name}, or pass --rates {name}=FILE"
            raise InputError(unknown_name(payments, name, known, advice))
        policies.reject(
            policies.sound & readers & np.isnan(reading.level),
            f"{name} is empty, and a payment reads it",
        )
        # It must not keep apart the policies that never read it.
        level = reading.level if readers.all() else np.where(readers, reading.level, 0.0)
        rows = with_name(rows, name, reading._replace(level=level))
    _doubt_paid_up(rows, policies, products)
    return rows, payments


def with_name(rows: Rows, name: str, reading: NameValues) -> Rows:
    patterns = rows.patterns if reading.pattern is None else rows.patterns | {name: reading.pattern}
    return rows._replace(terms=rows.terms | {name: reading.level}, patterns=patterns)


def read_name(
    name: str, rows: Rows, policies: Policies, products: Products, readers: Mask
) -> NameValues | None:
    """A policy's own entry, or else its rate table's, or else its contract's. `None` if unknown."""
    if name == "issue_age":
        return NameValues(rows.lives.age)
    column, tables = _column_for(name, policies, readers), products.tables([plain_name(name)])
    defaults = [product.contract.columns.get(name) for product in products.all]
    is_twice = (name in x.contract.columns and plain_name(name) in x.tables for x in products.all)
    if (column is not None and tables) or any(is_twice):
        raise InputError(f"{name} is both a column and a rate table; rename one of them")
    if column is None and not tables and all(default is None for default in defaults):
        return None

    # Each policy gets a row of one of these. The first is for those with an entry of their own.
    by_year = [
        np.ones((1, 1)),
        *(np.reshape(np.nan if x is None else x, (1, -1)) for x in defaults),
    ]
    level, row = np.ones(len(policies)), 1 + products.number
    is_given = np.array([default is not None for default in defaults])[products.number]
    for table, users in tables:
        found = rows_in(table, rows, policies, np.where(users & readers, rows.terms["term"], 0))
        row = np.where(users, sum(map(len, by_year)) + found, row)
        by_year.append(PER * table.rates)
        is_given |= users
    if column is not None:
        has_own = ~np.isnan(column)
        level, row = np.where(has_own, column, level), np.where(has_own, 0, row)
        is_given |= has_own
        policies.findings.assume(readers & ~has_own, f"no {name}, so that of the contract")
    level, whole = np.where(is_given, level, np.nan), stacked_tables(by_year)
    if whole.shape[1] == 1:
        return NameValues(level * whole[row, 0])
    return NameValues(level, Pattern(whole, np.where(readers, row, 0)))


def _column_for(
    name: str, policies: Policies, readers: Mask
) -> Float[np.ndarray, " policies"] | None:
    """A cell that is no number makes a bad row only of a policy that reads it."""
    field = standard_name(name)
    column = name if name in policies.columns else field
    if column not in policies.columns:
        return None
    if field != name and field in CONTRACT_TERMS and field in policies.columns:
        policies.findings.doubt(
            readers,
            f"the column {name} is read by a payment, and is also taken as the contract's {field}",
            f"if it should count only once, give it another name; or else write {field}",
        )
    own = Policies({name: policies.columns[column]})
    numbers = own.numbers(name, blank=np.nan)
    is_bad = ~own.sound
    policies.reject(is_bad & readers, lambda row: own.problems[row])
    return np.where(is_bad, np.nan, numbers)


def _doubt_paid_up(rows: Rows, policies: Policies, products: Products) -> None:
    reads_total = products.each(
        lambda product: any("premiums_paid" in x.reads for x in product.payments.values())
    )
    policies.findings.doubt(
        reads_total & (rows.premium_rate == 0),
        "a paid-up policy's earlier premiums are not known, so its premiums_paid is 0",
        "give its old premium, and a premium_term that has ended",
    )


def for_group(rows: Rows, payments: Payments) -> tuple[Rows, Payments]:
    """With only the payments that some of these policies hold, and only what those read."""
    held = in_order(
        {
            name: payment
            for name, payment in payments.items()
            if payment.holders is None or rows.terms[payment.holders].any()
        }
    )
    needed = {*CONTRACT_TERMS, *further_names(held), *(x.holders for x in held.values())}
    return rows._replace(
        terms={name: x for name, x in rows.terms.items() if name in needed},
        patterns={name: x for name, x in rows.patterns.items() if name in needed},
        has_payments=rows.has_payments if held else None,
    ), held
