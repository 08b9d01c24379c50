"""How lapse responds to price: python examples/price_response.py lapse_by_premium_jump.csv

The file holds the SOA/RGA 2014 study of term policies whose premium jumps after ten level years,
with the columns premium_jump_ratio, duration, exposure_count and lapse_count. It has no deaths.
"""

import sys

import jax
import numpy as np
import polars as pl

import jaxins as ji

jax.config.update("jax_enable_x64", True)


def cells_of(study, duration):
    """One duration's lapses by the middle of each band, and years 6 to 9 as a jump of 1."""
    band = pl.col("premium_jump_ratio").str.extract(r"(\d+)\.01").cast(pl.Float64) + 0.5
    jump = pl.when(pl.col("duration") == duration).then(band).when(duration="6-9").then(1.0)
    totals = study.group_by(premium_rate=jump).agg(pl.col("exposure_count", "lapse_count").sum())
    # The study counts a whole year for each lapse. A few tiny bands lose all their policies.
    cells = totals.drop_nulls().filter(pl.col("lapse_count") < pl.col("exposure_count"))
    cells = cells.with_columns(issue_age=0, policy_year=1)
    return ji.experience_from_cells(cells, initial_exposure=True)


def fit_response(cells, response):
    no_health = ji.BrownianMotion(1.0, 0.0), ji.Point(0.0), ji.StepRate([], [0.0])
    model = ji.Model(*no_health, response, ji.Interest(annual=0.04))
    grid = ji.Grid(8, 1, extrapolate=False)
    return ji.calibrate(cells, model, freeze=["health", "population"], grid=grid)


def miss_in_points(fit):
    actual, expected = (1 - (-pl.col(n) / pl.col("exposure")).exp() for n in ("actual", "expected"))
    jumps = fit.residuals.filter(pl.col("premium_rate") > 1)
    return 100 * jumps.select(((actual - expected) ** 2).mean().sqrt()).item()


if __name__ == "__main__":
    study, start = pl.read_csv(sys.argv[1]), ji.SaturatingLapse(ji.StepRate([], [0.05]), 1, 1, 30)
    fits = {year: fit_response(cells_of(study, year), start) for year in ("10", "11", "12", "13+")}
    print(f"In year 10 the saturating response misses by {miss_in_points(fits['10']):.2f} points.")
    for year, fit in fits.items():
        print(f"Year {year}: {fit}")

    # One elasticity for all years: each year's counts by the present value of those in force.
    staying = np.exp(-float(fits["10"].model().lapse.base.rates[0])) / 1.04
    weights = -np.diff(staying ** np.arange(4), append=0)
    level = weights @ [float(fit.model().lapse.elasticity) for fit in fits.values()]
    print(f"With weights {weights.round(3)}, the level elasticity is {level:.2f}.")
