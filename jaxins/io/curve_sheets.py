"""Bring a sheet of yields to the two columns `term` and `rate`, from any of its layouts."""

import dataclasses
import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxins.errors import InputError, warn
from jaxins.fields.dates import Evidence, dates_of
from jaxins.fields.names import Field, names_in, plain_name, recognise
from jaxins.fields.policies import Policies
from jaxins.fields.units import DATE, RATIO, TIME, split_header, units_only
from jaxins.io.curve_kinds import compoundings_named, kinds_named, without_convention
from jaxins.io.dates import Dates
from jaxins.io.rate_columns import is_blank
from jaxins.io.reading import Reading
from jaxins.io.sheets import Sheet, read_sheet

_SPOTS = ("spot", "spot_rate", "zero_rate", "zero", "zero_spot", "zero_coupon_rate", "spot_yield")
COLUMNS = {
    "term": Field(
        TIME,
        ("maturity", "year", "years", "tenor", "term_years", "term_yrs", "maturity_years"),
        ("month", "months", "term_months", "maturity_months", "tenor_months", "time"),
    ),
    "rate": Field(RATIO, ("yield", *_SPOTS), ("interest", "interest_rate")),
}
_DATE = {"date": Field(DATE, ("curve_date", "as_of", "as_of_date", "observation_date"))}
_TENOR = re.compile(r"\d+(?:[.,]\d+)? ?([A-Za-z]+)")
_TREASURY_TENORS = {"3_mo", "6_mo", "1_yr", "2_yr", "3_yr", "5_yr", "7_yr", "10_yr"}
_EIOPA_PARAMETERS = ["Coupon_freq", "LLP", "Convergence", "UFR", "alpha", "CRA", "VA"]
_LONGEST_HOLIDAY = datetime.timedelta(days=7)


class CurveSheet(NamedTuple):
    sheet: Sheet
    header: str = ""  # The file's own, for the rates.
    date: datetime.date | None = None  # Of the row that was taken.
    has_tenors_across: bool = False
    is_treasury: bool = False  # Its download has no title, and states no unit.


def read_curve_sheet(
    path: Path, kind: str | None, date: datetime.date | None, reading: Reading
) -> CurveSheet:
    sheet = read_sheet(path, _has_term_and_rate, COLUMNS, reading, or_else=[_is_any_layout])
    if sheet.frame.is_empty():
        raise InputError(f"{path} holds no rates")
    headers = sheet.frame.columns
    if not _has_term_and_rate(headers) and len(_tenors(headers)) > 1:
        return _one_row(sheet, date, reading)
    if _is_eiopa(sheet):
        term = headers[0]
        sheet = sheet.without(sheet.frame[term].is_in(_EIOPA_PARAMETERS).fill_null(True))
    else:
        term = recognise(headers, COLUMNS, rarer=True).get("term", "")
    if not term or not (rate := _rate_column(sheet, kind)):
        raise InputError(
            f"{path} needs the columns term and rate; its columns are {', '.join(headers)}; "
            "name them with --column, as in --column interest.rate=HEADER"
        )
    taken = None
    if dated := recognise(headers, _DATE).get("date"):
        # Other dates, such as each term's maturity, do not date the curve.
        days = sheet.frame[dated]
        is_one_day = date is not None and days.n_unique() == 1 and not days.has_nulls()
        if sheet.frame[term].is_duplicated().any() or is_one_day:
            sheet, taken = _rows_of_date(sheet, date, reading.dates)
    # A column that says the same in every row, such as "par", is as good as a title.
    others = (sheet.frame[h].unique() for h in headers if h not in (term, rate))
    title = "\n".join([sheet.title, *(str(cells[0]) for cells in others if len(cells) == 1)])
    header, sheet = sheet.label(rate), sheet.select({term: "term", rate: "rate"})
    sheet.title = title
    sheet.labels["rate"] = without_convention(header)  # "Semi-annual" is no unit here.
    return CurveSheet(sheet, header, taken)


def _has_term_and_rate(cells: Sequence[str]) -> bool:
    return len(names_in(cells, COLUMNS)) == 2


def _is_any_layout(cells: Sequence[str]) -> bool:
    names = names_in(map(without_convention, cells), COLUMNS, rarer=True)
    is_eiopa = "Main menu" in cells and bool({"Euro", "rate"} & {*cells})
    return len(names) == 2 or is_eiopa or len(_tenors(cells)) > 1


def _is_eiopa(sheet: Sheet) -> bool:
    """A column for each currency, in which the parameters of its curve precede the rates."""
    first = sheet.frame.to_series(0)
    return first.dtype == pl.String and {"LLP", "UFR"} <= {*first.head(len(_EIOPA_PARAMETERS) + 1)}


