"""Dates as people write them. Day and month are never guessed."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

import polars as pl

from jaxins.errors import InputError
from jaxins.io.sheets import Sheet

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME = re.compile(r"(?:[ ,]+|T)\d{1,2}:\d\d.*$")
_SERIALS = range(10_000, 80_000)  # A spreadsheet's day numbers, for 1927 to 2119.


def with_dates(
    sheet: Sheet, frame: pl.DataFrame, names: Sequence[str], order: str | None
) -> pl.DataFrame:
    """The frame with these columns as in 2020-12-31. Cells that are no date stay as they are."""
    columns = [frame[name].cast(pl.String) for name in names]
    texts = {text for column in columns for text in column.drop_nulls().unique()}
    readings = {way: {text: _read(text, way) for text in texts} for way in ("dmy", "mdy")}
    if order is None:
        only = {
            way: [text for text in texts if readings[way][text] and not readings[other][text]]
            for way, other in (("dmy", "mdy"), ("mdy", "dmy"))
        }
        order = "mdy" if only["mdy"] else "dmy"
        doubtful = [text for text in texts if readings["dmy"][text] != readings["mdy"][text]]
        for column in columns if bool(only["dmy"]) == bool(only["mdy"]) else ():
            for index in column.is_in(doubtful).fill_null(False).arg_true().head(1):
                raise InputError(
                    f"{sheet.path}, row {sheet.rows[index]}: in {column.name} {column[index]!r}, "
                    "the file does not settle whether day or month comes first; "
                    "pass --dates dmy or --dates mdy"
                )
    known = {text: date for text, date in readings[order].items() if date}
    return frame.with_columns(column.replace(known) for column in columns)


def _read(text: str, order: str) -> str | None:
    bare = _TIME.sub("", unicodedata.normalize("NFKC", text).strip()).removesuffix(".0")
    parts = re.findall(r"[0-9]+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", bare.lower()))
    named = [part for part in parts if part[:3] in _MONTHS]
    try:
        if len(parts) == 1 and len(bare) == 5 and int(bare) in _SERIALS:
            return str(datetime.date(1899, 12, 30) + datetime.timedelta(int(bare)))
        if len(parts) == 1 and len(bare) == 8:
            parts = [bare[:4], bare[4:6], bare[6:]]
        if named:
            parts.remove(named[0])
            parts.insert(1, str(1 + _MONTHS.index(named[0][:3])))
        first, second, third = parts
        if len(first) == 4:
            return str(datetime.date(int(first), int(second), int(third)))
        day, month = (second, first) if order == "mdy" and not named else (first, second)
        return str(datetime.date(_year(third), int(month), int(day)))
    except (ValueError, OverflowError):
        return None


def _year(digits: str) -> int:
    """Two digits mean the latest such year that has begun: a study holds no future."""
    if len(digits) not in (2, 4):
        raise ValueError
    now = datetime.date.today().year
    return int(digits) if len(digits) == 4 else now - (now - int(digits)) % 100
