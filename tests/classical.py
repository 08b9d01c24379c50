"""The classical annual premium for whole life, from plain sums over a table's own rates."""

import numpy as np


def rates_from(table, age, years=300):
    """Select where there is a rate, and else ultimate. The last one goes on."""
    table, row = table.as_mortality(), []
    if table.by_year is not None:
        number = 0 if table.first_issue_age is None else age - table.first_issue_age
        row = table.by_year[number].tolist() if 0 <= number < len(table.by_year) else []
        if row and np.isnan(row).all():
            return None
    rates = []
    for year in range(years):
        if year < len(row) and row[year] >= 0:
            rates.append(row[year])
        elif table.by_age is not None and age + year >= table.first_age:
            rates.append(table.by_age[min(age + year - table.first_age, len(table.by_age) - 1)])
        elif table.by_age is None and rates and not any(rate >= 0 for rate in row[year:]):
            rates.append(rates[-1])
        else:
            return None
    return np.array(rates)


def covered_ages(table):
    """The rates from each issue age that the table lists, unless all die in the first year."""
    table, last = table.as_mortality(), 119
    ends = [(table.first_age, table.by_age), (table.first_issue_age, table.by_year)]
    last = max(
        (first + len(x) - 1 for first, x in ends if x is not None and first is not None),
        default=last,
    )
    found = {age: rates_from(table, age) for age in range(last + 1)}
    return {age: rates for age, rates in found.items() if rates is not None and rates[0] < 1}


def annual_premium(deaths, lapse, interest=0.04):
    """Per unit, with both decrements at constant forces, and claims at the end of the year."""
    stays = (1 - deaths) * (1 - lapse)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(deaths == 1, 1, np.nan_to_num(np.log1p(-deaths) / np.log(stays)))
    reach = np.cumprod(np.append(1, stays[:-1] / (1 + interest)))
    reach[-1] /= 1 - stays[-1] / (1 + interest)
    return reach @ ((1 - stays) * share) / (1 + interest) / reach.sum()
