"""Name the payment, and the policy year, for which a policy's amount is no finite number."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxins.book.groups import Group
from jaxins.book.rows import select
from jaxins.engine.rows import Index, Rows, spelt_out
from jaxins.fields.audit import Mask
from jaxins.pricing.alone import first_undefined_year, not_finite
from jaxins.pricing.payments import Payment
from jaxins.runtime.chunks import map_chunks

_CHUNK = 512


def undefined_payments(groups: list[Group], suspects: Mask) -> dict[int, str]:
    """The problem of each suspect that has one, by its row in the book."""
    problems: dict[int, str] = {}
    for group in groups:
        if not (group.assumptions.payments and (own := suspects[group.members]).any()):
            continue
        rows, positions = select(group.rows, own), np.flatnonzero(group.members)[own]
        for name, payment in group.assumptions.payments.items():
            find = functools.partial(_first_years, payment, rows)
            years = map_chunks(find, (np.arange(len(positions)),), _CHUNK)
            for place in np.flatnonzero(years):
                text = not_finite(payment.heading or name, years[place])
                problems.setdefault(int(positions[place]), text)
    return problems


def _first_years(payment: Payment, rows: Rows, numbers: Index) -> Index:
    own = spelt_out(select(rows, numbers))
    # Earlier years are of no account, unless the premium is to be found.
    first_year = np.where(np.isnan(own.premium_rate), 0, np.floor(own.duration))
    return first_undefined_year(payment, own.policy(), jnp.asarray(first_year))
