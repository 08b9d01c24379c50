"""Experience simulated life by life in NumPy, from a step model with known parameters."""

import numpy as np
import polars as pl

import jaxins as ji

EDGES, VOLATILITY, SPREAD, REFERENCE = np.array([45.0, 55.0, 65.0]), 0.5, 3.0, 0.01
TRUTH = {
    "mortality.rates": np.array([0.01, 0.02, 0.035, 0.08]),
    "lapse.base.rates": np.array([0.08, 0.06, 0.04, 0.02]),
    "lapse.elasticity": np.array([0.7]),
}
YEARS, STEPS_PER_YEAR = 16, 4


def model_of(mortality, lapse, elasticity):
    return ji.Model(
        ji.BrownianMotion(1.0, VOLATILITY),
        ji.Normal(0.0, SPREAD),
        ji.StepRate(EDGES, mortality),
        ji.PowerLapse(ji.StepRate(EDGES, lapse), REFERENCE, np.squeeze(elasticity)),
        ji.Interest(annual=0.04),
    )


def starting_model():
    return model_of([0.02] * 4, [0.05, 0.045, 0.04, 0.035], 0.3)


def simulate(seed, lives=1500):
    """Lives of four issue ages at two prices, each with its exit and its cause."""
    random, (deaths, lapses, elasticity) = np.random.default_rng(seed), TRUTH.values()
    ages = np.repeat([35.0, 42.0, 50.0, 58.0], 2 * lives)
    prices = np.tile([0.007, 0.015], len(ages) // 2)
    step, status = 1 / STEPS_PER_YEAR, np.full(len(ages), "in_force")
    state = (
        ages
        + step / 2
        + np.hypot(SPREAD, VOLATILITY * (step / 2) ** 0.5) * random.normal(size=len(ages))
    )
    duration, multiple = np.full(len(ages), float(YEARS)), (prices / REFERENCE) ** elasticity
    for time in np.arange(0, YEARS, step):
        on = np.searchsorted(EDGES, state)
        waits = random.exponential(size=(2, len(ages))) / [deaths[on], lapses[on] * multiple]
        leaves = (status == "in_force") & (waits.min(axis=0) < step)
        duration[leaves] = time + waits.min(axis=0)[leaves]
        status[leaves] = np.where(waits[0] < waits[1], "death", "lapse")[leaves]
        state += step + VOLATILITY * step**0.5 * random.normal(size=len(ages))
    columns = {"issue_age": ages, "premium_rate": prices, "duration": duration, "status": status}
    return pl.DataFrame(columns)


def fit(seed, **options):
    options = {"freeze": ["health", "population"], "smoothing": 0} | options
    experience = ji.experience_from_policies(simulate(seed))
    return ji.calibrate(
        experience, starting_model(), grid=ji.Grid(32, 1, extrapolate=False), **options
    )


def covered(result):
    """For each true parameter, whether its interval holds it."""
    table = result.parameters.filter(pl.col("parameter").is_in(list(TRUTH)))
    truth = np.concatenate(list(TRUTH.values()))
    return (table["lower"].to_numpy() < truth) & (truth < table["upper"].to_numpy())
