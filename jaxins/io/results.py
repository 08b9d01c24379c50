"""Write results a batch at a time, whole or not at all, with a record of the run that made them."""

import contextlib
import datetime
import io
import json
import os
import shutil
import tempfile
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl
import polars.selectors as cs

from jaxins.errors import InputError
from jaxins.io.staging import replacing, together

Record = Mapping[str, Any]
_WORKSHEET_ROWS, _CELL_CHARACTERS = 2**20 - 1, 32_000
_WORKSHEET_COLUMNS = 2**14
JSON_START = '{"run": '
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"


def record_beside(path: Path) -> Path:
    """CSV has no room for a record that would not trip its readers."""
    return path.with_name(f"{path.name}.run.json")


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists as they are read, with semicolons, and all text as plain text."""
    return frame.with_columns(
        (cs.list() | cs.array()).cast(pl.List(pl.String)).list.join(";"),
        (cs.categorical() | cs.enum()).cast(pl.String),
    )


def _inert(text: pl.Expr) -> pl.Expr:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    risky = text.str.contains(_FORMULA) & text.cast(pl.Float64, strict=False).is_null()
    return pl.when(risky).then("'" + text).otherwise(text).name.keep()


class _Output:
    """CSV and JSON are written as they come. The others need all the batches' types first."""

    def __init__(
        self, path: Path, kind: str, folder: Path, record: Record, to_read: pl.DataFrame | None
    ):
        self.path, self.kind, self.folder, self.record = path, kind, folder, record
        self.batches, self.rows, self.to_read = 0, 0, to_read
        self.first_record: str | None = None  # While the first batch is all that Parquet has.

    def write(self, frame: pl.DataFrame) -> None:
        frame = frame.with_columns(cs.float().fill_nan(None))
        if self.kind == ".xlsx" and self.rows + frame.height > _WORKSHEET_ROWS:
            raise InputError(f"over {_WORKSHEET_ROWS:,} rows do not fit a worksheet; write .csv")
        with self.path.open("ab") as file:
            if self.kind == ".csv":
                safe = _flat(frame).with_columns(_inert(cs.string()))
                names = pl.DataFrame({"": safe.columns}).select(_inert(cs.string()))
                safe.columns = names.to_series().to_list()
                safe.write_csv(file, include_header=not self.batches)
            elif self.kind == ".json":
                comma = "," if self.rows and frame.height else ""
                file.write(f"{comma}{frame.write_json()[1:-1]}".encode())
            elif self.kind == ".parquet" and not self.batches:  # Usually it is the only one.
                self.first_record = json.dumps(self.record)
                frame.write_parquet(file, metadata={"jaxins": self.first_record})
            else:
                self.first_record = None
                frame.write_parquet(self.folder / f"{self.batches:08}", compression="lz4")
        self.batches, self.rows = self.batches + 1, self.rows + frame.height

    def finish(self) -> None:
        """Only now is the record complete."""
        if self.kind == ".parquet" and self.first_record == json.dumps(self.record):
            return
        if self.kind in (".parquet", ".json"):
            self.path.rename(self.folder / f"{0:08}")
        parts = sorted(self.folder.iterdir())
        if self.kind == ".json":
            with self.path.open("wb") as file, parts[0].open("rb") as results:
                file.write(f'{JSON_START}{json.dumps(self.record)},\n"results": ['.encode())
                shutil.copyfileobj(results, file)
                file.write(b"]}\n")
        elif self.kind == ".parquet":
            metadata = {"jaxins": json.dumps(self.record)}
            _joined(parts).sink_parquet(self.path, metadata=metadata)
        elif self.kind == ".xlsx":
            frame = _joined(parts).collect()
            _write_workbook(frame, self.path, self.folder, self.record, self.to_read)


def _joined(parts: list[Path]) -> pl.LazyFrame:
    frames = [pl.scan_parquet(part, glob=False) for part in parts]
    return pl.concat(frames, how="vertical_relaxed", parallel=False)


