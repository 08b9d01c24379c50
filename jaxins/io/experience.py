"""Read an experience study: grouped cells, or one row for each policy."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from jaxins.bases.columns import recognise
from jaxins.calibration.experience import (
    AMOUNT_COLUMNS,
    CELL_COLUMNS,
    Experience,
    Grouping,
    cells_experience,
)
from jaxins.calibration.exposure import DATES, RECORD_COLUMNS, Day, policies_experience
from jaxins.errors import InputError
from jaxins.io.dates import with_dates
from jaxins.io.files import PathLike
from jaxins.io.numbers import Numbers
from jaxins.io.reading import Reading
from jaxins.io.sheets import names_in, read_sheet

_COLUMNS = AMOUNT_COLUMNS | RECORD_COLUMNS | CELL_COLUMNS


def read_experience(
    path: PathLike,
    *,
    classes: Sequence[str] | None = None,
    initial_exposure: bool = False,
    study_start: Day = None,
    study_end: Day = None,
    duration_unit: str = "years",
    factors: Sequence[str] = (),
    by_amount: bool = False,
    **reading: Any,
) -> Experience:
    r"""Read an experience study: cells if it has a column `exposure`, and else policies.

    Args:
        path: CSV, xlsx or Parquet.
        classes, initial_exposure, factors, by_amount: As for `experience_from_cells`.
        study_start, study_end, duration_unit: As for `experience_from_policies`.
        reading: The keywords of `read_policies`.

    Returns:
        An `Experience`, for `calibrate`.

    >>> import pathlib, tempfile, jaxins as ji
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "study.csv")
    >>> _ = path.write_text("issue_age,policy_year,exposure,lapses\n40,1,100,7\n")
    >>> ji.read_experience(path).describe()["Lapses"]
    '7'
    """

    def is_header(cells: Sequence[str]) -> bool:
        names = names_in(cells, _COLUMNS)
        return "issue_age" in names and bool(names & {"exposure", "status"})

    choices = Reading(**reading)
    sheet = read_sheet(Path(path), is_header, _COLUMNS, choices)
    grouped = "exposure" in names_in(sheet.frame.columns, CELL_COLUMNS)
    of_cells = CELL_COLUMNS | (AMOUNT_COLUMNS if by_amount else {})
    found = recognise(sheet.frame.columns, of_cells if grouped else RECORD_COLUMNS)
    numeric = [header for name, header in found.items() if name not in (*DATES, "status")]
    frame = Numbers(choices).read(sheet, numeric)
    frame = with_dates(
        sheet, frame, [found[name] for name in DATES if name in found], choices.dates
    )
    if choices.bands and frame.schema.get(found.get("policy_year", "")) == pl.Float64:
        frame = frame.with_columns(pl.col(found["policy_year"]).floor())
    study, grouping = (study_start, study_end), Grouping(classes, factors, by_amount)
    try:
        if not grouped and not initial_exposure:
            experience = policies_experience(frame, grouping, sheet.rows, study, duration_unit)
        elif grouped and study == (None, None) and duration_unit == "years":
            experience = cells_experience(frame, grouping, sheet.rows, initial_exposure)
        else:
            raise InputError(
                "dates and units are for policy records; initial exposure is for cells"
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return dataclasses.replace(experience, left_out=sheet.left_out)
