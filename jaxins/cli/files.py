"""The options that settle what a file leaves open."""

import dataclasses
from typing import Annotated, Any

from jaxins.bases.columns import plain_name
from jaxins.cli.options import option_in, pairs

_option = option_in("Reading files (a message names the one that is needed)")


@dataclasses.dataclass
class FileOptions:
    column: Annotated[
        list[str] | None,
        _option(
            "NAME=HEADER",
            "As issue_age=Alter. For other files: mortality.age=, lapse.rate=, interest.term=.",
        ),
    ] = None
    sheet: Annotated[
        list[str] | None,
        _option("NAME", "Of a workbook. For other files: mortality=NAME and so on."),
    ] = None
    decimal: Annotated[str | None, _option(".|,", "The decimal mark.")] = None
    dates: Annotated[str | None, _option("dmy|mdy", "The order in 03/04/2020.")] = None
    totals: Annotated[str | None, _option("skip|keep", "Rows that look like totals.")] = None
    mortality_per: Annotated[float | None, _option("N", "1000 for rates per thousand.")] = None
    mortality_rows: Annotated[
        str | None, _option("issue|attained", "The ages down the side of a select table.")
    ] = None
    lapse_per: Annotated[float | None, _option("N", "100 for rates in percent.")] = None
    interest_per: Annotated[float | None, _option("N", "Likewise, for a yield curve.")] = None
    recode: Annotated[list[str] | None, _option("NAME:OLD=NEW", "As issue_age:Young=25.")] = None
    fill: Annotated[list[str] | None, _option("NAME=VALUE", "A column that the file lacks.")] = None
    skip: Annotated[list[str] | None, _option("NAME=VALUE", "Leave out such rows.")] = None
    bands: Annotated[bool, _option(None, "Read 6-9 as its middle, and 13+ as 13.", "--bands")] = (
        False
    )

    encoding: Annotated[str | None, _option("NAME", "Of text that is not UTF-8, as cp932.")] = None
    ignore: Annotated[
        list[str] | None, _option("HEADER", "A column of the policies not to use, or warn of.")
    ] = None

    def main(self) -> dict[str, Any]:
        """A reader's keywords, for the policies or the experience."""
        recode: dict[str, dict[str, str]] = {}
        for key, new in pairs(self.recode, "--recode"):
            name, _, old = key.partition(":")
            recode.setdefault(name, {})[old] = new
        skip: dict[str, list[str]] = {}
        for name, value in pairs(self.skip, "--skip"):
            skip.setdefault(name, []).append(value)
        fill = dict(pairs(self.fill, "--fill"))
        return self.shared("") | {
            "recode": recode,
            "skip": skip,
            "fill": fill,
            "bands": self.bands,
            "ignore": self.ignored,
        }

    @property
    def ignored(self) -> list[str]:
        return [name for entry in self.ignore or () for name in {entry, *entry.split(",")}]

    def of(self, role: str) -> dict[str, Any]:
        """A reader's keywords, for the mortality, lapse or interest file."""
        rows = {"rows": self.mortality_rows} if role == "mortality" else {}
        return self.shared(role) | {"per": getattr(self, f"{role}_per")} | rows

    def shared(self, role: str) -> dict[str, Any]:
        named = ((*name.rpartition("."), header) for name, header in pairs(self.column, "--column"))
        columns = {plain_name(name): header for owner, _, name, header in named if owner == role}
        sheets = dict(entry.rpartition("=")[::2] for entry in self.sheet or ())
        common = {
            "decimal": self.decimal,
            "dates": self.dates,
            "totals": self.totals,
            "encoding": self.encoding,
        }
        return common | {"columns": columns, "sheet": sheets.get(role)}
