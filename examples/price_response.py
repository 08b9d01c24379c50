"""How lapse responds to price: python examples/price_response.py lapse_by_premium_jump.csv

The file holds the SOA/RGA 2014 study of term policies whose premium jumps after ten level years,
with the columns premium_jump_ratio, duration, exposure_count and lapse_count. It has no deaths.
"""

import sys

import jax
import polars as pl

import jaxins as ji

jax.config.update("jax_enable_x64", True)


def cells_of(study, duration):
    """One duration's lapses by the middle of each band, and years 6 to 9 as a jump of 1."""
    band = pl.col("premium_jump_ratio").str.extract(r"(\d+)\.01").cast(pl.Float64) + 0.5
    jump = pl.when(pl.col("duration") == duration).then(band).when(duration="6-9").then(1.0)
    totals = study.group_by(premium_rate=jump).agg(pl.col("exposure_count", "lapse_count").sum())
    # The study counts a whole year for each lapse, so its ratio is an annual rate.
    hazard = -(1 - pl.col("lapse_count") / pl.col("exposure_count")).log()
    return totals.drop_nulls().select(
        "premium_rate",
        issue_age=0,
        policy_year=1,
        exposure=pl.col("lapse_count") / hazard,
        lapses="lapse_count",
    )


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
    study, base = pl.read_csv(sys.argv[1]), ji.StepRate([], [0.05])
    shock = fit_response(cells_of(study, "10"), ji.SaturatingLapse(base, 1.0, 1.0, 30.0))
    print(f"Year 10, saturating, misses by {miss_in_points(shock):.2f} points\n{shock}")
    lasting = fit_response(cells_of(study, "13+"), ji.PowerLapse(base, 1.0, 1.0))
    print(f"From year 13, a power, misses by {miss_in_points(lasting):.2f} points\n{lasting}")
