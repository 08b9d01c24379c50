"""Name the payment, and the policy year, for which a policy's amount is no finite number."""

import functools

import numpy as np

from jaxins.book.groups import Group
from jaxins.book.rows import select
from jaxins.engine.rows import Index, Rows, spelt_out
from jaxins.fields.audit import Mask
from jaxins.pricing.alone import first_undefined_year, not_finite
from jaxins.pricing.payments import Payment
from jaxins.runtime.chunks import map_chunks

_CHUNK = 512
_LAST_AGE = 120  # At which tables close.


def undefined_payments(groups: list[Group], suspects: Mask, have_failed: bool) -> dict[int, str]:
    """The problem of each suspect that has one, by its row in the book.

    Unless they `have_failed`, only the years that any valuation would reach are looked at.
    """
    problems: dict[int, str] = {}
    for group in groups:
        if not (group.assumptions.payments and (own := suspects[group.members]).any()):
            continue
        rows, positions = select(group.rows, own), np.flatnonzero(group.members)[own]
        for name, payment in group.assumptions.payments.items():
            find = functools.partial(_first_years, payment, rows, have_failed)
            years = map_chunks(find, (np.arange(len(positions)),), _CHUNK)
            for place in np.flatnonzero(years).tolist():
                text = _problem(payment.heading or name, payment, rows, place, years[place])
                problems.setdefault(int(positions[place]), text)
    return problems


def _first_years(payment: Payment, rows: Rows, have_failed: bool, numbers: Index) -> Index:
    own = spelt_out(select(rows, numbers))
    # A premium that is to be found depends on every year from issue.
    today = np.where(np.isnan(own.premium_rate), 0, np.floor(own.duration))
    if not have_failed:
        return first_undefined_year(payment, own.policy(), today, _LAST_AGE - own.lives.age)
    to_come, ever = (first_undefined_year(payment, own.policy(), x) for x in (today, 0 * today))
    return np.where(to_come > 0, to_come, ever)


def _problem(name: str, payment: Payment, rows: Rows, place: int, year: int) -> str:
    for read in payment.reads:
        if (pattern := rows.patterns.get(read)) is not None:
            rates = pattern.table[pattern.row[place]]
            if np.isnan(rates[min(year, len(rates)) - 1]):
                age = np.floor(rows.lives.age[place]) + year - 1
                return (
                    f"the payment {name} reads the {read} table, which has no rate for "
                    f"policy year {year}, at attained age {age:g}"
                )
    return not_finite(name, year)
