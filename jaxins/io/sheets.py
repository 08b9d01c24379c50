"""CSV, xlsx and Parquet files as one kind of thing: a header, and numbered rows below it."""

import csv
import dataclasses
import io
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from jaxins.errors import InputError
from jaxins.io.files import decode, read_bytes

HeaderTest = Callable[[Sequence[str]], bool]
_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 50


@dataclasses.dataclass
class Sheet:
    """Cells from CSV and xlsx are text. `rows` counts as a spreadsheet does, from 1."""

    path: Path
    frame: pl.DataFrame
    rows: np.ndarray
    decimal_point_is_sure: bool


def read_sheet(path: Path, is_header: HeaderTest) -> Sheet:
    """Read from the first row that passes for the header, or else from the top."""
    content = read_bytes(path)
    try:
        if content.startswith(b"PAR1"):
            frame = pl.read_parquet(io.BytesIO(content))
            return Sheet(path, frame, np.arange(1, frame.height + 1), True)
        if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            return _read_workbook(path, content, is_header)
        return _read_csv(path, decode(content, path), is_header)
    except (pl.exceptions.PolarsError, fastexcel.FastExcelError, csv.Error, OSError) as error:
        raise InputError(f"cannot read {path}: {str(error).splitlines()[0]}") from None


def _header_index(rows: Iterable[Sequence[str | None]], is_header: HeaderTest) -> int | None:
    for index, row in enumerate(itertools.islice(rows, _MOST_TITLE_ROWS)):
        if is_header([cell or "" for cell in row]):
            return index
    return None


def _read_workbook(path: Path, content: bytes, is_header: HeaderTest) -> Sheet:
    workbook = fastexcel.read_excel(content)
    grids = {name: _cells(workbook, name) for name in workbook.sheet_names}
    headers = {name: _header_index(grid.iter_rows(), is_header) for name, grid in grids.items()}
    fitting = [name for name, index in headers.items() if index is not None]
    if len(fitting) > 1:
        raise InputError(
            f"{path} has several sheets that fit ({', '.join(fitting)}); keep only one of them"
        )
    name = (fitting or workbook.sheet_names)[0]
    return _below_header(path, grids[name].slice(headers[name] or 0), headers[name] or 0, True)


def _cells(workbook: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """A worksheet as text. Numbers are read apart, because the reader's own text rounds them."""
    text, numbers = (
        pl.DataFrame(workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind))
        for kind in ("string", "float")
    )
    return pl.DataFrame(
        exact.cast(pl.String).zip_with(
            (exact != cells.cast(pl.Float64, strict=False)).fill_null(False), cells
        )
        for cells, exact in zip(text.cast(pl.String), numbers, strict=True)
    )


def _read_csv(path: Path, text: str, is_header: HeaderTest) -> Sheet:
    top = text.split("\n", _MOST_TITLE_ROWS)[:_MOST_TITLE_ROWS]
    delimiter, skipped = max(_DELIMITERS, key=top[0].count), 0
    for candidate in _DELIMITERS:
        rows = (next(csv.reader([line], delimiter=candidate), []) for line in top)
        if (index := _header_index(rows, is_header)) is not None:
            delimiter, skipped = candidate, index
            break
    body = text.split("\n", skipped)[-1]
    try:
        grid = pl.read_csv(body.encode(), has_header=False, separator=delimiter, infer_schema=False)
        grid.columns = [str(n) for n in range(grid.width)]
    except pl.exceptions.PolarsError:
        grid = _read_ragged(path, body, delimiter, skipped)
    return _below_header(path, grid, skipped, delimiter == ",")


def _read_ragged(path: Path, body: str, delimiter: str, skipped: int) -> pl.DataFrame:
    """The slow reader, which forgives empty cells past the header and can name a broken row."""
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(body), delimiter=delimiter, strict=True):
            width = len(rows[0] if rows else row)
            if any(cell.strip() for cell in row[width:]):
                raise csv.Error(f"it has {len(row)} cells, but the header has {width}")
            rows.append((row + [""] * width)[:width])
    except csv.Error as error:
        raise InputError(f"{path}, row {skipped + len(rows) + 1}: {error}") from None
    return pl.DataFrame(rows, orient="row")


def _below_header(path: Path, grid: pl.DataFrame, skipped: int, point_is_sure: bool) -> Sheet:
    """Name the columns, and drop the rows and nameless columns that hold nothing."""
    if grid.is_empty():
        raise InputError(f"{path} is empty")
    grid = grid.select(pl.all().cast(pl.String).str.strip_chars().replace("", None))
    columns: dict[str, pl.Series] = {}
    for position, column in enumerate(grid, start=1):
        name = column[0] or f"column_{position}"
        if name in columns:
            raise InputError(f"{path} has two columns named {name!r}")
        if column.count():
            columns[name] = column.slice(1)
    if not columns:
        raise InputError(f"{path} is empty")
    frame = pl.DataFrame(columns)
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return Sheet(path, frame.filter(filled), skipped + 2 + np.flatnonzero(filled), point_is_sure)
