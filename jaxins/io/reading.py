"""The choices that settle what a file leaves open, and the limits on what is read."""

import codecs
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxins.errors import InputError

MEGABYTE = 2**20
LARGEST_SMALL_FILE = 64 * MEGABYTE  # Tables, curves, scenarios and bases.
LARGEST_XML = 16 * MEGABYTE
DEEPEST_XML = 32
LARGEST_UNPACKED_WORKBOOK = 1024 * MEGABYTE
MOST_WORKSHEET_CELLS = 50_000_000
LONGEST_ROW = MEGABYTE
MOST_STEPS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Reading:
    """Every reader takes these as keywords, and the command line as flags.

    - `decimal`: "." or ",". `dates`: "dmy" or "mdy". `sheet`: a worksheet's name.
    - `columns`: the header that holds a column, as {"issue_age": "Alter"}.
    - `totals`: "skip" or "keep" rows that look like totals.
    - `recode`: other values for a column's cells, as {"issue_age": {"Young": 25}}.
    - `fill`: columns that the file lacks. `skip`: leave out rows with a column's listed values.
    - `bands`: read "6-9" as its middle, and "13+" as 13.
    - `encoding`: that of text which is not UTF-8, as "cp932". The default is cp1252.
    - `ignore`: the headers of a portfolio that are not to be used, or warned of.
    """

    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    totals: str | None = None
    recode: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    fill: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    skip: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    bands: bool = False
    encoding: str | None = None
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"there is no encoding {self.encoding!r}; try cp932 or latin-1"
            ) from None
        choices = {"decimal": (".", ","), "dates": ("dmy", "mdy"), "totals": ("skip", "keep")}
        for name, (one, other) in choices.items():
            if (value := getattr(self, name)) not in (None, one, other):
                raise InputError(f"{name} must be {one!r} or {other!r}, but is {value!r}")
