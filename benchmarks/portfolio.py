"""Whole life on the step model: jaxins against Numba and SciPy, and its growth with the steps."""

import numpy as np
import polars as pl
from ageing import DRIFT, ELASTICITY, FORCE, REFERENCE, VOLATILITY, model_with, rates_on
from baselines import numba_rates, scipy_rates
from harness import insist, print_table, race, timed

import jaxins as ji

POLICIES, SCIPY_SAMPLE = 500_000, 1_000


def pricer(model, policies):
    return lambda: ji.price_portfolio(model, policies)["break_even_premium"].to_numpy()


def against_baselines(policies):
    ages, multipliers, sums = (column.to_numpy() for column in policies.drop("policy_id"))
    basis = (*rates_on(64), (DRIFT, VOLATILITY**2 / 2, FORCE, REFERENCE, ELASTICITY))
    contenders = {
        "jaxins": pricer(model_with(64, ji.Point(0.0)), policies),
        "jaxins, Normal population": pricer(model_with(64, ji.Normal(0.0, 3.0)), policies),
        "Numba, parallel": lambda: numba_rates(ages, multipliers, *basis),
        "SciPy": lambda: scipy_rates(ages[:SCIPY_SAMPLE], multipliers[:SCIPY_SAMPLE], *basis),
    }
    first = {name: timed(function) for name, function in contenders.items()}
    ours, (theirs, sweeps) = first["jaxins"][1] / sums, first["Numba, parallel"][1]
    gaps = {
        "Numba, parallel": np.max(np.abs(theirs / ours - 1)),
        "SciPy": np.max(np.abs(first["SciPy"][1] / ours[:SCIPY_SAMPLE] - 1)),
    }
    insist(max(gaps.values()) < 1e-10, f"the premiums disagree: {gaps}")
    insist(np.isfinite(first["jaxins, Normal population"][1]).all(), "a Normal policy failed")

    warm = race(contenders, rounds=7)
    compiling = {name: first[name][0] - warm[name] for name in contenders if name != "SciPy"}
    warm["SciPy"] *= POLICIES / SCIPY_SAMPLE
    print_table(
        f"{POLICIES:,} policies, 64 steps (Numba: {sweeps / POLICIES:.1f} sweeps a policy)",
        ["", "Warm, s", "Times jaxins' time", "Compiling, s", "Largest gap to jaxins"],
        [
            [
                name,
                f"{seconds:.3g}",
                f"{seconds / warm['jaxins']:.1f}",
                f"{compiling[name]:.1f}" if name in compiling else "",
                f"{gaps[name]:.0e}" if name in gaps else "",
            ]
            for name, seconds in warm.items()
        ],
    )


def growth_with_steps(policies):
    contenders = {n: pricer(model_with(n, ji.Point(0.0)), policies) for n in (64, 160, 320, 640)}
    for function in contenders.values():
        function()
    warm = race(contenders, rounds=3)
    rows = [[n, f"{seconds:.3g}", f"{seconds / warm[64]:.1f}"] for n, seconds in warm.items()]
    print_table(f"{len(policies):,} policies", ["Steps", "Warm, s", "Times 64 steps' time"], rows)

    model = model_with(100_000, ji.Point(40.0))
    insist(ji.break_even(model, ji.Contract()).ok, "100,000 steps did not solve")
    seconds, _ = timed(lambda: ji.break_even(model, ji.Contract()))
    print(f"\nOne `break_even` on 100,000 steps: {seconds:.2f} s, warm.")


if __name__ == "__main__":
    random = np.random.default_rng(0)
    portfolio = pl.DataFrame(
        {
            "policy_id": np.arange(POLICIES),
            "issue_age": random.uniform(20, 80, POLICIES),
            "mortality_multiplier": random.uniform(0.5, 3, POLICIES),
            "sum_insured": random.uniform(1e4, 1e6, POLICIES),
        }
    )
    against_baselines(portfolio)
    growth_with_steps(portfolio)