def _write_workbook(
    frame: pl.DataFrame, path: Path, scratch: Path, record: Record, to_read: pl.DataFrame | None
) -> None:
    from xlsxwriter.exceptions import XlsxWriterException

    if frame.width > _WORKSHEET_COLUMNS:
        raise OSError(f"over {_WORKSHEET_COLUMNS:,} columns do not fit a worksheet; write .csv")
    packed = io.BytesIO()
    try:
        _pack_workbook(frame, packed, scratch, record, to_read)
    except XlsxWriterException as error:
        cause = error.__context__ or error
        # The writer leaves its archive open. It can close quietly now, and only in memory.
        traceback.clear_frames(cause.__traceback__)
        raise (cause if isinstance(cause, OSError) else OSError(str(error))) from None
    path.write_bytes(packed.getbuffer())


def _pack_workbook(
    frame: pl.DataFrame, file: BinaryIO, scratch: Path, record: Record, to_read: pl.DataFrame | None
) -> None:
    import xlsxwriter

    options = {
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "nan_inf_to_errors": True,
        "remove_timezone": True,
        "default_date_format": "yyyy-mm-dd",
        "tmpdir": str(scratch),
    }
    with xlsxwriter.Workbook(file, options) as workbook:
        notes = [
            (topic, line[start : start + _CELL_CHARACTERS])
            for topic, entry in record.items()
            for line in (
                [f"{k}: {v}" for k, v in entry.items()] if isinstance(entry, dict) else [entry]
            )
            for start in range(0, len(line), _CELL_CHARACTERS)
        ]
        for name, rows in (("Results", [frame.columns, *_flat(frame).rows()]), ("Run", notes)):
            sheet = workbook.add_worksheet(name)
            # Without this, text such as {=1+1} would still become a formula.
            sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
            sheet.set_column(0, frame.width, 18)
            for number, row in enumerate(rows):
                plain = (x if isinstance(x, _CELLS) else str(x) for x in row)
                sheet.write_row(number, 0, plain)
        if to_read is not None:
            sheet = workbook.add_worksheet("Card")
            heading = workbook.add_format({"bold": True, "bottom": 1, "align": "right"})
            sheet.set_column(0, 0, 10)
            width = 2 + max(map(len, to_read.columns))
            sheet.set_column(1, to_read.width, width, workbook.add_format({"num_format": "0.000"}))
            for column, name in enumerate(to_read.columns):
                sheet.write_string(0, column, name, heading)
                sheet.write_column(1, column, to_read[name])
            sheet.freeze_panes(1, 1)
            sheet.activate()


_CELLS = (str, int, float, datetime.date, type(None))
KINDS = (".csv", ".parquet", ".json", ".xlsx")


def check_destination(
    path: Path, inputs: Iterable[Path] = (), kinds: tuple[str, ...] = KINDS
) -> None:
    """Raise now, rather than after a long run, if results cannot go to this file."""
    if path.suffix.lower() not in kinds:
        raise InputError(f"cannot write {path}: the name must end in {', '.join(kinds)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and any(source.is_file() and path.samefile(source) for source in inputs):
        raise InputError(f"cannot write {path}: it is one of the inputs")


def check_distinct(paths: Iterable[Path]) -> None:
    """Raise if one of a run's outputs would take the place of another."""
    seen = set()
    for path in paths:
        for name in (path, record_beside(path)) if path.suffix.lower() == ".csv" else (path,):
            if (target := os.path.normcase(name.resolve())) in seen:
                raise InputError(f"cannot write {name}: two outputs have that name")
            seen.add(target)


@contextlib.contextmanager
def writing(
    path: Path, record: Record, to_read: pl.DataFrame | None = None
) -> Iterator[Callable[[pl.DataFrame], None]]:
    """A function that appends a batch. Each NaN becomes an empty cell. The record may still grow.

    A workbook opens on a further sheet with the numbers `to_read`, if those are given.
    """
    check_destination(path)
    with (
        together(),
        replacing(path) as temporary,
        tempfile.TemporaryDirectory(".parts", f".{path.name}.", temporary.parent) as folder,
    ):
        output = _Output(temporary, path.suffix.lower(), Path(folder), record, to_read)
        try:
            yield output.write
            output.finish()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"cannot write {path}: {str(error).splitlines()[0]}") from None
        if output.kind == ".csv":
            with replacing(record_beside(path)) as beside:
                beside.write_text(json.dumps(record, indent=1), encoding="utf-8")


def write_results(
    frame: pl.DataFrame, path: Path, record: Record, to_read: pl.DataFrame | None = None
) -> None:
    with writing(path, record, to_read) as write:
        write(frame)
