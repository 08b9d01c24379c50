"""CSV, xlsx and Parquet files as one kind of thing: a header, and numbered rows below it."""

import csv
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl
import polars.selectors as cs

from jaxins.bases.columns import plain_name, recognise
from jaxins.errors import InputError
from jaxins.io.files import first_bytes, not_text
from jaxins.io.grids import Grid, HeaderTest, csv_grids, workbook_grid
from jaxins.io.reading import Reading
from jaxins.io.units import units_in

Aliases = Mapping[str, tuple[str, ...]]
BATCH_ROWS = 2**17
_TOTAL = r"(?i)^(grand |sub[- ]?)?(totals?|sum|summe|gesamt)( ?:|$)"


@dataclasses.dataclass
class Sheet:
    """Cells from CSV and xlsx are text. `rows` counts as a spreadsheet does, from 1."""

    path: Path
    frame: pl.DataFrame
    rows: np.ndarray
    decimal_point_is_sure: bool
    renamed: dict[str, str] = dataclasses.field(default_factory=dict)  # The file's own headers.
    left_out: int = 0  # Rows, because the user said so.
    units_row: int | None = None  # It is skipped.

    def without(self, rows: pl.Series) -> "Sheet":
        kept = ~rows.fill_null(False)
        left_out = self.left_out + len(kept) - int(kept.sum())
        frame, numbers = self.frame.filter(kept), self.rows[kept.to_numpy()]
        return dataclasses.replace(self, frame=frame, rows=numbers, left_out=left_out)


def names_in(cells: Sequence[str], aliases: Aliases) -> set[str]:
    return {name for cell in cells for name in recognise([cell], aliases)}


def read_sheets(
    path: Path, is_header: HeaderTest, aliases: Aliases, reading: Reading
) -> Iterator[Sheet]:
    """Batches of rows, below the first that passes for the header. `aliases` name known columns."""
    mapped = {plain_name(header): plain_name(name) for name, header in reading.columns.items()}

    def fits(cells: Sequence[str]) -> bool:
        return is_header([*(mapped.get(plain_name(cell), cell) for cell in cells), *reading.fill])

    units_row, with_units = None, {}
    try:
        for number, sheet in enumerate(_as_saved(path, fits, reading)):
            sheet = _renamed(sheet, reading.columns)
            if not number and (units := units_in(sheet.frame)) is not None:
                units_row, with_units = int(sheet.rows[0]), units
                sheet = dataclasses.replace(sheet, frame=sheet.frame[1:], rows=sheet.rows[1:])
            frame = sheet.frame.rename(with_units)
            sheet = _edited(
                dataclasses.replace(sheet, frame=frame, units_row=units_row), aliases, reading
            )
            yield _without_totals(sheet, aliases, reading.totals)
    except UnicodeError:
        raise not_text(path) from None
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        fastexcel.FastExcelError,
        csv.Error,
        OSError,
    ) as error:
        raise InputError(f"cannot read {path}: {(str(error) or '?').splitlines()[0]}") from None


def read_sheet(path: Path, is_header: HeaderTest, aliases: Aliases, reading: Reading) -> Sheet:
    sheets = list(read_sheets(path, is_header, aliases, reading))
    return dataclasses.replace(
        sheets[0],
        frame=pl.concat(sheet.frame for sheet in sheets),
        rows=np.concatenate([sheet.rows for sheet in sheets]),
        left_out=sum(sheet.left_out for sheet in sheets),
    )


def _as_saved(path: Path, is_header: HeaderTest, reading: Reading) -> Iterator[Sheet]:
    start = first_bytes(path)
    if start.startswith(b"PAR1"):
        table = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        for first in range(0, max(table.select(pl.len()).collect().item(), 1), BATCH_ROWS):
            frame = table.slice(first, BATCH_ROWS).collect()
            yield Sheet(path, frame, first + 1 + np.arange(frame.height), True)
    elif start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        yield _below_header(path, workbook_grid(path, is_header, reading.sheet))
    else:
        yield from (
            _below_header(path, grid) for grid in csv_grids(path, is_header, reading.encoding)
        )


