"""CSV files and workbooks as grids of text, from the header down and a batch of rows at a time."""

import contextlib
import csv
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import fastexcel
import polars as pl

from jaxins.errors import InputError
from jaxins.io.files import encoding_of, not_text, read_bytes
from jaxins.io.formats import as_shown
from jaxins.io.reading import (
    LARGEST_UNPACKED_WORKBOOK,
    LONGEST_ROW,
    MEGABYTE,
    MOST_WORKSHEET_CELLS,
)

HeaderTest = Callable[[Sequence[str]], bool]
Row = Sequence[str | None]
BATCH_CHARACTERS = 8 * MEGABYTE
_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 50


class TextGrid(NamedTuple):
    """Its first row is the header, and `above` rows of the file come before its second."""

    cells: pl.DataFrame
    above: int
    decimal_point_is_sure: bool
    is_whole: bool = True
    formatted: tuple[str, ...] = ()  # The columns whose number formats gave them units.
    title: str = ""  # The worksheet's name, and the lines above the header.
    over_header: Sequence[str | None] = ()  # The cells of the row just above the header.


class SeveralSheets(InputError):
    """More than one worksheet has a header that fits."""

    def __init__(self, message: str, names: Sequence[str] = ()):
        super().__init__(message)
        self.names = names


def _header_index(rows: Iterable[Row], is_header: HeaderTest) -> int | None:
    for index, row in enumerate(rows):
        if is_header([cell or "" for cell in row]):
            return index
    return None


def _headers(
    candidates: Mapping[str, Sequence[Row]], tests: Sequence[HeaderTest]
) -> dict[str, int]:
    """The header's row in each candidate that has one, by the first test that finds any."""
    for is_header in tests:
        found = {name: _header_index(rows, is_header) for name, rows in candidates.items()}
        if fitting := {name: index for name, index in found.items() if index is not None}:
            return fitting
    return {}


def _fullest(rows: Iterable[Row]) -> tuple[int, int]:
    """With no header to recognise, the first of the rows with most cells: their number, and its."""
    counts = [sum(bool(cell and cell.strip()) for cell in row) for row in rows] or [0]
    return max(counts), counts.index(max(counts))


def csv_grids(path: Path, tests: Sequence[HeaderTest], encoding: str | None) -> Iterator[TextGrid]:
    with path.open(encoding=encoding_of(path, encoding)) as file:
        text = _whole_rows(file, path)
        top = text.split("\n", _MOST_TITLE_ROWS)[:_MOST_TITLE_ROWS]
        split = {
            d: [next(csv.reader([line], delimiter=d), []) for line in top] for d in _DELIMITERS
        }
        found = [*_headers(split, tests).items()]
        widest = max(split, key=lambda d: _fullest(split[d])[0])
        delimiter, above = found[0] if found else (widest, _fullest(split[widest])[1])
        title, over_header = "\n".join(top[:above]), split[delimiter][above - 1] if above else []
        text, header, first = text.split("\n", above)[-1], "", True
        while text:
            cells = _parse(path, header + text, delimiter, above)
            text = _whole_rows(file, path)
            is_whole = first and not text
            yield TextGrid(cells, above + 1, delimiter == ",", is_whole, (), title, over_header)
            names = io.StringIO()
            csv.writer(names, delimiter=delimiter, lineterminator="\n").writerow(cells.row(0))
            header, above, first = names.getvalue(), above + cells.height - 1, False


def _whole_rows(file: TextIO, path: Path) -> str:
    """A batch that ends with a row, and so not within quotes."""
    parts, extra = [file.read(BATCH_CHARACTERS)], 0
    quotes = parts[0].count('"')
    while extra < LONGEST_ROW and (line := file.readline(LONGEST_ROW)):
        if len(line) == LONGEST_ROW:
            raise InputError(f"{path} has a row of over {LONGEST_ROW:,} characters")
        parts.append(line)
        quotes, extra = quotes + line.count('"'), extra + len(line)
        if quotes % 2 == 0:
            break
    if "\0" in (text := "".join(parts)):
        raise not_text(path)
    return text.rstrip("\x1a")


