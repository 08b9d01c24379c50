"""A scale of prices: for each group of policies, a multiple of the premium by policy year."""

from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from jaxins.book.rate_tables import RateTable
from jaxins.engine.rows import Pattern, Rows
from jaxins.errors import InputError, warn
from jaxins.fields.names import Field, plain_name, recognise, stem
from jaxins.fields.policies import Policies, as_frame, columns_of
from jaxins.fields.units import RATIO, YEAR

COLUMNS = {"multiple": Field(RATIO, ("rate",)), "policy_year": Field(YEAR)}
FINDINGS = ("policies", "gain", "kept", "limit", "beyond_experience", "blind_multiple")
"""What `optimise_prices` tells of each group besides. These columns are no keys."""
_LEAST_PERCENT = 50


def can_change(rows: Rows, from_year: int) -> np.ndarray:
    """Which policies have that year's start still before them, and a premium due in it."""
    ahead = rows.duration <= 0 if from_year == 1 else rows.duration < from_year - 1
    return ahead & (np.minimum(rows.terms["term"], rows.terms["premium_term"]) >= from_year)


def number_keys(rows: Rows) -> dict[str, np.ndarray]:
    terms = {name: rows.terms[name] for name in ("term", "premium_term")}
    return terms | {"issue_age": np.floor(rows.lives.age)}


class Scale(NamedTuple):
    table: RateTable
    from_year: int

    @classmethod
    def of(cls, scale: Any) -> Self:
        """From a frame with `multiple`, `policy_year`, and any keys."""
        if isinstance(scale, cls):
            return scale
        headers = [
            header
            for header in map(str, as_frame(scale).columns)
            if plain_name(header) not in FINDINGS
        ]
        found = recognise(headers, COLUMNS)
        if len(found) < 2:
            raise InputError("a scale needs the columns multiple and policy_year")
        if {"rate", "multiple"} <= {*map(stem, headers)}:
            raise InputError("a scale has a column multiple or a column rate, but not both")
        keys = {header: header for header in headers if header not in found.values()}
        columns = columns_of(as_frame(scale), keys | found, COLUMNS).columns
        table = RateTable.of("scale", pl.DataFrame(columns).rename({"multiple": "rate"}), per=1)
        if (least := np.nanmin(table.rates)) >= _LEAST_PERCENT:
            warn(
                f"the scale multiplies every premium by {least:g} or more; if it is in percent, "
                "head its column 'multiple (%)'"
            )
        first = int(np.isfinite(table.rates).any(axis=0).argmax())
        table.rates[:, :first] = 1.0
        return cls(table, first + 1)

    def multiples(self, policies: Policies, rows: Rows) -> Pattern:
        """A policy that is past the scale's first year keeps its price."""
        changing, rates = can_change(rows, self.from_year), np.nan_to_num(self.table.rates, nan=1.0)
        if self.table.last_ages is None:
            years = np.full(len(changing), rates.shape[1])
        else:  # By attained age, it is as wide as its youngest life needs.
            years = np.minimum(rows.terms["term"], rows.terms["premium_term"])
        row = self.table.rows_for(policies, number_keys(rows), np.where(changing, years, 0))
        unchanged = np.ones_like(rates[:1])
        return Pattern(np.vstack([rates, unchanged]), np.where(changing, row, len(rates)))