def _below_header(path: Path, grid: Grid) -> Sheet:
    """Name the columns, and drop the rows and nameless columns that hold nothing."""
    if grid.cells.is_empty():
        raise InputError(f"{path} is empty")
    cells = grid.cells.select(pl.all().cast(pl.String).str.strip_chars().replace("", None))
    columns: dict[str, pl.Series] = {}
    for position, column in enumerate(cells, start=1):
        # Polars would take a name between ^ and $ for a pattern.
        name = (column[0] or "").lstrip("^*") or f"column_{position}"
        if name in columns:
            raise InputError(f"{path} has two columns named {name!r}")
        if column.count() or not grid.is_whole:
            columns[name] = column.slice(1)
    if not columns:
        raise InputError(f"{path} is empty")
    frame = pl.DataFrame(columns)
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    rows = grid.above + 1 + np.flatnonzero(filled)
    return Sheet(path, frame.filter(filled), rows, grid.decimal_point_is_sure)


def _renamed(sheet: Sheet, columns: Mapping[str, str]) -> Sheet:
    headers, names = sheet.frame.columns, {}
    for name, wanted in columns.items():
        found = [h for h in headers if h == wanted] or [
            h for h in headers if plain_name(h) == plain_name(wanted)
        ]
        if len(found) != 1:
            raise InputError(f"{sheet.path} has no column {wanted!r}, only {', '.join(headers)}")
        names[found[0]] = plain_name(name)
    displaced = {
        h: f"input_{h}" for h in headers if h not in names and plain_name(h) in names.values()
    }
    frame = sheet.frame.rename(displaced | names)
    return dataclasses.replace(sheet, frame=frame, renamed={new: old for old, new in names.items()})


def _edited(sheet: Sheet, aliases: Aliases, reading: Reading) -> Sheet:
    def text(name: str) -> pl.Series:
        own = {plain_name(old): new for new, old in sheet.renamed.items()}
        name = own.get(plain_name(name), plain_name(name))
        if not (found := recognise(sheet.frame.columns, {name: aliases.get(name, ())})):
            raise InputError(f"{sheet.path} has no column {name!r}")
        return sheet.frame[found[name]].cast(pl.String)

    for name, values in reading.skip.items():
        listed = values if isinstance(values, list | tuple) else [values]
        sheet = sheet.without(text(name).is_in([str(value) for value in listed]))
    for name in map(plain_name, reading.fill):
        if recognise(sheet.frame.columns, {name: aliases.get(name, ())}):
            raise InputError(f"{sheet.path} has a column {name} already, so it cannot be filled")
    frame = sheet.frame.with_columns(
        *(
            text(name).replace({str(a): str(b) for a, b in codes.items()})
            for name, codes in reading.recode.items()
        ),
        **{plain_name(name): pl.lit(str(value)) for name, value in reading.fill.items()},
    )
    return dataclasses.replace(sheet, frame=frame)


def _without_totals(sheet: Sheet, aliases: Aliases, choice: str | None) -> Sheet:
    """A row of totals says so in a cell, and has no age or has that word for an identifier."""
    if choice == "keep" or not sheet.frame.select(cs.string()).width:
        return sheet
    wanted = ("policy_id", "issue_age", "age", "policy_year", "term")
    keys = [header for header in sheet.frame.columns if names_in([header], aliases) & {*wanted}]
    text = {header: pl.col(header).cast(pl.String) for header in keys}
    signs = [text[h].str.contains(_TOTAL) for h in keys if not sheet.frame[h].dtype.is_numeric()]
    ages = [h for h in keys if names_in([h], aliases) & {"issue_age", "age"}]
    if ages and sheet.frame[ages[0]].has_nulls():
        signs.append(text[ages[0]].is_null() & pl.any_horizontal(cs.string().str.contains(_TOTAL)))
        # An unlabelled last row with no key at all is the sum of the columns above it.
        last = pl.int_range(pl.len()) == pl.len() - 1
        sparse = 2 * pl.sum_horizontal(pl.all().is_null()) >= sheet.frame.width
        signs.append(last & sparse & pl.all_horizontal(c.is_null() for c in text.values()))
    if not signs:
        return sheet
    totals = sheet.frame.select(pl.any_horizontal(signs)).to_series().fill_null(False)
    if choice is None and totals.any():
        raise InputError(
            f"{sheet.path}, row {sheet.rows[totals.arg_true()[0]]} looks like a row of totals; "
            "pass --totals skip, or --totals keep if it is not"
        )
    return sheet.without(totals) if totals.any() else sheet
