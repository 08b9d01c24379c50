"""Numbers as people write them: decimal commas, thousands separators, currency and percent."""

from collections.abc import Sequence

import polars as pl

from jaxins.errors import InputError
from jaxins.io.reading import Reading
from jaxins.io.sheets import Sheet

_MONEY = r"(?:US|CA|C|AU|A|NZ|HK|R)?\$|[€£¥₹]|USD|EUR|GBP|JPY|CHF|CAD|AUD|円|kr\.?"
_ORNAMENTS = rf"^(?:{_MONEY})\s*|\s*(?:{_MONEY}|[%‰])$"
_BAND = r"^(?:[A-Za-z]\.\s+)?(\d+\.?\d*)\s*(?:(?:-|–|to)\s*(\d+\.?\d*)|\+|(?i:and (?:up|over)))$"


class Numbers:
    """Reads one file's numbers. Once a batch has shown the decimal mark, it holds for the rest."""

    def __init__(self, reading: Reading):
        self.mark, self.bands = reading.decimal, reading.bands

    def read(self, sheet: Sheet, names: Sequence[str]) -> pl.DataFrame:
        """The sheet with these columns as floats. A column with unreadable cells stays text.

        In such a column the readable cells are put in plain form, so that only the others fail.
        """
        columns = [sheet.frame[name] for name in names if sheet.frame[name].dtype == pl.String]
        columns = [*map(_narrowed, columns)]
        columns = [*map(_middles, columns)] if self.bands else columns
        done, others = [], []
        for text in columns:
            plain = text.cast(pl.Float64, strict=False)
            sure = self.mark == "." or (sheet.decimal_point_is_sure and self.mark is None)
            if plain.count() == text.count() and (sure or not text.str.contains(r"\.").any()):
                done.append(plain)
            else:
                others.append(text)
        if self.mark is None and any(
            text.str.contains(",").any() or not sheet.decimal_point_is_sure for text in others
        ):
            done, others = [], columns  # The plain columns are evidence too.
            self.mark = _decimal_mark(sheet, columns)
        for text in others:
            found = _read(text, self.mark or ".")
            done.append(
                found
                if found.count() == text.count()
                else found.cast(pl.String).fill_null(_spoilt(text))
            )
        return sheet.frame.with_columns(done)


def _narrowed(text: pl.Series) -> pl.Series:
    """Full-width digits as plain ones. Their comma is never a decimal mark."""
    if not text.str.contains("[！-～\u3000]").any():
        return text
    whole = text.str.contains(r"^[^，]*?\d{1,3}(，\d{3})+([.．]\d*)?\D*$").fill_null(False)
    plain = text.str.replace_all("，", "", literal=True).zip_with(whole, text)
    return plain.str.normalize("NFKC").str.strip_chars()


def _spoilt(text: pl.Series) -> pl.Series:
    """Cells that are no number under the file's mark must not pass for one under the other."""
    return text.zip_with(text.cast(pl.Float64, strict=False).is_null(), text + " (?)")


def _middles(text: pl.Series) -> pl.Series:
    low, high = (text.str.extract(_BAND, end).cast(pl.Float64, strict=False) for end in (1, 2))
    return ((low + high.fill_null(low)) / 2).cast(pl.String).fill_null(text)


def _read(text: pl.Series, mark: str) -> pl.Series:
    separator = "[" + ("," if mark == "." else ".") + r"\s'’]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({separator}\d{{3}})+)"
    bare = text.str.replace_all(_ORNAMENTS, "").str.replace("−", "-", literal=True)
    well_formed = bare.str.contains(rf"^[+-]?{whole}([{mark}]\d*)?([eE][+-]?\d+)?$")
    digits = bare.str.replace_all(separator, "").str.replace(",", ".", literal=True)
    numbers = digits.set(~well_formed.fill_null(False), None).cast(pl.Float64, strict=False)
    for sign, per in (("%", 100), ("‰", 1000)):
        numbers = (numbers / per).zip_with(text.str.ends_with(sign).fill_null(False), numbers)
    return numbers


def _decimal_mark(sheet: Sheet, columns: list[pl.Series]) -> str | None:
    """The mark under which more cells make sense. If none tells, refuse to guess at `1,234`."""
    readings = {mark: [_read(column, mark) for column in columns] for mark in ".,"}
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
    return None
