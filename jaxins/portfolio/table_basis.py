"""A company's own tables, anchored so that they are reproduced exactly at a reference premium."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxins.calibration.anchor import Selection
from jaxins.errors import InputError
from jaxins.model.checks import (
    POSITIVE,
    Requirement,
    as_floats,
    enforce,
)
from jaxins.model.table import CLOSING_HAZARD, Decrement, Table
from jaxins.portfolio.anchored import AnchoredCases
from jaxins.portfolio.basis import (
    AbstractBasis,
    Group,
    Rates,
    by_frequency,
    describe_interest,
    interest_of,
)
from jaxins.portfolio.book import Book
from jaxins.portfolio.classes import (
    ClassTable,
    assign_tables,
    check_classes,
    hazards_by_issue_age,
    last_issue_age,
)
from jaxins.portfolio.policies import Policies

Tables = Table | float | Mapping[Any, Table | float]
_AGELESS = 120  # The oldest issue age, for tables that do not depend on age.


def anchored_basis(
    mortality: Tables,
    lapse: Tables | None,
    interest: float | Sequence[float],
    *,
    health_spread: float = 0.5,
    selectivity: float = 0.5,
    elasticity: float = 0.5,
    reference_rate: float | None = None,
) -> "TableBasis":
    """A basis that reproduces its tables at the reference premium, and selects away from it.

    `mortality` and `lapse` are each a table, one annual rate, or a dict of them by class, with keys
    such as "sex=F" or "sex=F,smoker=yes". `interest` is an annual rate, or the spot rates for 1, 2,
    3, ... years. `reference_rate` is the company's premium per unit of sum insured, if it has just
    one. Otherwise the reference is each policy's `premium`, or its classical break-even premium.
    """
    return TableBasis(
        class_tables(mortality, "mortality"),
        class_tables(0.0 if lapse is None else lapse, "lapse"),
        np.asarray(interest).tolist(),
        {
            "health_spread": health_spread,
            "selectivity": selectivity,
            "elasticity": elasticity,
            "reversion": 0.1,
        },
        reference_rate,
    )


def class_tables(tables: Tables, decrement: Decrement) -> tuple[ClassTable, ...]:
    entries = []
    for key, table in (tables if isinstance(tables, Mapping) else {"": tables}).items():
        pairs = [part.partition("=") for part in str(key).split(",") if part.strip()]
        if not all(column.strip() and value.strip() for column, _, value in pairs):
            raise InputError(f"a class is written as in sex=F,smoker=yes, but one is {key!r}")
        if isinstance(table, int | float):
            if not 0 <= table < 1:
                raise InputError(
                    f"a flat {decrement} rate must be from 0 to below 1, but is {table}"
                )
            table = Table(
                f"{100 * table:g}% a year" if table else "none", by_year=np.array([[table]], float)
            )
        if not isinstance(table, Table):
            raise InputError(f"{decrement} needs a table from read_table, or a rate, not {table!r}")
        table = table.as_mortality() if decrement == "mortality" else table
        entries.append(ClassTable(table, {c.strip(): v.strip() for c, _, v in pairs}))
    return tuple(entries)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TableBasis(AbstractBasis):
    """See `anchored_basis`. Its numbers are plain Python, so that saving it loses nothing."""

    mortality: tuple[ClassTable, ...]
    lapse: tuple[ClassTable, ...]
    interest: float | list[float]
    selection: dict[str, float]
    reference_rate: float | None

    def __post_init__(self) -> None:
        if not (self.mortality and self.lapse):
            raise InputError("a basis needs at least one mortality table and one lapse table")
        check_classes(self.mortality, "mortality")
        check_classes(self.lapse, "lapse")
        if self.reference_rate is not None:
            enforce(
                Requirement(
                    "reference_rate", as_floats(self.reference_rate, "reference_rate"), POSITIVE
                )
            )
        _ = self._cases  # Checks the other numbers.

    @property
    def class_columns(self) -> tuple[str, ...]:
        entries = (*self.mortality, *self.lapse)
        return tuple(dict.fromkeys(column for entry in entries for column in entry.conditions))

    @property
    def knows_reference(self) -> bool:
        return self.reference_rate is not None

    @property
    def oldest_age(self) -> float:
        oldest = max(last_issue_age(entry.table) for entry in self.mortality)
        return 1 + (_AGELESS if oldest < 0 else oldest)

    def describe(self) -> dict[str, str]:
        notes = {}
        for topic, entries in (("Mortality", self.mortality), ("Lapse", self.lapse)):
            for entry in entries:
                notes[f"{topic} {entry.label}".strip()] = entry.describe()
        notes["Interest"] = describe_interest(self.interest)
        reference = "each policy's own premium, or else its classical break-even premium"
        if self.reference_rate is not None:
            reference = f"{self.reference_rate:g} per unit of sum insured"
        selection = ", ".join(
            f"{name.replace('_', ' ')} {x:g}" for name, x in self.selection.items()
        )
        return notes | {
            "Selection": f"{selection} (assumptions: tables cannot tell these)",
            "Reference": f"the tables hold exactly at {reference}",
            "Rates": "single-decrement; the hazard is -log(1 - rate) throughout each policy year, "
            "and is interpolated between whole issue ages",
        }

    @functools.cached_property
    def _hazards(self) -> tuple[np.ndarray, ...]:
        """For mortality and for lapse: by table, issue age and policy year."""
        tables = [entry.table for entry in (*self.mortality, *self.lapse)]
        ages = 2 + max(int(self.oldest_age), *map(last_issue_age, tables))
        # Enough years for every rate to have reached its last value, in sizes that compile once.
        years = max(ages, *(np.shape(t.by_year)[1] + 1 for t in tables if t.by_year is not None))
        ages, years = (16 * -(-size // 16) for size in (ages, years))
        return tuple(
            np.stack([hazards_by_issue_age(entry.table, ages, years) for entry in entries])
            for entries in (self.mortality, self.lapse)
        )

    @functools.cached_property
    def _cases(self) -> AnchoredCases:
        interest = interest_of(self.interest)
        mortality, lapse = map(jnp.asarray, self._hazards)
        return AnchoredCases(mortality, lapse, Selection(**self.selection), interest)

    def _assign(self, policies: Policies, ages: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each policy's two tables. Those that a table cannot start are rejected."""
        chosen = (
            assign_tables(self.mortality, policies, "mortality table"),
            assign_tables(self.lapse, policies, "lapse table"),
        )
        for entries, hazards, numbers in zip(
            (self.mortality, self.lapse), self._hazards, chosen, strict=True
        ):
            first_year = np.pad(hazards[:, :, 0], ((0, 0), (0, 1)), constant_values=np.nan)
            whole = np.clip(
                np.nan_to_num([np.floor(ages), np.ceil(ages)]), 0, hazards.shape[1]
            ).astype(int)
            covered = np.all(first_year[numbers, whole] < CLOSING_HAZARD, axis=0)
            if entries is self.mortality:
                limits = np.array(
                    [last_issue_age(entry.table) + 1 or _AGELESS for entry in entries]
                )
                covered &= ages < limits[numbers]
            names = [entry.table.name for entry in entries]
            policies.reject(
                policies.sound & ~covered,
                lambda row, names=names, numbers=numbers: (
                    f"issue_age {ages[row]:g} is outside the table {names[numbers[row]]}"
                ),  # type: ignore[misc]
            )
        return chosen

    def with_interest(self, interest: Rates) -> Self:
        return dataclasses.replace(self, interest=np.asarray(interest).tolist())

    def _groups(self, policies: Policies, book: Book) -> Iterator[Group]:
        tables = np.column_stack(self._assign(policies, book.rows.age))
        rows = book.rows.referred_to(self.reference_rate or book.rows.premium_rate)
        for group in by_frequency(book, policies.sound, self._cases, rows, tables):
            yield group._replace(cases=self._cases.for_terms_up_to(group.rows.terms["term"].max()))
