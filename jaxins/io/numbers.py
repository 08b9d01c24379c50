"""Numbers as people write them: decimal commas, thousands separators, currency and percent."""

from collections.abc import Sequence

import polars as pl

from jaxins.errors import InputError
from jaxins.io.sheets import Sheet

_ORNAMENTS = r"^[$€£¥]\s*|\s*[$€£¥%]$"


def with_numbers(sheet: Sheet, names: Sequence[str], decimal: str | None) -> pl.DataFrame:
    """The sheet with these columns as floats. A column with unreadable cells stays text.

    In such a column the readable cells are put in plain form, so that only the others fail later.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', but is {decimal!r}")
    columns = [sheet.frame[name] for name in names if sheet.frame[name].dtype == pl.String]
    if sheet.decimal_point_is_sure and decimal != ",":
        plain = [column.cast(pl.Float64, strict=False) for column in columns]
        if all(a.count() == b.count() for a, b in zip(plain, columns, strict=True)):
            return sheet.frame.with_columns(plain)
    readings = {mark: [_read(column, mark) for column in columns] for mark in ".,"}
    chosen = readings[decimal or _decimal_mark(sheet, columns, readings)]
    return sheet.frame.with_columns(
        numbers if numbers.count() == text.count() else numbers.cast(pl.String).fill_null(text)
        for numbers, text in zip(chosen, columns, strict=True)
    )


def _read(text: pl.Series, mark: str) -> pl.Series:
    separator = "[" + ("," if mark == "." else ".") + r"\s'’]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({separator}\d{{3}})+)"
    bare = text.str.replace_all(_ORNAMENTS, "").str.replace("−", "-", literal=True)
    well_formed = bare.str.contains(rf"^[+-]?{whole}([{mark}]\d*)?([eE][+-]?\d+)?$")
    digits = bare.str.replace_all(separator, "").str.replace(",", ".", literal=True)
    numbers = digits.set(~well_formed.fill_null(False), None).cast(pl.Float64, strict=False)
    return (numbers / 100).zip_with(text.str.ends_with("%").fill_null(False), numbers)


def _decimal_mark(
    sheet: Sheet, columns: list[pl.Series], readings: dict[str, list[pl.Series]]
) -> str:
    """The mark under which more cells make sense. If none tells, refuse to guess at `1,234`."""
    readable = {mark: sum(column.count() for column in read) for mark, read in readings.items()}
    if readable["."] != readable[","]:
        return max(readable, key=readable.__getitem__)
    for text, by_point, by_comma in zip(columns, readings["."], readings[","], strict=True):
        doubtful = (by_point != by_comma).fill_null(False)
        if sheet.decimal_point_is_sure:
            doubtful &= text.str.contains(",", literal=True)
        for index in doubtful.arg_true().head(1):
            raise InputError(
                f"{sheet.path}, row {sheet.rows[index]}: {text.name} {text[index]!r} could be "
                f"{by_point[index]:g} or {by_comma[index]:g}; name the decimal mark with --decimal"
            )
    return "."
