"""One class's cells, arranged as the cohorts that the model follows."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxins.calibration.experience import EVENTS

_PADDING = 8  # Sizes are multiples of this, so that like studies share a compiled program.
_MOST_COHORTS = 256
_PRICE_BAND = 0.1


class Cohorts(NamedTuple):
    """The last axis is deaths and lapses. What was not observed has no exposure."""

    ages: Float[Any, " cohorts"]
    premium_rates: Float[Any, " cohorts"]  # As the model sees them.
    exposure: Float[Any, "cohorts years 2"]
    events: Float[Any, "cohorts years 2"]
    weights: Float[Any, "cohorts years 2"]  # Below 1 where counts scatter more as they grow.
    held: Float[Any, "cohorts years 2"] | None = None  # A table's forces, or NaN.


def company_rates(cells: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each year of issue age's mean age, and the geometric mean of its premium rates."""
    means = (
        cells.group_by(band=pl.col("issue_age").floor())
        .agg(_mean(pl.col("issue_age")), _mean(pl.col("premium_rate").log()).exp())
        .sort("band")
    )
    return means["issue_age"].to_numpy(), means["premium_rate"].to_numpy()


def _mean(values: pl.Expr) -> pl.Expr:
    """Weighted by exposure, and exact where the values are all the same."""
    exposure = pl.col("exposure")
    return values.min() + ((values - values.min()) * exposure).sum() / exposure.sum()


def arrange(cells: pl.DataFrame, premium_rates: np.ndarray) -> tuple[Cohorts, np.ndarray]:
    """The cohorts, and each cell's. Many are merged by year of age, and in price bands of 10%."""
    cells = cells.with_columns(price=np.log(premium_rates))
    age, price = pl.col("issue_age"), pl.col("price")
    if cells.n_unique(["issue_age", "price"]) > _MOST_COHORTS:
        band = age.floor().alias("year"), (price / _PRICE_BAND).round().alias("band")
        cells = cells.with_columns(_mean(age).over(band), _mean(price).over(band))
    distinct, cohort = np.unique(cells.select(age, price).to_numpy(), axis=0, return_inverse=True)
    cohort, year = cohort.ravel(), cells["policy_year"].to_numpy() - 1
    count, years = (-(-size // _PADDING) * _PADDING for size in (len(distinct), year.max() + 1))
    ages, prices = np.pad(distinct, ((0, count - len(distinct)), (0, 0)), "edge").T

    counts = cells.select(EVENTS).to_numpy()
    exposure, events = np.zeros((2, count, years, 2))
    np.add.at(exposure, (cohort, year), cells["exposure"].to_numpy()[:, None] * ~np.isnan(counts))
    np.add.at(events, (cohort, year), np.nan_to_num(counts))
    return Cohorts(ages, np.exp(prices), exposure, events, np.ones_like(events)), cohort
