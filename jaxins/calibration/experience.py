"""An experience study as cells: exposure, deaths and lapses by issue age and policy year."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxins.bases.classes import class_names
from jaxins.bases.columns import ALIASES, CLASS_ALIASES, plain_name, recognise
from jaxins.bases.policies import Policies, as_frame, columns_of
from jaxins.errors import InputError, listing
from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Rule
from jaxins.pricing.contract import LONGEST_TERM

EVENTS = ("deaths", "lapses")
CELL_COLUMNS: dict[str, tuple[str, ...]] = {
    "issue_age": ALIASES["issue_age"],
    "policy_year": ("duration", "pol_yr"),
    "exposure": ("exposures", "exposure_count", "exposure_years", "policy_years"),
    "deaths": ("death_count", "actual_deaths"),
    "lapses": ("lapse_count", "actual_lapses", "surrenders"),
    "premium_rate": (),
}
ISSUE_AGE = Rule("an age from 0 to 120", lambda x: (x >= 0) & (x <= 120))
_POLICY_YEAR = Rule(
    f"a whole number from 1 to {LONGEST_TERM}", lambda x: np.isin(x, np.arange(LONGEST_TERM) + 1)
)


@dataclasses.dataclass(frozen=True, eq=False)
class Experience:
    """What was observed, as `cells`. An empty count of deaths or lapses was not observed.

    Exposure is in policy-years, and ends at the moment of exit. `counted` is false where the
    events are weights given to published rates, and not counts.
    """

    cells: pl.DataFrame
    classes: tuple[str, ...] = ()
    counted: bool = True
    left_out: int = 0  # Rows of its file, because the user said so.

    def observes(self, events: str) -> bool:
        return self.cells[events].count() > 0

    def by_class(self) -> list[pl.DataFrame]:
        return self.cells.partition_by(self.classes) if self.classes else [self.cells]

    def describe(self) -> dict[str, str]:
        cells, (youngest, oldest) = self.cells, np.quantile(self.cells["issue_age"], [0, 1])
        years = f"policy years 1 to {np.max(cells['policy_year'].to_numpy())}"
        facts = {"Cells": f"{cells.height:,}: issue ages {youngest:g} to {oldest:g}, {years}"}
        if self.left_out:
            facts["Left out"] = f"{self.left_out:,} rows, as asked"
        if self.classes:
            facts["Classes"] = f"{', '.join(self.classes)}; each is fitted on its own"
        if not self.counted:
            return facts | {"Source": "published rates; errors come from their scatter alone"}
        facts["Exposure"] = f"{cells['exposure'].sum():,.1f} policy-years"
        for name in EVENTS:
            blank = cells[name].null_count()
            total = f"{cells[name].sum():,.0f}" + f" ({blank:,} empty cells left out)" * (blank > 0)
            facts[name.capitalize()] = total if self.observes(name) else "not observed"
        return facts

    def __repr__(self) -> str:
        return "\n  ".join(["Experience", *(f"{k}: {v}" for k, v in self.describe().items())])


def experience_from_cells(
    cells: Any, *, classes: Sequence[str] | None = None, initial_exposure: bool = False
) -> Experience:
    """Experience from `issue_age`, `policy_year`, `exposure`, and `deaths`, `lapses` or both.

    `premium_rate`, per unit of sum insured, is optional. `classes` names the columns to fit apart:
    by default `sex` and `smoker`, if they are there. Cells that differ in no such way are pooled.
    With `initial_exposure`, those who leave were counted to the end of the year.
    """
    return cells_experience(as_frame(cells), classes, None, initial_exposure)


def cells_experience(
    frame: Any, classes: Sequence[str] | None, rows: Any, initial: bool
) -> Experience:
    """`rows` are the numbers by which to name bad rows."""
    table, classes = study_columns(frame, CELL_COLUMNS, classes)
    missing = [n for n in ("issue_age", "policy_year", "exposure") if n not in table.columns]
    if missing or not table.columns.keys() & EVENTS:
        raise InputError(
            f"the experience has no column {' or '.join(missing or EVENTS)}; "
            f"its columns are {', '.join(map(str, frame.columns))}; name them with --column"
        )
    cells = {
        "issue_age": table.numbers("issue_age", ISSUE_AGE),
        "policy_year": table.numbers("policy_year", _POLICY_YEAR),
        "exposure": table.numbers("exposure", NON_NEGATIVE),
        **{name: table.numbers(name, NON_NEGATIVE, blank=np.nan) for name in EVENTS},
    }
    if "premium_rate" in table.columns:
        cells["premium_rate"] = table.numbers("premium_rate", POSITIVE)
    for name in EVENTS:
        table.reject((cells[name] > 0) & (cells["exposure"] == 0), f"it has {name} but no exposure")
    if initial:
        exits, exposed = np.nansum([cells[name] for name in EVENTS], axis=0), cells["exposure"]
        table.reject(
            table.sound & (exits > 0) & (exits >= exposed), "all its initial exposure leaves"
        )
        with np.errstate(all="ignore"):
            cells["exposure"] = np.where(exits > 0, exits / -np.log1p(-exits / exposed), exposed)
    labels = class_labels(table, classes)
    refuse_problems(table, rows)
    return pooled(pl.DataFrame(cells | labels), classes)


def study_columns(
    frame: Any, aliases: Mapping[str, tuple[str, ...]], classes: Sequence[str] | None
) -> tuple[Policies, tuple[str, ...]]:
    """A study's known columns under their standard names, and its class columns."""
    headers = [str(header) for header in frame.columns]
    if isinstance(classes, str):
        classes = [classes]
    names = tuple(
        recognise(headers, CLASS_ALIASES) if classes is None else map(plain_name, classes)
    )
    found = recognise(
        headers, {name: CLASS_ALIASES.get(name, ()) for name in names} | dict(aliases)
    )
    for name in names:
        if name in aliases or name not in found:
            raise InputError(f"{name} cannot be a class; the columns are {', '.join(headers)}")
    return columns_of(frame, found), names


