"""Tables of premiums, surrender values or cover per 1,000 insured, and each policy's row."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from jaxins.errors import InputError, listing
from jaxins.fields.advice import ignoring
from jaxins.fields.codes import class_names
from jaxins.fields.names import Field, plain_name, recognise
from jaxins.fields.policies import Policies, as_frame, columns_of
from jaxins.fields.policy import CLASS_FIELDS, POLICY
from jaxins.fields.units import PER_THOUSAND, TIME, YEAR
from jaxins.model.checks import NON_NEGATIVE
from jaxins.pricing.contract import TERM
from jaxins.runtime.packing import kinds_of

TARGETS = ("premium", "surrender_values", "benefit")
COLUMNS = CLASS_FIELDS | {
    "rate": Field(PER_THOUSAND, ("premium_rate", "value", "cash_value", *TARGETS)),
    "policy_year": Field(YEAR, ("year", "duration")),
    "issue_age": POLICY["issue_age"].also("age"),
    "term": Field(TIME, POLICY["term"].aliases),
    "premium_term": Field(TIME, POLICY["premium_term"].aliases),
}
_NUMBERS = ("issue_age", "term", "premium_term")


class RateTable(NamedTuple):
    name: str
    keys: pl.DataFrame  # Distinct, and in their standard spellings.
    rates: np.ndarray  # For each key and policy year, per unit. NaN is a year that is skipped.

    @classmethod
    def of(cls, name: str, table: Any, per: float = 1000) -> Self:
        """From a frame with `rate`, and any of `policy_year`, `issue_age` and classes."""
        if isinstance(table, cls):
            return table
        headers = [*map(str, (frame := as_frame(table)).columns)]
        known = recognise(headers, COLUMNS)
        if "rate" not in known or not len(frame):
            raise InputError(f"the {name} table needs a column rate, with rates per 1,000 insured")
        others = {plain_name(header): header for header in headers if header not in known.values()}
        cells = columns_of(frame, known | others, COLUMNS)
        rates = cells.numbers("rate", NON_NEGATIVE, blank=np.nan) / per
        years = cells.numbers(
            "policy_year", TERM._replace(holds=lambda x: TERM.holds(x) & (x < np.inf)), 1.0
        )
        numbers = {c: cells.numbers(c, NON_NEGATIVE, blank=np.inf) for c in _NUMBERS if c in known}
        keys = key_columns(
            [c for c in cells.columns if c not in ("rate", "policy_year")], cells, numbers
        )
        repeated = keys.with_columns(policy_year=years).is_duplicated().to_numpy()
        cells.reject(repeated & cells.sound, "another row has the same keys")
        first, key = kinds_of(keys.get_columns())
        is_blank, first_years = ~cells.has("rate"), np.full(len(first), np.inf)
        np.fmin.at(first_years, key[~is_blank], years[~is_blank])
        is_early = is_blank & (years < first_years[key]) & (first_years[key] < np.inf)
        cells.reject(is_blank & ~is_early, f"rate must be {NON_NEGATIVE.wording}, but is empty")
        if name == "surrender_values":  # Any other table skips that year, and so serves no policy.
            rates = np.where(is_early, 0.0, rates)
        if cells.problems:
            problems = [
                f"row {row + 1} of its rates: {text}"
                for row, text in sorted(cells.problems.items())
            ]
            raise InputError(listing(f"the {name} table is not usable:", problems))
        by_year, last = np.full((len(first), int(years.max())), np.nan), np.zeros(len(first), int)
        by_year[key, years.astype(int) - 1] = rates
        np.maximum.at(last, key, years.astype(int) - 1)
        going_on = np.minimum(np.arange(by_year.shape[1]), last[:, None])
        return cls(name, keys[first], np.take_along_axis(by_year, going_on, axis=1))

    @property
    def classes(self) -> list[str]:
        return [column for column in self.keys.columns if column and column not in _NUMBERS]

    @property
    def own_column(self) -> str:
        """The column in which a policy may have its own entry instead."""
        return "benefit_schedule" if self.name == "benefit" else self.name

    def serves(self, policies: Policies) -> np.ndarray:
        """Which policies have no entry of their own."""
        return ~policies.has(self.own_column)

    def rows_for(
        self, policies: Policies, numbers: Mapping[str, np.ndarray], needed: np.ndarray
    ) -> np.ndarray:
        """Each policy's row. One that needs rates for some years, and lacks any, is rejected."""
        columns = [column for column in self.keys.columns if column]
        given = [numbers[c] if c in _NUMBERS else policies.columns[c] for c in columns]
        first, kind = kinds_of([np.broadcast_to(0, len(policies)), *given])
        distinct = Policies(
            {"": pl.Series(first)} | {c: policies.columns[c].gather(first) for c in self.classes}
        )
        keys = key_columns(columns, distinct, {name: x[first] for name, x in numbers.items()})
        found = keys.join(
            self.keys.with_row_index(), keys.columns, how="left", maintain_order="left"
        )["index"]
        row = found.cast(pl.Int64).fill_null(-1).to_numpy()[kind]
        gaps = np.isnan(self.rates)
        skipped = np.where(gaps.any(axis=1), gaps.argmax(axis=1), np.inf)[row]

        def problem(number: int) -> str:
            own = keys.row(int(kind[number]), named=True)
            parts = [
                f"{c} {own[c]:g}" if c in _NUMBERS else f"{c} {given[n][number]!r}"
                for n, c in enumerate(columns)
            ]
            parts += [f"policy_year {skipped[number] + 1:g}"] * bool(row[number] >= 0)
            return f"the {self.name} table has no rate for {', '.join(parts)}".replace(
                "term inf", "term none"
            )

        policies.reject(policies.sound & (needed > 0) & ((row < 0) | (skipped < needed)), problem)
        self._note_use(policies, needed > 0)
        return np.maximum(row, 0)

    def _note_use(self, policies: Policies, served: np.ndarray) -> None:
        if self.name == "scale":
            policies.findings.serve(served, "scale", "no policy has its first year still to come")
            return
        header = policies.header(self.own_column)
        advice = f"pass {ignoring(header)} to use the table instead"
        why = f"every policy has its own {header}: {advice}"
        policies.findings.serve(served, f"{self.name} table", why)
        own = policies.columns.get(self.own_column)
        if self.name == "surrender_values" and own is not None and own.dtype.is_numeric():
            text = f"one {header}, which may be just today's, holds for life in place of the table"
            policies.findings.doubt(~served, text, advice)


def key_columns(
    columns: list[str], cells: Policies, numbers: Mapping[str, np.ndarray]
) -> pl.DataFrame:
    """With a nameless constant column, so that a table with no keys still has one."""
    keys = {c: numbers[c] if c in _NUMBERS else class_names(c, cells.columns[c]) for c in columns}
    return pl.DataFrame({"": np.zeros(len(cells), int)} | keys)