def _rate_column(sheet: Sheet, kind: str | None) -> str | None:
    """The one that was named, or else that of the kind asked for, or else that of spot rates."""
    if "rate" in sheet.renamed:
        return next(h for h in sheet.frame.columns if split_header(h)[0] == "rate")
    headers = sheet.frame.columns
    candidates = [h for h in headers if "rate" in names_in([without_convention(h)], COLUMNS)]
    of_kind = [h for h in candidates if kind in kinds_named(h, True) | compoundings_named(h)]
    if len(of_kind) == 1:
        return of_kind[0]
    if usual := recognise(headers, COLUMNS, rarer=True).get("rate"):
        return usual
    return candidates[0] if len(candidates) == 1 else None


def _tenors(headers: Sequence[str]) -> list[str]:
    """The headers such as "6M" and "10 Yr"."""
    matches = ((h, _TENOR.fullmatch(_tenor_of(h))) for h in headers)
    units = ((header, units_only(match[1]) or ()) for header, match in matches if match)
    return [header for header, found in units if any(x.name in TIME.factors for x in found)]


def _tenor_of(header: str) -> str:
    return split_header(header.strip())[0].replace("_", " ")


def _one_row(sheet: Sheet, date: datetime.date | None, reading: Reading) -> CurveSheet:
    """A column for each tenor, and a row for each date. A tenor may be empty on some dates."""
    headers, taken = sheet.frame.columns, None
    tenors = _tenors(headers)
    is_dated = bool(names_in(headers, _DATE))
    is_treasury = is_dated and {*map(plain_name, tenors)} >= _TREASURY_TENORS
    if is_dated:
        order = reading.dates
        if is_treasury and not order:
            dates = sheet.frame[recognise(headers, _DATE)["date"]]
            order = None if Evidence.of([dates]).day_first else "mdy"
        is_holiday = pl.DataFrame([is_blank(sheet.frame[h]) for h in tenors]).min_horizontal()
        sheet, taken = _rows_of_date(sheet.without(is_holiday), date, order)
    if sheet.frame.height != 1:
        rows = f"rows for {taken}" if taken else "rows and no dates; pass --column interest.date="
        raise InputError(f"{sheet.path} has tenors across, but {sheet.frame.height} {rows}")
    units = {split_header(sheet.label(header))[1] for header in tenors}
    if len(units) > 1:
        raise InputError(f"{sheet.path} must have one unit for the rates of all its tenors")
    rates = pl.concat([sheet.frame[header].cast(pl.String) for header in tenors])
    if is_blank(rates).all():
        raise InputError(f"{sheet.path} holds no rates")
    frame = pl.DataFrame({"term": [*map(_tenor_of, tenors)], "rate": rates})
    long = dataclasses.replace(
        sheet,
        frame=frame,
        rows=np.repeat(sheet.rows, len(tenors)),
        labels={"rate": " ".join(["rate", *(f"({unit.name})" for unit in units.pop())])},
    )
    return CurveSheet(long.without(is_blank(rates)), "", taken, True, is_treasury)


def _rows_of_date(
    sheet: Sheet, wanted: datetime.date | None, order: str | None
) -> tuple[Sheet, datetime.date]:
    """Those of the latest date that is not after the one wanted."""
    header = recognise(sheet.frame.columns, _DATE)["date"]
    rows = Policies({"date": Dates(order).read(sheet, {header: 0})[0]})
    days = dates_of(rows, "date", required=True)
    if rows.problems:
        row = min(rows.problems)
        raise InputError(f"{sheet.path}, row {sheet.rows[row]}: {rows.problems[row]}")
    if not len(days):
        raise InputError(f"{sheet.path} holds no rates")
    earlier = days if wanted is None else days[days <= np.datetime64(wanted)]
    if not len(earlier):
        raise InputError(
            f"{sheet.path} has no curve on or before {wanted}, as its first is of {days.min()}; "
            "choose a date with --curve-date"
        )
    taken = earlier.max().item()
    if wanted is None and days.min() < days.max():
        warn(
            f"{sheet.path} has a curve for several dates, and its latest, of {taken}, is taken; "
            "choose one with --valuation-date or --curve-date"
        )
    if wanted is not None and wanted - taken > _LONGEST_HOLIDAY:
        warn(
            f"the latest curve in {sheet.path} up to {wanted} is that of {taken}; "
            f"pass --curve-date {taken} if that is meant"
        )
    return sheet.without(pl.Series(days != earlier.max())), taken
