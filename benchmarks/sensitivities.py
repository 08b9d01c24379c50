"""Premiums with all 128 step sensitivities, against plain evaluations and against bumping."""

import functools

import equinox as eqx
import numpy as np
import polars as pl
from ageing import model_with
from harness import insist, print_table, race

import jaxins as ji
from jaxins.book.methods.kernel import CHUNK, _returns
from jaxins.model.model import share_edges, with_mortality_times
from jaxins.runtime.chunks import map_chunks

POLICIES, BUMPS_TIMED, STEP = 200_000, 4, 1e-4
MODEL = model_with(64, ji.Point(0.0))
STEPS = {
    "mortality.rates": lambda m: m.mortality.rates,
    "lapse.base.rates": lambda m: m.lapse.base.rates,
}


@eqx.filter_jit
@eqx.filter_vmap
def expected_returns(age, multiplier, rate):
    model = eqx.tree_at(lambda m: m.population.x, with_mortality_times(MODEL, multiplier), age)
    return ji.expected_return(model, ji.Contract(), rate)


def bumped(policies, column, share):
    where = list(STEPS.values())[column // 64]
    model = eqx.tree_at(where, MODEL, replace_fn=lambda x: x.at[column % 64].multiply(1 + share))
    return ji.price_portfolio(model, policies)["break_even_premium"].to_numpy()


def main():
    random = np.random.default_rng(0)
    ages, multipliers = random.uniform(20, 80, POLICIES), random.uniform(0.5, 3, POLICIES)
    policies = pl.DataFrame(
        {"issue_age": ages, "mortality_multiplier": multipliers, "sum_insured": 1.0}
    )
    rates = bumped(policies, 0, 0.0)
    kernel, columns = functools.partial(_returns, share_edges(MODEL)), (ages, multipliers, rates)
    contenders = {
        "Premiums and 128 sensitivities": lambda: ji.sensitivities(
            MODEL, policies, parameters=list(STEPS)
        ).matrix(),
        "VAR, by `expected_return`": lambda: map_chunks(expected_returns, columns, 128),
        "VAR, by the portfolio's cut-down sweep": lambda: map_chunks(
            kernel, (*columns, None), CHUNK
        ),
        "Bump and reprice": lambda: [bumped(policies, n, STEP) for n in range(BUMPS_TIMED)],
    }
    slopes, *_ = (function() for function in contenders.values())
    few, values = policies.head(500), np.concatenate([where(MODEL) for where in STEPS.values()])
    differences = [(bumped(few, n, STEP) - bumped(few, n, -STEP)) / (2 * STEP) for n in range(128)]
    gap = np.max(np.abs(slopes[:500] * values - np.transpose(differences)) / rates[:500, None])
    insist(gap < 1e-6, f"elasticities differ from central differences by {gap:.0e}")

    warm = race(contenders, rounds=3)
    warm["Bump and reprice"] *= 129 / BUMPS_TIMED
    ours = warm["Premiums and 128 sensitivities"]
    print_table(
        f"{POLICIES:,} policies (largest gap to central differences: {gap:.0e} of the premium)",
        ["", "Warm, s", "Times the first's time", "The first, in these"],
        [[name, f"{s:.3g}", f"{s / ours:.2f}", f"{ours / s:.2f}"] for name, s in warm.items()],
    )


if __name__ == "__main__":
    main()
