"""Read a file of policies, whole or a batch at a time."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxins.bases.columns import (
    ALIASES,
    DATES,
    NUMERIC,
    PRODUCTS,
    RARER,
    lacking,
    recognise,
    require,
)
from jaxins.bases.policies import without_ignored
from jaxins.bases.spellings import guessed_columns, warn_of_lookalikes
from jaxins.engine.terms import names_products
from jaxins.errors import InputError
from jaxins.io.dates import with_dates
from jaxins.io.files import PathLike
from jaxins.io.numbers import Numbers
from jaxins.io.reading import Reading
from jaxins.io.sheets import names_in, read_sheets

BATCH_ROWS, _BATCH_BYTES = 2**20, 2**28


@dataclasses.dataclass
class PolicyFile:
    """Policies under the standard column names, with the way back to the file."""

    frame: pl.DataFrame
    rows: np.ndarray
    headers: dict[str, str]  # The file's own header for each column that was recognised.
    left_out: int  # So far.
    guessed: dict[str, list[str]]  # The headers from which each further column was derived.
    units_row: int | None


def read_policies(path: PathLike, **reading: Any) -> pl.DataFrame:
    r"""Read policies from CSV, xlsx or Parquet.

    Args:
        path: The file.
        reading: Keywords that settle what a file leaves open: `columns`, `ignore`, `sheet`,
            `encoding`, `decimal`, `dates`, `totals`, `recode`, `fill`, `skip` and `bands`. The
            manual's page on files explains each.

    Returns:
        A polars frame with the known columns under their standard names, and all others as they
        are. A column in other units or spellings, such as `term_mths`, gains the standard one
        beside it.

    >>> import pathlib, tempfile, jaxins as ji
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "book.csv")
    >>> _ = path.write_text("Entry age,Face amount,term_mths\n40,1000,120\n")
    >>> ji.read_policies(path).select("issue_age", "sum_insured", "term").row(0)
    (40.0, 1000.0, 10.0)
    """
    choices = Reading(**reading)
    batches = [*policy_batches(Path(path), choices)]
    frame = pl.concat((batch.frame for batch in batches), how="vertical_relaxed")
    used = {*ALIASES, *itertools.chain(*batches[0].guessed.values())}
    # Under their own names, the ignored columns would be taken up again by the next job.
    kept = without_ignored(frame.columns, choices.ignore)
    frame = frame.rename({name: f"input_{name}" for name in frame.columns if name not in kept})
    unused = (name for name in kept if name not in used)
    warn_of_lookalikes(
        unused, [*kept, *["duration"] * ("duration_months" in kept)], frame.get_column
    )
    return frame


def policy_batches(path: Path, reading: Reading, dated: bool = False) -> Iterator[PolicyFile]:
    """Batches are large, because each has its cohorts followed anew.

    Later ones are half the size of the first, which leaves room for the programs compiled for it.

    Dates are read only if the job is `dated`, they give the age, or their order is stated.
    """
    parts: list[PolicyFile] = []
    share = 1.0
    for part in itertools.chain(_parts(path, reading, dated), [None]):
        rows, size = (sum(map(f, parts)) for f in (_height, lambda x: x.frame.estimated_size()))
        if part is None or (
            parts and max((rows + _height(part)) / BATCH_ROWS, size / _BATCH_BYTES) > share
        ):
            frame = pl.concat((x.frame for x in parts), how="vertical_relaxed")
            numbers, last, parts = np.concatenate([x.rows for x in parts]), parts[-1], []
            yield dataclasses.replace(last, frame=frame, rows=numbers)
            del frame, numbers, last
            share = 0.5
        parts += filter(None, [part])


def _height(part: PolicyFile) -> int:
    return part.frame.height


def _parts(path: Path, reading: Reading, dated: bool) -> Iterator[PolicyFile]:
    numbers, count, left_out = Numbers(reading), 0, 0
    standard_products: set[bool] = set()
    for sheet in read_sheets(
        path,
        lambda row: not lacking(names_in(row, ALIASES) | names_in(row, RARER)),
        ALIASES,
        reading,
    ):
        try:
            wanted = without_ignored(sheet.frame.columns, reading.ignore)
            headers = recognise(wanted, ALIASES, RARER)
            require(headers, sheet.frame.columns)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        frame = numbers.read(sheet, [headers[name] for name in NUMERIC if name in headers])
        if dated or reading.dates or "issue_age" not in headers:
            dates = [headers[name] for name in DATES if name in headers]
            frame = with_dates(
                sheet, frame, [x for x in dates if not frame[x].dtype.is_temporal()], reading.dates
            )
        frame = frame.rename({header: name for name, header in headers.items()})
        guessed, sources = guessed_columns(
            {name: frame[name] for name in headers},
            (header for header in wanted if header not in headers.values()),
            sheet.frame.get_column,
            lambda header, sheet=sheet: numbers.read(sheet, [header])[header],  # type: ignore[misc]
        )
        frame = frame.with_columns(
            **{n: x for n, x in guessed.items() if n in headers or n not in frame.columns}
        )
        count, left_out = count + frame.height, left_out + sheet.left_out
        if "product" in headers and frame["product"].count():
            standard_products.add(names_products(frame["product"]))
        if len(standard_products) > 1:  # Or a batch of one misspelling would pass for own codes.
            raise InputError(
                f"{path}: product mixes {', '.join(PRODUCTS)} with other names; see --recode"
            )
        if frame.height:
            yield PolicyFile(
                frame, sheet.rows, headers | sheet.renamed, left_out, sources, sheet.units_row
            )
    if not count:
        raise InputError(f"{path} has a header, but no policies")
