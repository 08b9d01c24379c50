"""Read an experience study: grouped cells, or one row for each policy."""

from collections.abc import Sequence
from pathlib import Path

from jaxins.calibration.experience import CELL_COLUMNS, Experience, cells_experience
from jaxins.calibration.exposure import DATES, RECORD_COLUMNS, Day, policies_experience
from jaxins.errors import InputError
from jaxins.io.files import PathLike
from jaxins.io.numbers import with_numbers
from jaxins.io.sheets import read_sheet
from jaxins.portfolio.columns import recognise


def read_experience(
    path: PathLike,
    *,
    classes: Sequence[str] | None = None,
    study_start: Day = None,
    study_end: Day = None,
    duration_unit: str = "years",
    decimal: str | None = None,
) -> Experience:
    """As `experience_from_cells` if the file has a column `exposure`, or else from policies."""
    sheet = read_sheet(Path(path), lambda cells: any("issue_age" in recognise([c]) for c in cells))
    try:
        grouped = "exposure" in recognise(sheet.frame.columns, CELL_COLUMNS)
        found = recognise(sheet.frame.columns, CELL_COLUMNS if grouped else RECORD_COLUMNS)
        numeric = [header for name, header in found.items() if name not in (*DATES, "status")]
        frame = with_numbers(sheet, numeric, decimal)
        if not grouped:
            study = study_start, study_end
            return policies_experience(frame, classes, sheet.rows, study, duration_unit)
        return cells_experience(frame, classes, sheet.rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
