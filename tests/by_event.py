"""Any payments on one policy, followed from one due date to the next in plain Python."""

import math
from types import SimpleNamespace

import numpy as np
from by_hand import in_year
from scipy.optimize import brentq


def events(policy, deaths, lapses):
    """Each event, its policy year from 0, time from today, chance, and if it closes a period.

    `deaths` and `lapses` give a policy year's annual rates. Lapses come on due dates, after deaths.
    """
    m, duration, lives = policy["frequency"], policy.get("duration", 0.0), 1.0
    term, now = policy.get("term") or 1500, max(duration, 0)
    if duration <= 0:
        yield "issue", 0, -duration, 1.0, False
    for period in range(math.floor(now * m + 1e-9), term * m):
        year, start, end = period // m, period / m, (period + 1) / m
        if start > now - 1e-9:
            yield "due_date", year, start - duration, lives / m, False
        died = lives * (1 - (1 - deaths(year)) ** (end - max(start, now)))
        lapsed = (lives - died) * (1 - (1 - lapses(year)) ** (1 / m))
        lives -= died + lapsed
        yield "death", year, end - duration, died, True
        yield "lapse", year, end - duration, lapsed, True
        if (period + 1) % m == 0:
            yield "year_end", year, end - duration, lives, True
    if policy.get("term"):
        yield "expiry", term - 1, term - duration, lives, True


def policy_year(policy, year):
    def premium(year):
        paying = year < (policy.get("premium_term") or math.inf)
        return paying * policy["premium"] * in_year(policy.get("premium_schedule", 1), year)

    changing = len(np.atleast_1d(policy.get("premium_schedule", 1))) + (
        policy.get("premium_term") or 0
    )
    known = min(year + 1, changing + 1)
    worked_out = {
        "year": year + 1,
        "age": policy["issue_age"] + year,
        "premium": premium(year),
        "premiums_paid": sum(map(premium, range(known))) + (year + 1 - known) * premium(year),
        "cover": policy["sum_insured"] * in_year(policy.get("benefit_schedule", 1), year),
        "cash_value": in_year(policy.get("surrender_values", 0), year),
    }
    return SimpleNamespace(**policy | worked_out)


def flows(policy, payments, deaths, lapses):
    """Each payment's name, time, expected amount and whether it closes a period."""
    payments = {
        "premiums": ("due_date", lambda p: p.premium),
        "claims": ("death", lambda p: p.cover),
        "surrenders": ("lapse", lambda p: p.cash_value),
        **payments,
    }
    for event, year, time, chance, closes in events(policy, deaths, lapses):
        for name, (on, amount) in payments.items():
            if on == event:
                yield name, time, chance * amount(policy_year(policy, year)), closes


def values(policy, payments, deaths, lapses, discount=lambda time: 1.04**-time):
    found = dict.fromkeys(["premiums", "claims", "surrenders", *payments], 0.0)
    for name, time, amount, _ in flows(policy, payments, deaths, lapses):
        found[name] += amount * discount(time)
    return found | {"value": 2 * found["premiums"] - sum(found.values())}


def at_price(rate, price, elasticity):
    """Where all lives are alike, the force of lapse goes as a power of the price."""
    return 1 - (1 - rate) ** price**elasticity


def first_zero(function, lowest, highest, points=400):
    grid = np.geomspace(lowest, highest, points)
    signs = np.sign([function(x) for x in grid])
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    return brentq(function, *grid[changes[0] :][:2], xtol=1e-13) if len(changes) else None
