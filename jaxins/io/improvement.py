"""Read a scale of mortality improvement."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxins.bases.improvement import Improvement
from jaxins.errors import InputError, warn
from jaxins.fields.dates import CALENDAR_YEAR
from jaxins.fields.names import Field, names_in, recognise
from jaxins.fields.units import RATIO, TIME, YEAR
from jaxins.io.files import PathLike
from jaxins.io.rate_columns import (
    WHOLE,
    RateColumns,
    by_number,
    numbered_columns,
    without_open_ends,
)
from jaxins.io.reading import Reading
from jaxins.io.sheets import read_sheet
from jaxins.io.tables import check_fixed_format, open_source
from jaxins.io.xtbml import ProjectionScale, parse_projection_scale
from jaxins.model.checks import Rule

COLUMNS = {
    "age": Field(TIME, ("attained_age", "x")),
    "year": Field(YEAR, ("calendar_year",)),
    "rate": Field(RATIO, ("improvement", "improvement_rate")),
}
ScaleRates = dict[tuple[int, ...], float]  # By age, or by age and calendar year.
_ADVICE = "pass --improvement-per 100 if it is in percent"
_RATE = Rule(f"as in 0.01 or 1% ({_ADVICE})", lambda x: abs(x) < 0.2)
# The SOA's files state their conventions only in their comments.
_NEGATIVE_FALL = re.compile(r"(?i)values are negative reflecting (the )?rate of decrease")
_DAMPED_TREND = re.compile(
    r"e\^\[[−-]G\(t\)λ\(x\)\] with G\(t\) = t\(1/2\) arctan "
    r"\[\(t [−-] (?P<base>\d{4})\)/t\(1/2\)\] where t\(1/2\) = (?P<halving>[1-9]\d{0,3})"
)
_YEARS_OF_TREND = 200


def read_improvement(
    source: PathLike, *, per: float | None = None, sign: str | None = None, **reading: Any
) -> Improvement:
    r"""Read a scale of mortality improvement.

    Args:
        source: "soa:ID", XTbML, or a sheet of `age` with `rate` and, if any, `year`, or with a
            column for each calendar year.
        per: 100 for rates in percent.
        sign: Whether a fall in mortality is "positive" or "negative". The default is what a
            published scale says, or else "positive".
        reading: The keywords of `read_policies`.

    Returns:
        A scale, for `anchored_basis(improvement=)`.

    >>> import pathlib, tempfile, jaxins as ji
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "scale.csv")
    >>> _ = path.write_text("age,rate\n40,1%\n41,1.5%\n")
    >>> ji.read_improvement(path).rates.ravel().tolist()
    [0.01, 0.015]
    """
    if sign not in (None, "positive", "negative"):
        raise InputError(f"the sign of a fall in mortality is positive or negative, not {sign!r}")
    name, choices = str(source), Reading(**reading)
    path, text = open_source(name, choices)
    if text.lstrip().startswith("<"):
        check_fixed_format(name, per, choices)
        published = parse_projection_scale(text, name)
        name, cells = _as_yearly_falls(published)
        if sign is None and _NEGATIVE_FALL.search(published.comments):
            sign = "negative"
    else:
        cells = _sheet_cells(path, per, choices)
    if not cells:
        raise InputError(f"{name} holds no rates")
    keys = np.array([*cells], float)
    if np.prod(np.ptp(keys, axis=0) + 1) != len(cells):
        raise InputError(f"{name} needs a rate for every age, and for every year if it has years")
    if not CALENDAR_YEAR.holds(keys[:, 1:]).all():
        raise InputError(f"{name} must be by calendar year, but has the year {keys[:, 1].min():g}")
    rates = np.array([cells[key] for key in sorted(cells)])
    if sign == "negative":
        name, rates = f"{name}, in which a fall is negative", -rates
    if sign is None and np.median(rates) < 0:
        warn(
            f"most rates of {name} are negative, and so are taken for a rise in mortality; pass "
            "--improvement-sign negative if they mean a fall, or else --improvement-sign positive"
        )
    ages = len({key[0] for key in cells})
    return Improvement(name, rates.reshape(ages, -1), *min(cells))


def _as_yearly_falls(scale: ProjectionScale) -> tuple[str, ScaleRates]:
    """Austria's scales are forces of improvement, which slow down by their published formula."""
    formula = _DAMPED_TREND.search(scale.comments)
    if formula is None:
        return scale.name, scale.cells
    base, halving = int(formula["base"]), int(formula["halving"])
    steps = np.diff(halving * np.arctan(np.arange(_YEARS_OF_TREND + 1) / halving))
    return f"{scale.name}, as a trend that slows from {base}", {
        (key[0], year): -np.expm1(-trend * step)
        for key, trend in scale.cells.items()
        for year, step in enumerate(steps, start=base + 1)
    }


def _calendar_columns(headers: Sequence[str]) -> dict[str, int]:
    return numbered_columns(headers, "year|y", digits="{4}")


def _is_long(cells: Sequence[str]) -> bool:
    return {"age", "rate"} <= names_in(cells, COLUMNS)


def _is_wide(cells: Sequence[str]) -> bool:
    return len(_calendar_columns(cells)) > 1


def _sheet_cells(path: Path, per: float | None, reading: Reading) -> ScaleRates:
    sheet = read_sheet(path, _is_long, COLUMNS, reading, or_else=[_is_wide])
    columns = sheet.frame.columns
    headers = recognise(columns, COLUMNS)
    years = {} if "rate" in headers else by_number(sheet, _calendar_columns(columns))
    if years and re.fullmatch(r"column_\d+", columns[0]):  # The corner of a grid is often empty.
        headers.setdefault("age", columns[0])
    is_wide = bool(years) and "year" not in headers
    if "age" not in headers or not (is_wide or "rate" in headers) or sheet.frame.is_empty():
        raise InputError(
            f"{path} needs rows of age and rate, or of age and a rate for each calendar year; its "
            f"columns are {', '.join(columns)}; name them as in --column improvement.rate=HEADER"
        )
    key_names: list[str] = [name for name in ("age", "year") if name in headers]
    sheet = without_open_ends(sheet, [headers[name] for name in key_names])
    # What each column of rates adds to its cells' keys.
    places: dict[str, tuple[int, ...]] = {f"the rate in {year}": (year,) for year in years}
    places = places or {"rate": ()}
    headers |= {f"the rate in {year}": header for year, header in years.items()}
    table = RateColumns(sheet, headers, COLUMNS, per, "--improvement-per", reading)
    keys = {name: table.rows.numbers(name, WHOLE) for name in key_names}
    rates = {name: table.rates(name, _RATE) for name in places}
    table.refuse_problems(keys)
    table.warn_of_title(first := next(iter(places)))
    typical = float(np.median(np.abs([*rates.values()])))
    if typical > 0.06 and not table.scale_is_known(first):
        warn(
            f"{path} is taken to change mortality by about {100 * typical:.0f}% a year; "
            f"{_ADVICE}, or else --improvement-per 1"
        )
    rows = np.transpose([*keys.values()]).astype(int).tolist()
    return {
        (*row, *places[name]): rate
        for name, column in rates.items()
        for row, rate in zip(rows, column, strict=True)
    }
