"""Read a table of amounts per 1,000 insured, or a scale of prices."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from jaxins.book.rate_tables import COLUMNS, TARGETS, HeadedAge, fields_for, recognise_columns
from jaxins.errors import InputError, warn
from jaxins.fields.names import Field, Fields, names_in, plain_name, recognise
from jaxins.fields.numbers import states_scale
from jaxins.fields.units import RATIO, Dimension, header_factors, split_header
from jaxins.io.files import PathLike, read_bytes
from jaxins.io.numbers import Numbers
from jaxins.io.rate_columns import by_number, numbered_columns, unit_in_title, year_columns
from jaxins.io.reading import Reading
from jaxins.io.sheets import Sheet, read_sheet

_MULTIPLE = {"multiple": Field(RATIO)}
_SCALE_FIELDS = (
    COLUMNS | _MULTIPLE | {"rate": dataclasses.replace(COLUMNS["rate"], dimension=RATIO)}
)
# The words before the number in a header, for each key that may run across a sheet.
_ACROSS = {
    "age": "age",
    "issue_age": "(?:issue_|entry_)?age",
    "attained_age": "attained_age",
    "term": "term",
}
_NUMBER = r"^[.,]?\d[\d.,\s]*(?:[eE][-+]?\d+|[%‰])?$"
_DASH = r"^[-–—]$"  # As printed tables show that there is no cash value yet.


def read_rates(path: PathLike, *, name: str | None = None, **reading: Any) -> pl.DataFrame:
    r"""Read a table of amounts per 1,000 insured, such as premiums, or a scale.

    Args:
        path: A sheet with `rate`, or with a column for each policy year, age or term. Its other
            columns are keys: `issue_age`, `attained_age`, `policy_year`, `term` or any class. A
            scale has `multiple` in place of `rate`.
        name: The table's name, which may head its rates. Without it, a sheet's one unknown
            column of numbers is read as rates, and keeps its header.
        reading: The keywords of `read_policies`.

    Returns:
        A polars frame with a row for each rate, for `rates=` or `scale=`. The meaning of a lone
        header `age` depends on the table's use. It comes back as `issue_age`, unless `name` is
        that of a table for payments. The frame remembers its header, but a copy in a file does not.

    >>> import pathlib, tempfile, jaxins as ji
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "rates.csv")
    >>> _ = path.write_text("issue_age,1,2\n40,0,12.5\n")
    >>> ji.read_rates(path).rows()
    [(40.0, 1, 0.0), (40.0, 2, 12.5)]
    """
    choices, fields = Reading(**reading), fields_for(name)
    sheet = _sheet(Path(path), fields, choices)
    rate = recognise(sheet.frame.columns, fields).get("rate")
    own_headers = [sheet.label(rate)] if rate else sheet.frame.columns
    if names_in(own_headers, _MULTIPLE):
        frame = _long_frame(sheet, _SCALE_FIELDS, choices)
    elif rate is None and name is None and (header := _only_unknown_numbers(sheet)):
        own_name = plain_name(split_header(header)[0])
        frame = _long_frame(sheet, fields_for(own_name), choices).rename({"rate": own_name})
    else:
        frame = _long_frame(sheet, fields, choices)
    if "age" in frame.columns and (name is None or plain_name(name) in TARGETS):
        return HeadedAge(frame.rename({"age": "issue_age"}))
    return frame


def read_scale(path: PathLike, **reading: Any) -> pl.DataFrame:
    """As `read_rates`, for a sheet that is known to be a scale whatever its headers are."""
    choices = Reading(**reading)
    return _long_frame(_sheet(Path(path), COLUMNS, choices), _SCALE_FIELDS, choices)


def _sheet(path: Path, fields: Fields, reading: Reading) -> Sheet:
    read_bytes(path)  # Refuses a file that is too large.

    def is_usual(cells: Sequence[str]) -> bool:
        names = names_in(cells, fields)
        is_wide = bool(names) and len(year_columns(cells)) > 1
        # A title may be the table's name, so that heads the rates only beside a key.
        has_rates = "rate" in names_in(cells, COLUMNS) or ("rate" in names and len(names) > 1)
        return has_rates or is_wide

    # Edits such as --skip may call a lone `age` by either name.
    editable = {**fields, "issue_age": fields["issue_age"].also("age")}
    return read_sheet(path, is_usual, editable, reading, or_else=[_is_any_layout, _has_age_or_year])


def _is_any_layout(cells: Sequence[str]) -> bool:
    is_wide = any(len(numbered_columns(cells, words)) > 1 for words in _ACROSS.values())
    return bool(names_in(cells, _MULTIPLE) or (is_wide and names_in(cells, COLUMNS)))


def _has_age_or_year(cells: Sequence[str]) -> bool:
    """All that is known of a header whose rates are under a name that was not given."""
    keys = {"age", "issue_age", "attained_age", "policy_year"}
    return len([*filter(None, cells)]) > 1 and bool(names_in(cells, COLUMNS) & keys)


def _only_unknown_numbers(sheet: Sheet) -> str | None:
    """The header of the one column of numbers that is no known key, in a sheet that is long."""
    headers = sheet.frame.columns
    known = recognise(headers, COLUMNS).values()
    if not known or any(_numbered(headers).values()):
        return None
    found = [
        header
        for header in headers
        if header not in known and sheet.frame[header].cast(pl.String).str.contains(_NUMBER).any()
    ]
    return found[0] if len(found) == 1 else None


def _long_frame(sheet: Sheet, fields: Fields, reading: Reading) -> pl.DataFrame:
    """Under standard names and in standard units, so that no unit is applied a second time."""
    headers = recognise_columns(sheet.frame.columns, fields)
    rates = [headers[name] for name in ("rate", "multiple") if name in headers]
    key, across = ("", {}) if rates else _columns_across(sheet, headers)
    rates += across.values()
    text = (sheet.frame[header] for header in rates if sheet.frame[header].dtype == pl.String)
    undashed = [cells.set(cells.str.contains(_DASH).fill_null(False), None) for cells in text]
    sheet = dataclasses.replace(sheet, frame=sheet.frame.with_columns(undashed))

    _warn_of_title(sheet, rates[0], fields["rate"].dimension)

    by_header = {header: fields[name] for name, header in headers.items()}
    by_header |= dict.fromkeys(across.values(), fields["rate"])
    frame = sheet.as_stored().with_columns(Numbers(reading).read(sheet, by_header))
    frame = frame.rename({header: str(name) for name, header in (headers | across).items()})
    if across:
        columns = [*map(str, across)]
        others = [column for column in frame.columns if column not in columns]
        long = frame.unpivot(columns, index=others, variable_name=key, value_name="rate")
        frame = _without_late_blanks(long.cast({key: pl.Int64}))
    return _with_ages_named(frame)


def _with_ages_named(frame: pl.DataFrame) -> pl.DataFrame:
    """A lone `age` stays, and any other becomes the kind of age that is missing."""
    known = recognise_columns(frame.columns, COLUMNS)
    return frame.rename({header: name for name, header in known.items() if header == "age"})


def _warn_of_title(sheet: Sheet, header: str, dimension: Dimension) -> None:
    if period := re.search(r"(?i)\b(monthly|quarterly|weekly) (premium|rate)", sheet.title):
        warn(
            f"the title of {sheet.path} says {period[0]!r}, but each rate is taken for a year; "
            "convert the rates, and take that out of the title"
        )
    unit = unit_in_title(sheet)
    if unit is None or states_scale(sheet.frame[header], dimension, sheet.label(header)):
        return
    if header_factors(f"rate ({unit})", dimension).get("scale", 1) != 1:
        warn(
            f"the title of {sheet.path} says {unit!r}, but each number is taken as "
            f"{dimension.name}; put the unit in the header, as in '{header} ({unit})'"
        )


def _numbered(headers: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each key that may run across a sheet, the headers that could be its values."""
    others = {key: numbered_columns(headers, words) for key, words in _ACROSS.items()}
    return {"policy_year": year_columns(headers)} | others


