"""Actual against expected, from a frame with a row for each cell and kind of exit."""

import numpy as np
import polars as pl

from jaxins.calibration.experience import EVENTS
from jaxins.calibration.identify import Z_95
from jaxins.calibration.rounds import unit_deviance
from jaxins.errors import InputError

_PRICE_BANDS = 5


def residuals(
    cells: pl.DataFrame, hazards: np.ndarray, dispersion: np.ndarray, growth: np.ndarray
) -> pl.DataFrame:
    """`residual` is the signed root of the cell's deviance over the dispersion."""
    frames = []
    for side, events in enumerate(EVENTS):
        actual, expected = cells[events].to_numpy(), cells["exposure"].to_numpy() * hazards[:, side]
        deviance = np.maximum(unit_deviance(actual, expected), 0.0)
        scatter = dispersion[side] * (1 + growth[side] * expected)
        frame = cells.drop(EVENTS).with_columns(
            exit=pl.lit(events),
            actual=cells[events],
            expected=expected,
            deviance=deviance,
            dispersion=scatter,
            residual=np.sign(actual - expected) * np.sqrt(deviance / scatter),
        )
        frames.append(frame.drop_nulls("actual"))
    return pl.concat(frames)


def actual_to_expected(cells: pl.DataFrame, by: str, classes: tuple[str, ...]) -> pl.DataFrame:
    """The interval is Byar's for a Poisson count, widened by the dispersion."""
    groups = {
        "age": (pl.col("issue_age") + pl.col("policy_year") - 1) // 5 * 5,
        "issue_age": pl.col("issue_age") // 5 * 5,
        "policy_year": pl.col("policy_year"),
        **{name: pl.col(name) for name in classes},
    }
    if "relative_price" in cells.columns:
        price = pl.col("relative_price")
        rank = price.round(3).rank("dense")
        band = (rank - 1) * _PRICE_BANDS // rank.max()
        groups["price"] = (price * pl.col("exposure")).sum().over(band) / pl.col(
            "exposure"
        ).sum().over(band)
    if by not in groups:
        raise InputError(f"these cells can be grouped by {', '.join(groups)}, but not by {by!r}")
    count, ratio = pl.col("expected") / pl.col("variance"), pl.col("actual") / pl.col("expected")

    def end(extra: int, z: float) -> pl.Expr:
        events = pl.col("actual") * count + extra
        cube = events * (1 - 1 / (9 * events) + z / (3 * events.sqrt())) ** 3
        return (cube / (pl.col("expected") * count)).fill_nan(0.0).clip(0.0)

    return (
        cells.with_columns(variance=pl.col("expected") * pl.col("dispersion"), group=groups[by])
        .group_by("exit", pl.col("group").alias(by))
        .agg(pl.col("exposure", "actual", "expected", "deviance", "variance").sum())
        .with_columns(ratio=ratio, lower=end(0, -Z_95), upper=end(1, Z_95))
        .drop("variance")
        .sort("exit", by)
    )
