"""Write a frame of results."""

from collections.abc import Callable, Iterable
from pathlib import Path

import polars as pl
import polars.selectors as cs

from jaxins.errors import InputError
from jaxins.io.files import replacing

_WORKSHEET_ROWS = 2**20 - 1


def _write_xlsx(frame: pl.DataFrame, path: Path) -> None:
    import xlsxwriter

    if frame.height > _WORKSHEET_ROWS:
        raise InputError(f"{frame.height:,} rows do not fit a worksheet; write .csv or .parquet")
    options = {"strings_to_formulas": False, "strings_to_urls": False, "nan_inf_to_errors": True}
    with xlsxwriter.Workbook(path, options) as workbook:
        frame.write_excel(workbook, dtype_formats={pl.Float64: "General", pl.Int64: "General"})


_WRITERS: dict[str, Callable[[pl.DataFrame, Path], object]] = {
    ".csv": pl.DataFrame.write_csv,
    ".parquet": pl.DataFrame.write_parquet,
    ".xlsx": _write_xlsx,
}


def check_destination(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raise now, rather than after a long run, if results cannot go to this file."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: the name must end in {', '.join(_WRITERS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.exists() and any(source.is_file() and path.samefile(source) for source in inputs):
        raise InputError(f"cannot write {path}: it is one of the inputs")


def write_results(frame: pl.DataFrame, path: Path) -> None:
    """Write in the format that the name asks for, with an empty cell for each NaN."""
    check_destination(path)
    with replacing(path) as temporary:
        try:
            _WRITERS[path.suffix.lower()](frame.with_columns(cs.float().fill_nan(None)), temporary)
        except pl.exceptions.PolarsError as error:
            raise InputError(f"cannot write {path}: {str(error).splitlines()[0]}") from None
