"""Read a file of policies."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from jaxins.errors import InputError
from jaxins.io.files import PathLike
from jaxins.io.numbers import with_numbers
from jaxins.io.sheets import read_sheet
from jaxins.portfolio.columns import NUMERIC, REQUIRED, recognise, require


@dataclasses.dataclass
class PolicyFile:
    """Policies under the standard column names, with the way back to the file."""

    frame: pl.DataFrame
    rows: np.ndarray
    headers: dict[str, str]  # The file's own header for each column that was recognised.


def read_policies(path: PathLike, *, decimal: str | None = None) -> pl.DataFrame:
    """Policies from CSV, xlsx or Parquet, with known columns under their standard names.

    Other columns are kept as they are. `decimal` is "." or ",", for a file that leaves it open.
    """
    return read_policy_file(Path(path), decimal).frame


def read_policy_file(path: Path, decimal: str | None) -> PolicyFile:
    sheet = read_sheet(path, _is_header)
    try:
        headers = recognise(sheet.frame.columns)
        require(headers, sheet.frame.columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if sheet.frame.is_empty():
        raise InputError(f"{path} has a header, but no policies")
    frame = with_numbers(sheet, [headers[name] for name in NUMERIC if name in headers], decimal)
    renamed = frame.rename({header: name for name, header in headers.items()})
    if "policy_id" in headers and renamed["policy_id"].dtype == pl.String:
        totals = renamed["policy_id"].str.contains(r"(?i)^(grand |sub-?)?totals?:?$")
        for index in totals.arg_true().head(1):
            raise InputError(f"{path}, row {sheet.rows[index]}: remove this row of totals")
    return PolicyFile(renamed, sheet.rows, headers)


def _is_header(cells: Sequence[str]) -> bool:
    return set(REQUIRED) <= {name for cell in cells for name in recognise([cell])}