def class_labels(table: Policies, classes: Sequence[str]) -> dict[str, pl.Series]:
    labels = {name: class_names(name, table.columns[name]) for name in classes}
    for name, column in labels.items():
        table.reject((column == "").to_numpy(), f"{name} is empty")
    return labels


def refuse_problems(table: Policies, rows: Any) -> None:
    """Raise with every bad row, by its number in `rows` or else counting from 1."""
    if table.problems:
        problems = [
            f"row {index + 1 if rows is None else rows[index]}: {text}"
            for index, text in sorted(table.problems.items())
        ]
        raise InputError(listing("the experience has bad rows:", problems))


def pooled(cells: pl.DataFrame, classes: tuple[str, ...], counted: bool = True) -> Experience:
    """Add up the cells that are alike, and drop those with no exposure."""
    cells = cells.with_columns(pl.col(EVENTS).fill_nan(None), pl.col("policy_year").cast(pl.Int64))
    keys = [name for name in cells.columns if name not in ("exposure", *EVENTS)]
    seen = {f"_{name}": pl.col(name).is_not_null() for name in EVENTS}
    cells = (
        cells.with_columns(**seen)
        .group_by(*keys, *seen)
        .agg(pl.col("exposure", *EVENTS).sum())
        .with_columns(pl.when(pl.col(f"_{name}")).then(pl.col(name)) for name in EVENTS)
        .filter(pl.any_horizontal(*seen), pl.col("exposure") > 0)
        .sort(*classes, *(key for key in keys if key not in classes), *seen)
        .select(cells.columns)
    )
    if cells.is_empty():
        raise InputError("the experience has no exposure on which deaths or lapses were observed")
    return Experience(cells, classes, counted)
