"""Monte Carlo against vectorised NumPy: raw speed, and the time to reach a given error."""

import jax
import numpy as np
from ageing import DRIFT, ELASTICITY, FORCE, REFERENCE, VOLATILITY, model_with, rates_on
from harness import insist, print_table, race, timed

import jaxins as ji

PATHS, STEPS_PER_YEAR, YEARS = 65_536, 12, 64
MEAN, STD, PREMIUM = 45.0, 3.0, 0.012
EDGES, MORTALITY, BASE_LAPSE = rates_on(64)
LAPSE = BASE_LAPSE * (PREMIUM / REFERENCE) ** ELASTICITY
WIDTH = 1 / STEPS_PER_YEAR


def numpy_weighted(paths=PATHS, batch=8192):
    """The same estimator's work: weighted paths, in batches that stay in the cache."""
    random, results = np.random.default_rng(0), []
    killing = FORCE + MORTALITY + LAPSE
    decay = np.exp(-killing * WIDTH)
    gain = (PREMIUM - MORTALITY) * (1 - decay) / killing
    for _ in range(paths // batch):
        x = MEAN + DRIFT * WIDTH / 2 + STD * random.standard_normal(batch)
        weight, result = np.ones(batch), np.zeros(batch)
        for _ in range(YEARS * STEPS_PER_YEAR):
            step = np.searchsorted(EDGES, x)
            result += weight * gain[step]
            weight *= decay[step]
            x += random.normal(DRIFT * WIDTH, VOLATILITY * WIDTH**0.5, batch)
        results.append(result)
    return np.mean(results), np.std(results) / paths**0.5


def numpy_lives(lives=PATHS):
    """Real deaths and lapses. Lives that have left are dropped, and cost nothing more."""
    random, results = np.random.default_rng(0), []
    x = MEAN + DRIFT * WIDTH / 2 + STD * random.standard_normal(lives)
    hazard_left, hazards, time = random.standard_exponential(lives), MORTALITY + LAPSE, 0.0
    while len(x):
        step = np.searchsorted(EDGES, x)
        hazard_left -= hazards[step] * WIDTH
        time += WIDTH
        leaves = hazard_left < 0
        where = step[leaves]
        discount = np.exp(-FORCE * (time + hazard_left[leaves] / hazards[where]))
        died = random.random(len(where)) * hazards[where] < MORTALITY[where]
        results.append(PREMIUM * (1 - discount) / FORCE - died * discount)
        x, hazard_left = x[~leaves], hazard_left[~leaves]
        x += random.normal(DRIFT * WIDTH, VOLATILITY * WIDTH**0.5, len(x))
    results = np.concatenate(results)
    return results.mean(), results.std() / lives**0.5


def main():
    model, contract = model_with(64, ji.Normal(MEAN, STD)), ji.Contract()
    solver = ji.MonteCarlo(jax.random.key(0), PATHS, steps_per_year=STEPS_PER_YEAR, horizon=YEARS)

    def ours():
        estimate = ji.estimate_return(model, contract, PREMIUM, solver)
        return float(estimate.value), float(estimate.standard_error)

    # jaxins stops early once under 1e-7 is left, so make sure that it does all the steps too.
    left = ji.project(model, contract, PREMIUM, YEARS - 1).in_force * np.exp(-FORCE * (YEARS - 1))
    insist(left > 2e-7, f"jaxins would stop before the horizon, with {left} left")

    contenders = {
        "jaxins": ours,
        "NumPy, weighted paths": numpy_weighted,
        "NumPy, deaths and lapses": numpy_lives,
    }
    first = {name: timed(function) for name, function in contenders.items()}
    exact = float(ji.expected_return(model, contract, PREMIUM))
    for name, (_, (value, error)) in first.items():
        insist(abs(value - exact) < 4 * error, f"{name} gave {value} ± {error}, not {exact}")
    warm = race(contenders, rounds=5)
    effort = {name: warm[name] * first[name][1][1] ** 2 for name in contenders}
    path_steps = PATHS * YEARS * STEPS_PER_YEAR
    compiling = first["jaxins"][0] - warm["jaxins"]
    print_table(
        f"Monte Carlo, {PATHS:,} paths (jaxins compiles in {compiling:.1f} s)",
        ["", "Warm, s", "Million path-steps a second", "Standard error", "Time to the same error"],
        [
            [
                name,
                f"{warm[name]:.2f}",
                "" if "deaths" in name else f"{path_steps / warm[name] / 1e6:.0f}",
                f"{first[name][1][1]:.1e}",
                f"{effort[name] / effort['jaxins']:.0f}",
            ]
            for name in contenders
        ],
    )


if __name__ == "__main__":
    main()