def _parse(path: Path, text: str, delimiter: str, above: int) -> pl.DataFrame:
    with contextlib.suppress(pl.exceptions.PolarsError):
        cells = pl.read_csv(
            text.encode(), has_header=False, separator=delimiter, infer_schema=False
        )
        if cells.height:
            return cells
    # The slow reader forgives empty cells past the header, and can name a broken row.
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(text), delimiter=delimiter, strict=True):
            width = len(rows[0] if rows else row)
            if any(cell.strip() for cell in row[width:]):
                raise csv.Error(f"it has {len(row)} cells, but the header has {width}")
            rows.append((row + [""] * width)[:width])
    except csv.Error as error:
        raise InputError(f"{path}, row {above + len(rows) + 1}: {error}") from None
    if not any(rows):
        raise InputError(f"{path} is empty")
    return pl.DataFrame(rows, orient="row")


def workbook_grid(path: Path, tests: Sequence[HeaderTest], sheet: str | None) -> TextGrid:
    content = read_bytes(path, LARGEST_UNPACKED_WORKBOOK)
    if content.startswith(b"PK"):
        _refuse_vast(path, content)
    workbook = fastexcel.read_excel(content)
    names = [name for name in workbook.sheet_names if sheet in (None, name)]
    if not names:
        raise InputError(f"{path} has no sheet {sheet!r}, only {', '.join(workbook.sheet_names)}")
    grids = {name: _cells(workbook, name) for name in names}
    tops = {name: grid.head(_MOST_TITLE_ROWS).rows() for name, grid in grids.items()}
    fitting = _headers(tops, tests)
    if len(fitting) > 1:
        raise SeveralSheets(
            f"{path} has several sheets that fit ({', '.join(fitting)}); choose one with --sheet",
            [*fitting],
        )
    name = min(fitting) if fitting else max(names, key=lambda name: grids[name].height)
    above = fitting[name] if fitting else _fullest(tops[name])[1]
    stored = shown = grids[name]
    if content.startswith(b"PK") and stored.width:
        columns = workbook.load_sheet(name, header_row=None, skip_rows=0, n_rows=0).selected_columns
        shown = as_shown(content, name, stored, columns[0].absolute_index)
    formatted = tuple(column.name for column in shown if not column.equals(stored[column.name]))
    lines = (" ".join(filter(None, row)) for row in tops[name][:above])
    return TextGrid(
        shown.slice(above),
        above + 1,
        decimal_point_is_sure=True,
        formatted=formatted,
        title="\n".join([name, *lines]),
        over_header=tops[name][above - 1] if above else (),
    )


def _refuse_vast(path: Path, content: bytes) -> None:
    """The reader makes room for every cell up to the furthest one, however few are filled."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > LARGEST_UNPACKED_WORKBOOK:
                limit = LARGEST_UNPACKED_WORKBOOK // MEGABYTE
                raise InputError(f"{path} unpacks to over {limit:,} MB; save it as CSV")
            for name in (name for name in archive.namelist() if name.endswith(".xml")):
                xml = archive.read(name)
                if b"<!DOCTYPE" in xml[:4096]:
                    raise InputError(f"{path} declares XML entities, which no spreadsheet does")
                rows = max(map(int, re.findall(rb'<row r="(\d{1,9})"', xml)), default=0)
                letters = set(re.findall(rb'<c r="([A-Z]{2,3})\d[^>/]*>', xml)) or {b"Z"}
                width = max(sum((c - 64) * 26**n for n, c in enumerate(x[::-1])) for x in letters)
                if rows * width > MOST_WORKSHEET_CELLS:
                    raise InputError(f"{path} spans over {MOST_WORKSHEET_CELLS:,} cells in a sheet")
    except (
        zipfile.BadZipFile,
        zlib.error,
        NotImplementedError,
        RuntimeError,
        EOFError,
        ValueError,
    ) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not a workbook that can be read: {error}") from None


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
