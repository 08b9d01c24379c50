"""From one row for each policy to exposure and exits by policy year.

A date stands for the end of that day, so an exit on an anniversary falls in the year just ended.
A policy year is its own number of days long. A policy of 29 February has its other anniversaries
on the 28th.
"""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxins.bases.columns import ALIASES, plain_name
from jaxins.bases.policies import Policies, as_frame
from jaxins.calibration.experience import (
    ISSUE_AGE,
    JUMPS,
    Experience,
    Grouping,
    class_labels,
    jump_columns,
    pooled,
    refuse_problems,
    study_columns,
)
from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, POSITIVE
from jaxins.pricing.contract import LONGEST_TERM

DATES = ("issue_date", "exit_date", "entry_date")
RECORD_COLUMNS: dict[str, tuple[str, ...]] = {
    **{
        name: ALIASES[name]
        for name in ("issue_age", "sum_insured", "premium", "policy_count", *JUMPS)
    },
    "issue_date": ("date_of_issue", "start_date", "inception_date", "commencement_date"),
    "exit_date": ("date_of_exit", "termination_date", "term_date", "end_date"),
    "entry_date": ("observed_from",),
    "duration": (),
    "entry_duration": (),
    "status": ("termination_cause", "exit_reason", "exit_cause", "cause", "policy_status"),
    "premium_rate": (),
}
PER_YEAR = {"years": 1.0, "quarters": 4.0, "months": 12.0, "days": 365.25}
_STATUSES = {
    "death": ("dead", "died", "deceased", "death_claim"),
    "lapse": ("lapsed", "surrender", "surrendered", "withdrawal", "withdrawn", "cancelled"),
    "in_force": ("inforce", "active", "alive", "censored"),
    "other": ("matured", "maturity", "expired", "expiry", "converted", "conversion"),
}
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
Day = datetime.date | str | None


def experience_from_policies(
    policies: Any,
    *,
    study_start: Day = None,
    study_end: Day = None,
    duration_unit: str = "years",
    classes: Sequence[str] | None = None,
    factors: Sequence[str] = (),
    by_amount: bool = False,
) -> Experience:
    """Experience from a row for each policy. A kind of exit that never occurs was not observed.

    Args:
        policies: A frame with `issue_age`, `status`, and `issue_date` with `exit_date`, or a
            `duration`. A status is "death", "lapse", "in_force" or "other". `entry_date` or
            `entry_duration` marks late entry. The price is `premium_rate`, or `premium` over
            `sum_insured`.
        study_start, study_end: The study's first and last days. A policy with no exit date is
            observed to the end.
        duration_unit: "years", "quarters", "months" or "days".
        classes, factors: As for `experience_from_cells`.
        by_amount: Whether to weigh each policy by its `sum_insured`.

    Returns:
        An `Experience`, for `calibrate`.

    >>> import jaxins as ji
    >>> records = {"issue_age": [40, 40], "duration": [1.5, 2], "status": ["lapse", "in_force"]}
    >>> ji.experience_from_policies(records).cells["exposure"].to_list()
    [2.0, 1.5]
    """
    study = study_start, study_end
    return policies_experience(
        as_frame(policies), Grouping(classes, factors, by_amount), None, study, duration_unit
    )


def policies_experience(
    frame: Any, grouping: Grouping, rows: Any, study: tuple[Day, Day], unit: str
) -> Experience:
    """`rows` are the numbers by which to name bad rows."""
    table, grouping = study_columns(frame, RECORD_COLUMNS, grouping)
    given = table.columns.keys()
    dated = {"issue_date", "exit_date"} <= given
    if not ({"issue_age", "status"} <= given and (dated or "duration" in given)):
        raise InputError(
            "policy records need issue_age, status, and either issue_date and exit_date or "
            f"duration; their columns are {', '.join(map(str, frame.columns))}; see --column"
        )
    status, counts = _statuses(table), table.numbers("policy_count", NON_NEGATIVE, absent=1.0)
    keys = {"issue_age": table.numbers("issue_age", ISSUE_AGE), **class_labels(table, grouping)}
    if grouping.by_amount:
        if "sum_insured" not in given:
            raise InputError("to weigh by amount needs the column sum_insured")
        amounts = counts * table.numbers("sum_insured", POSITIVE)
        counts = amounts * np.nansum(counts) / (np.nansum(amounts) or 1.0)
    if jumps := jump_columns(table):
        keys |= jumps
    elif "premium_rate" in given:
        keys["premium_rate"] = table.numbers("premium_rate", POSITIVE)
    elif {"premium", "sum_insured"} <= given:
        with np.errstate(all="ignore"):
            rates = table.numbers("premium", POSITIVE) / table.numbers("sum_insured", POSITIVE)
        keys["premium_rate"] = rates
    entry, leaving = _by_dates(table, status) if dated else _by_durations(table, unit)
    first, last = _study_window(table, *study)
    start, end = np.maximum(np.maximum(entry, first), 0.0), np.minimum(leaving, last)
    table.reject(np.isinf(end), "it is in force with no exit date, so give the study's end")
    table.reject(table.sound & (end > LONGEST_TERM), f"it lasts over {LONGEST_TERM} years")
    refuse_problems(table, rows)

    inside = (leaving > first) & (leaving <= last)
    exits = {"deaths": inside & (status == "death"), "lapses": inside & (status == "lapse")}
    cells = _by_policy_year(pl.DataFrame(keys), start, end, counts, exits)
    # An exit on the day of issue has no exposure of its own, and needs some in its cell.
    bare = cells.filter(pl.col("exposure").sum().over(*keys, "policy_year") == 0)["record"]
    table.reject(np.isin(np.arange(len(table)), bare), "it exits with no exposure in its cell")
    refuse_problems(table, rows)
    unseen = {
        name: np.nan for name, kind in zip(exits, _STATUSES, strict=False) if kind not in status
    }
    return pooled(cells.drop("record").with_columns(**unseen), grouping)


