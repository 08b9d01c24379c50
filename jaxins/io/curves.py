"""Read a yield curve."""

from pathlib import Path

import numpy as np

from jaxins.errors import InputError
from jaxins.io.files import PathLike
from jaxins.io.tables import read_keyed_rates
from jaxins.model.checks import Rule

_COLUMNS = {
    "term": ("maturity", "year", "years", "tenor"),
    "rate": ("spot", "spot_rate", "zero_rate"),
}
_TERM = Rule("a whole number of years from 1 to 200", lambda x: np.isin(x, np.arange(1, 201)))
_RATE = Rule("between -1 and 1, as in 0.04 or 4%", lambda x: abs(x) < 1)


def read_curve(path: PathLike, *, decimal: str | None = None) -> list[float]:
    """Spot rates for 1, 2, 3, ... years, from a sheet with the columns `term` and `rate`.

    Rates are annual and effective. Between the terms given, the forward rate is constant.
    """
    _, points = read_keyed_rates(Path(path), _COLUMNS, (_TERM, _RATE), decimal)
    if not points:
        raise InputError(f"{path} holds no rates")
    terms, rates = np.transpose(sorted({0: 0.0, **points}.items()))
    years = np.arange(1, int(terms[-1]) + 1)
    between = np.expm1(np.interp(years, terms, terms * np.log1p(rates)) / years)
    return [points.get(year, rate) for year, rate in enumerate(between.tolist(), start=1)]
