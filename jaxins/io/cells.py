"""Assemble a table from its cells, whichever format they came in."""

import numpy as np

from jaxins.errors import InputError
from jaxins.model.table import Decrement, Table

_OLDEST = 200


def table_of(
    name: str,
    decrement: Decrement | None,
    by_age: dict[int, float],
    by_year: dict[tuple[int | None, int], float],
) -> Table:
    """`by_year` is keyed by issue age, or `None`, and by duration, which may count from 0 or 1."""
    for key in (*by_age, *(part for pair in by_year for part in pair if part is not None)):
        if not 0 <= key <= _OLDEST:
            raise InputError(
                f"{name}: ages and years must be from 0 to {_OLDEST}, but one is {key}"
            )
    first_age, ultimate = min(by_age, default=0), None
    if by_age:
        ages = range(first_age, max(by_age) + 1)
        for age in ages:
            if age not in by_age:
                raise InputError(f"{name} has no rate at age {age}; it needs one for every age")
        ultimate = np.array([by_age[age] for age in ages])

    first_issue_age, select = None, None
    if by_year:
        issue_ages = [age for age, _ in by_year if age is not None]
        first_issue_age = min(issue_ages, default=None)
        lowest, first_year = first_issue_age or 0, min(1, *(year for _, year in by_year))
        last_year = max(year for _, year in by_year)
        select = np.full(
            (max(issue_ages, default=0) - lowest + 1, last_year - first_year + 1), np.nan
        )
        for (issue_age, year), rate in by_year.items():
            select[(issue_age or 0) - lowest, year - first_year] = rate
    return Table(name, decrement, first_age, ultimate, first_issue_age, select)
