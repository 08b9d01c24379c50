"""Ages and durations from dates. Time is counted in calendar months, and shares of one."""

import datetime
from typing import Any

import numpy as np
import polars as pl

from jaxins.bases.policies import Policies
from jaxins.engine.options import Options
from jaxins.errors import InputError
from jaxins.model.checks import Rule
from jaxins.pricing.contract import LONGEST_TERM

_YEARS = Rule(f"from -{LONGEST_TERM} to {LONGEST_TERM} years", lambda x: abs(x) <= LONGEST_TERM)
_MONTHS = _YEARS._replace(holds=lambda x: _YEARS.holds(x / 12))
_WHOLE_MONTH = 1e-3  # A duration this near a whole month was meant to be one, as 0.1667 years is.


def months_between(start: np.ndarray, end: Any) -> np.ndarray:
    """Where a month lacks the starting day, such as the 29th or the 31st, its last day serves."""
    month = start.astype("datetime64[M]")

    def after(months: np.ndarray) -> np.ndarray:
        first, following = ((month + months + n).astype("datetime64[D]") for n in (0, 1))
        return np.minimum(first + (start - month.astype("datetime64[D]")), following - 1)

    whole = (end.astype("datetime64[M]") - month).astype(int)
    whole -= after(whole) > end
    return whole + (end - after(whole)) / (after(whole + 1) - after(whole))


def _dates(policies: Policies, name: str) -> np.ndarray:
    given = policies.columns[name]
    is_date = given.dtype in (pl.Date, pl.Datetime)
    dates = (
        given.cast(pl.Date)
        if is_date
        else given.cast(pl.String).str.head(10).str.to_date("%Y-%m-%d", strict=False)
    )
    policies.reject(
        dates.is_null().to_numpy(),
        lambda row: f"{name} must be a date such as 2020-12-31, but is {given[row] or 'empty'!r}",
    )
    return dates.fill_null(datetime.date(2000, 1, 1)).to_numpy()


def derive_issue_ages(policies: Policies, age_basis: str) -> None:
    """From the dates of birth and of issue, unless the policies have their own."""
    if "issue_age" not in policies.columns:
        ages = months_between(_dates(policies, "birth_date"), _dates(policies, "issue_date"))
        policies.reject(policies.sound & (ages < 0), "birth_date is after issue_date")
        nearer = ages + 6 * (age_basis == "nearest")
        policies.columns["issue_age"] = pl.Series(np.maximum(nearer, 0) // 12)


def read_dates(policies: Policies, options: Options, needs_year: bool) -> np.ndarray:
    """Each policy's duration in years. It also derives `issue_year` and `years_in_force`.

    An issue date counts only with a valuation date, and then it overrides any stated duration.
    """
    columns, today = policies.columns, options.valuation_date
    today = today and np.datetime64(today)
    wanted = (today is not None or needs_year) and "issue_date" in columns
    issued = _dates(policies, "issue_date") if wanted else None
    if issued is not None and today is not None:
        months = months_between(issued, today)
        policies.reject(
            ~_MONTHS.holds(months), f"issue_date must be {_YEARS.wording} before valuation"
        )
    elif {"duration", "duration_months"} & columns.keys():
        months = 12 * policies.numbers("duration", _YEARS, absent=0.0, blank=0.0)
        stated = policies.numbers("duration_months", _MONTHS, blank=np.nan)
        months = np.nan_to_num(np.where(np.isnan(stated), months, stated), posinf=0, neginf=0)
        months = np.where(np.abs(months - months.round()) < _WHOLE_MONTH, months.round(), months)
    else:
        months = np.broadcast_to(0.0, len(policies))

    if needs_year:
        if issued is None and today is None:
            raise InputError(
                "improvement from a table year needs --valuation-date, or a column issue_date"
            )
        if issued is None:
            day = options.valuation_date
            issued = today.astype("datetime64[M]") + np.floor((day.day - 1) / 31 - months).astype(
                int
            )
        columns["issue_year"] = pl.Series(issued.astype("datetime64[Y]").astype(int) + 1970)
    columns["years_in_force"] = pl.Series(np.floor(months / 12))
    return months / 12
