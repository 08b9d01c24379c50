"""Multiples of the premium by policy year, and the policy fee that none of them multiplies.

A year's premium is `premium_rate` times its `premium_schedule` and its `planned_schedule`, fee and
all. So the fee is kept level by flattening those two schedules, and the stages need not know of it.
Lapse then responds to the whole premium, which is what a policyholder sees.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxins.engine.rows import Pattern, Rows
from jaxins.model.checks import arrays_of
from jaxins.runtime.packing import kinds_of

ByPolicy = Float[np.ndarray, " policies"]
ByYear = Float[Any, "kinds #years"]


def level_pattern(values: ByPolicy) -> Pattern:
    first, row = kinds_of(values)
    return Pattern(values[first, None], row)


def stepped(years: np.ndarray, multiples: ByPolicy) -> Pattern:
    """1 for so many years, and then the multiple."""
    first, row = kinds_of((years, multiples))
    is_later = np.arange(years.max(initial=0) + 1) >= years[first, None]
    return Pattern(np.where(is_later, multiples[first, None], 1.0), row)


def aligned(*tables: ByYear) -> list[ByYear]:
    """With each last year going on, so that they broadcast together."""
    years = np.arange(max(table.shape[1] for table in tables))
    return [
        x if x.shape[1] in (1, len(years)) else x[:, np.minimum(years, x.shape[1] - 1)]
        for x in tables
    ]


def combined(function: Callable[..., ByYear], *patterns: Pattern) -> Pattern:
    """A function of several patterns, year by year, once for each combination of their rows."""
    first, row = kinds_of([pattern.row for pattern in patterns])
    return Pattern(function(*aligned(*(x.table[x.row[first]] for x in patterns))), row)


def whole_pattern(rows: Rows, name: str) -> Pattern:
    """A term's level part and its pattern together."""
    level = level_pattern(rows.terms[name])
    return combined(np.multiply, level, rows.patterns[name]) if name in rows.patterns else level


def with_pattern(rows: Rows, name: str, whole: Pattern) -> Rows:
    ones = arrays_of(whole).broadcast_to(1.0, len(rows.duration))
    return rows._replace(terms=rows.terms | {name: ones}, patterns=rows.patterns | {name: whole})


def has_multiples(rows: Rows, name: str) -> bool:
    return name in rows.patterns or bool(np.any(rows.terms[name] != 1))


def times(rows: Rows, name: str, multiples: Pattern) -> Rows:
    """With one term multiplied in each policy year."""
    if name in rows.patterns:
        multiples = combined(np.multiply, rows.patterns[name], multiples)
    return rows._replace(patterns=rows.patterns | {name: multiples})


def sparing_fee(multiples: ByYear, schedule: ByYear, planned: ByYear, fee_share: ByYear) -> ByYear:
    """The `premium_schedule` once all of the premium but its fee has been multiplied."""
    fee = fee_share / arrays_of(planned).where(planned > 0, planned, 1.0)
    return multiples * schedule + (1 - multiples) * fee


def with_multiples(rows: Rows, multiples: Pattern) -> Rows:
    """With these multiples on the premium in each policy year, on top of any schedule."""
    if rows.fee_share is None:
        return times(rows, "premium_schedule", multiples)
    schedules = (whole_pattern(rows, name) for name in ("premium_schedule", "planned_schedule"))
    schedule = combined(sparing_fee, multiples, *schedules, level_pattern(rows.fee_share))
    return with_pattern(rows, "premium_schedule", schedule)


def with_fee(rows: Rows, share: ByPolicy) -> Rows:
    """Take this share of `premium_rate` for a fee, to which the schedules so far do not apply."""
    if not share.any():
        return rows
    rows = rows._replace(fee_share=share)
    if has_multiples(rows, "planned_schedule"):
        planned = combined(
            lambda multiples, share: multiples + share * (1 - multiples),
            whole_pattern(rows, "planned_schedule"),
            level_pattern(share),
        )
        rows = with_pattern(rows, "planned_schedule", planned)
    if has_multiples(rows, "premium_schedule"):
        level = with_pattern(rows, "premium_schedule", level_pattern(np.ones_like(share)))
        rows = with_multiples(level, whole_pattern(rows, "premium_schedule"))
    return rows