def _statuses(table: Policies) -> np.ndarray:
    text = table.columns["status"].cast(pl.String).fill_null("")
    meaning = {word: name for name, words in _STATUSES.items() for word in (name, *words)}
    found = text.replace({entry: meaning.get(plain_name(entry), "") for entry in text.unique()})
    table.reject(
        (found == "").to_numpy(),
        lambda row: f"status must be one of {', '.join(_STATUSES)}, but is {text[row]!r}",
    )
    return found.to_numpy()


def _by_durations(table: Policies, unit: str) -> tuple[np.ndarray, np.ndarray]:
    if unit not in PER_YEAR:
        raise InputError(f"the duration's unit must be one of {', '.join(PER_YEAR)}, not {unit!r}")
    if "entry_date" in table.columns:
        raise InputError("with durations, late entry is given as entry_duration, not entry_date")
    leaving = table.numbers("duration", NON_NEGATIVE)
    entry = table.numbers("entry_duration", NON_NEGATIVE, absent=0.0, blank=0.0)
    table.reject(table.sound & (leaving < entry), "its duration is below its entry_duration")
    return entry / PER_YEAR[unit], leaving / PER_YEAR[unit]


def _by_dates(table: Policies, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    issued, left, entered = (_dates(table, name) for name in DATES)
    table.reject(table.sound & np.isnat(issued), "issue_date is empty")
    table.reject(
        left < issued, lambda row: f"its exit, {left[row]}, is before its issue, {issued[row]}"
    )
    table.reject((left < entered) & (left >= issued), "its exit is before its entry_date")
    table.reject(table.sound & np.isnat(left) & (status != "in_force"), "exit_date is empty")
    entry = table.numbers("entry_duration", NON_NEGATIVE, absent=0.0, blank=0.0)
    leaving = np.nan_to_num(years_between(issued, left), nan=np.inf)
    return np.fmax(entry, years_between(issued, entered)), np.where(table.sound, leaving, 0.0)


def _study_window(table: Policies, first: Day, last: Day) -> tuple[Any, Any]:
    """Each policy's duration when the study starts, and when it ends."""
    if first is None and last is None:
        return -np.inf, np.inf
    if "issue_date" not in table.columns:
        raise InputError("a study's start and end need the column issue_date")
    start, end = _day(first, "start") - _DAY, _day(last, "end")
    if end <= start:
        raise InputError(f"the study ends on {last}, before its start on {first}")
    issued = _dates(Policies(table.columns), "issue_date")
    table.reject(table.sound & np.isnat(issued), "issue_date is not a date")
    return (
        -np.inf if first is None else years_between(issued, start),
        np.inf if last is None else years_between(issued, end),
    )


def _day(day: Day, which: str) -> np.datetime64:
    try:
        known = None if day is None else datetime.date.fromisoformat(str(day)[:10])
    except ValueError:
        raise InputError(f"the study's {which} must be as in 2020-12-31, not {day!r}") from None
    return np.datetime64(known, "D")


def _dates(table: Policies, name: str) -> np.ndarray:
    if name not in table.columns:
        return np.full(len(table), "NaT", "datetime64[D]")
    text = table.columns[name].cast(pl.String).str.strip_chars().replace("", None)
    dates = text.str.extract(r"^(\d{4}-\d\d-\d\d)(?:[ T]|$)").str.to_date("%F", strict=False)
    table.reject(
        (dates.is_null() & text.is_not_null()).to_numpy(),
        lambda row: f"{name} must be a date such as 2020-12-31, but is {text[row]!r}",
    )
    return dates.to_numpy()


def years_between(issued: np.ndarray, day: Any) -> np.ndarray:
    """Policy years from issue to a day. NaN where either is missing."""
    month = issued.astype("datetime64[M]")

    def anniversary(years: np.ndarray) -> np.ndarray:
        first, following = (
            (month + (12 * years + n) * _MONTH).astype("datetime64[D]") for n in (0, 1)
        )
        return np.minimum(first + (issued - month), following - _DAY)

    calendar = day.astype("datetime64[Y]") - issued.astype("datetime64[Y]")
    whole = np.where(np.isnat(calendar), 0, calendar.astype(int))
    whole -= anniversary(whole) > day
    return whole + (day - anniversary(whole)) / (anniversary(whole + 1) - anniversary(whole))


def _by_policy_year(
    keys: pl.DataFrame,
    start: np.ndarray,
    end: np.ndarray,
    counts: np.ndarray,
    exits: dict[str, np.ndarray],
) -> pl.DataFrame:
    """A row for each year of each policy in which it has exposure or leaves."""
    last = np.maximum(np.ceil(end), 1).astype(int)
    spans = np.where(end >= start, last - np.minimum(np.floor(start), last - 1), 0).astype(int)
    record = np.repeat(np.arange(len(spans)), spans)
    year = last[record] - (np.cumsum(spans)[record] - 1 - np.arange(len(record)))
    exposure = np.minimum(end[record], year) - np.maximum(start[record], year - 1)
    cells = keys[record].with_columns(
        record=record,
        policy_year=year,
        exposure=exposure * counts[record],
        **{name: (left * counts)[record] * (year == last[record]) for name, left in exits.items()},
    )
    return cells.filter(pl.sum_horizontal("exposure", *exits) > 0)
