"""All that a book could give to payments which are not yet known, as for `book_value`."""

import contextlib

import numpy as np

from jaxins.book.payments import NameValues, read_name
from jaxins.book.portfolio import Portfolio
from jaxins.book.rate_tables import TARGETS
from jaxins.errors import InputError
from jaxins.fields.book import as_free_numbers
from jaxins.fields.names import plain_name
from jaxins.fields.policies import Policies
from jaxins.fields.units import split_header
from jaxins.pricing.contract import KNOWN_NAMES


def all_readings(portfolio: Portfolio) -> dict[str, NameValues]:
    """By `plain_name`. A policy that lacks an entry or a rate has NaN, and no problem as yet."""
    products, columns, headers = portfolio.products, dict(portfolio.policies.columns), {}
    for cells in portfolio.unused:
        for name in (plain_name(cells.name), plain_name(split_header(cells.name)[0])):
            if name not in columns:
                columns[name], headers[name] = cells, cells.name
    names = {name for name, cells in columns.items() if cells.dtype.is_numeric()}
    names |= {name for product in products.all for name in product.contract.columns}
    names |= products.table_names - {*TARGETS} | {"issue_age", *products.names_read}

    readings, everyone = {}, np.ones(len(portfolio.policies), bool)
    for name in sorted(names - {*KNOWN_NAMES}):
        policies = Policies(dict(columns), headers=headers)
        with contextlib.suppress(InputError):  # An unused column must never stop a run.
            as_free_numbers(policies, {name} & headers.keys())
            reading = read_name(name, portfolio.rows, policies, products, everyone)
            assert reading is not None
            if policies.problems:
                reading = reading._replace(level=np.where(policies.sound, reading.level, np.nan))
            readings[plain_name(name)] = reading
    return readings
