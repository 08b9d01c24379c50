"""A classical double-decrement projection, a year and a payment at a time, in plain Python."""

import math

from cases import soa_rates


def select_rates(identity, issue_age):
    select, ultimate = soa_rates(identity, 0), soa_rates(identity, 1)
    return [
        select.get((issue_age, year), ultimate[min(issue_age + year - 1, max(ultimate))])
        for year in range(1, 301)
    ]


def lapse_rates(identity):
    by_year = soa_rates(identity, 0)
    return [by_year[min(year, max(by_year))] for year in range(1, 301)]


def in_year(values, year):
    return values[min(year, len(values) - 1)] if isinstance(values, list) else values


def discount(spots, time):
    """Forward rates are constant within a year, and the last one goes on."""
    factors = [1.0] + [(1 + spot) ** -n for n, spot in enumerate(spots, start=1)]
    year = min(math.floor(time), len(spots) - 1)
    return factors[year] * (factors[year + 1] / factors[year]) ** (time - year)


def project(deaths, lapses, spots, premium, terms, start=0):
    """Value at `start` of premiums, and of all outgo, per policy then in force; and yearly sums."""
    m, term = terms["frequency"], terms.get("term", len(deaths))
    in_force, income, outgo, years = 1.0, 0.0, 0.0, []
    for year in range(start, term):
        death, lapse = -math.log(1 - deaths[year]), -math.log(1 - lapses[year])
        due = premium / m * (year < terms.get("premium_term", term))
        cost = in_year(terms.get("policy_expense", 0), year) / m
        cost += due * in_year(terms.get("premium_expense", 0), year)
        per_exit = death * (terms["sum_insured"] + terms.get("claim_expense", 0))
        per_exit += lapse * in_year(terms.get("surrender_values", 0), year)
        first = terms.get("initial_expense", 0) * (year == 0)
        outgo, net = outgo + first, -first
        for period in range(m):
            exits = in_force * (1 - math.exp(-(death + lapse) / m))
            paid = exits * per_exit / (death + lapse)
            if (year, period) == (term - 1, m - 1):
                paid += (in_force - exits) * terms.get("maturity_benefit", 0)
            now, later = (discount(spots, year + p / m) for p in (period, period + 1))
            income += in_force * due * now
            outgo += in_force * cost * now + paid * later
            net += in_force * (due - cost) - paid
            in_force -= exits
        years.append(net)
    return income / discount(spots, start), outgo / discount(spots, start), years


def break_even(deaths, lapses, spots, terms):
    def profit(premium):
        income, outgo, _ = project(deaths, lapses, spots, premium, terms)
        return income * (1 - terms.get("profit_margin", 0)) - outgo

    return -profit(0) / (profit(1) - profit(0))