def _columns_across(sheet: Sheet, headers: dict[str, str]) -> tuple[str, dict[int, str]]:
    """The key that runs across a wide sheet, and the header for each of its values."""
    columns = sheet.frame.columns
    bare, numbers = numbered_columns(columns, ""), _numbered(columns)
    # A caption that starts over the first column is a title, such as the product's name.
    above = zip(columns, sheet.captions, strict=False)
    captions = [caption for h, caption in above if h in bare and caption != sheet.captions[0]]
    worded = [key for key, found in numbers.items() if len(found.keys() - bare.keys()) > 1]
    if {"age", "issue_age"} <= {*worded}:  # "Issue age 30" may stand before a mere "Age 35".
        worded.remove("issue_age" if numbers["age"] == numbers["issue_age"] else "age")
    stated = worded or [key for key in numbers if key in names_in(captions, COLUMNS)]
    usual = ["policy_year"] if "age" in headers else ["policy_year", "issue_age"]
    free = [key for key in stated or usual if key not in headers]
    key = free[0] if free else ""
    found = by_number(sheet, numbers.get(key, {}))
    if not headers or len(found) < 2 or (key == "policy_year" and 0 in found):
        raise InputError(
            f"{sheet.path} needs a column rate, or one for each policy year from 1, or for each "
            f"issue age; its columns are {', '.join(columns)}; name them with --column"
        )
    if key == "issue_age" and not stated and _end_with_their_numbers(sheet, headers, found):
        raise InputError(
            f"the columns of {sheet.path} may be issue ages or terms; head them as in "
            f"'Age {min(found)}' or 'Term {min(found)}'"
        )
    return key, found


def _end_with_their_numbers(sheet: Sheet, headers: dict[str, str], found: dict[int, str]) -> bool:
    """Whether the column "10" stops, or comes to 0, after year 10, as that of a term would."""
    years = sheet.frame[headers["policy_year"]].cast(pl.Float64, strict=False)
    for number, header in found.items():
        in_use = ~sheet.frame[header].cast(pl.String).str.contains(r"^[-–—0.,% ]*$").fill_null(True)
        if years.filter(in_use).max() not in (number - 1, number):
            return False
    return True


def _without_late_blanks(long: pl.DataFrame) -> pl.DataFrame:
    """A blank before a key's first rate stays, since a surrender value is 0 there."""
    if "policy_year" not in long.columns:
        return long.drop_nulls("rate")
    year, has_rate = (
        pl.col("policy_year").cast(pl.Float64, strict=False),
        pl.col("rate").is_not_null(),
    )
    keys = [column for column in long.columns if column not in ("rate", "policy_year")]
    first = year.filter(has_rate).min()
    return long.filter(has_rate | (year < (first.over(keys) if keys else first)))
