"""Individual lives through renewals, simulated in plain NumPy from the model's own words."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def simulate(basis, age, deaths, lapse, schedule, lives=1_000_000, seed=0):
    """For each year: those who start it, its deaths with those in grace, and its leavers.

    Health takes its mid-year value for the whole year. Lapses come at its end, after the deaths.
    """
    random, health, renewal = np.random.default_rng(seed), basis.selection, basis.renewal
    tolerance, slope, scatter, inert = (
        np.asarray(getattr(renewal, name))
        for name in ("tolerance", "age_slope", "scatter", "inert")
    )
    spread, beta = health["health_spread"], float(renewal.health_effect)
    jumps = np.log(np.maximum.accumulate(schedule) / schedule[0])

    def moved(y, years):
        fading = np.exp(-health["reversion"] * years)
        return fading * y + spread * np.sqrt(1 - fading**2) * random.standard_normal(len(y))

    def level_for(rate, frailty, weights):
        return brentq(lambda a: weights @ -np.expm1(-a * frailty) / weights.sum() - rate, 0, 10)

    def willing(round_, relative, jump):
        score = tolerance[round_] + slope[round_] * (age - 45) / 10 + np.log1p(beta * relative)
        chance = expit((score - jump) / scatter[round_])
        chance += expit(-score / scatter[round_]) * np.exp(-((jump / 0.2) ** 2))
        return inert[round_] + (1 - inert[round_]) * chance

    y = health["initial_spread"] * random.standard_normal(lives)
    on_tables, present, found = np.ones(lives), np.ones(lives, bool), []
    for year, rate in enumerate(deaths):
        y = moved(y, 1.0 if year else 0.5)
        force = level_for(rate, np.exp(y), on_tables) * np.exp(y)
        on_tables *= np.exp(-force)
        relative, stays = force / force[present].mean(), np.ones(lives)
        for lag in range(year):
            if jumps[year - lag] > jumps[year - lag - 1]:
                round_ = min(lag, len(inert) - 1)
                stays *= willing(round_, relative, jumps[year - lag])
                stays /= willing(round_, relative, jumps[year - lag - 1])
        leaves = present & (random.random(lives) > stays)
        in_grace = random.random(lives) < -np.expm1(-force * float(renewal.grace_days) / 365)
        present &= ~leaves
        dies = present & (random.random(lives) < -np.expm1(-force))
        found.append((present.sum(), dies.sum() + (leaves & in_grace).sum(), leaves.sum()))
        present &= ~dies & (random.random(lives) > lapse)
    return np.transpose(found)
