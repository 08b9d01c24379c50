"""Tables as two publishers export them: the SOA's CSV, and the Human Mortality Database's text."""

import csv
import io
import math
import re

from jaxins.errors import InputError
from jaxins.io.cells import SubTable, table_of, table_of_parts
from jaxins.model.table import Decrement, Table

_SOA_START = re.compile(r'\s*"?table name:"?([,;\t])', re.IGNORECASE)
_HMD_HEADER = re.compile(r"^[ \t]*Year[ \t]+Age[ \t]+mx[ \t]+qx\b.*$", re.MULTILINE | re.IGNORECASE)
_MORTALITY = re.compile(r"(?i)mortality|cso|life table")


def is_soa_export(text: str) -> bool:
    return _SOA_START.match(text) is not None


def is_life_table(text: str) -> bool:
    return _HMD_HEADER.search(text[:2048]) is not None


def _number(text: str, place: str, name: str) -> float:
    try:
        if math.isfinite(rate := float(text.replace(",", "."))):
            return rate
    except ValueError:
        pass
    raise InputError(f"{name}: cannot read {text!r} at {place}")


def parse_soa_export(text: str, source: str, part: int | None) -> Table:
    """Blocks of "Key:, value" rows, each sub-table's followed by its grid."""
    start = _SOA_START.match(text)
    assert start is not None
    try:
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(io.StringIO(text), delimiter=start[1])
        ]
    except csv.Error as error:
        raise InputError(f"cannot read {source}: {error}") from None
    blocks: list[list[list[str]]] = [[]]
    for row in (row for row in rows if any(row)):
        if row[0].lower().startswith("table #"):
            blocks.append([])
        blocks[-1].append([*row, "", ""])
    facts = {row[0].lower(): row[1] for row in blocks[0]}
    name = f"{' '.join(facts['table name:'].split())} ({source})"
    kind = facts.get("content type:", "")
    decrement: Decrement = "lapse" if kind.lower() == "termination voluntary" else "mortality"
    if decrement == "mortality" and not _MORTALITY.search(kind):
        raise InputError(f"{name} is neither mortality nor lapse, but {kind!r}")
    parts = [_sub_table(block, name) for block in blocks[1:]]
    return table_of_parts(name, facts.get("table description:", ""), source, decrement, parts, part)


def _sub_table(rows: list[list[str]], name: str) -> SubTable:
    labels = [row[0].lower() for row in rows]
    if "row\\column" not in labels:
        raise InputError(f"{name} has a sub-table with no row that starts Row\\Column")
    top = labels.index("row\\column")
    facts = {
        label.rpartition("->")[2]: row[1:] for label, row in zip(labels[:top], rows, strict=False)
    }
    if facts.get("scaling factor:", [""])[0].strip("0.,"):
        raise InputError(f"{name} has a scaling factor; only unscaled rates can be read")
    columns = [cell for cell in rows[top][1:] if cell]
    dimensions = 2 if len(columns) > 1 else 1
    axes = [axis for axis in facts.get("id:", []) if axis][:dimensions]
    cells = {}
    for label, *rates in rows[top + 1 :]:
        if any(rates[len(columns) :]):
            raise InputError(f"{name}: row {label} has more rates than there are columns")
        for column, rate in zip(columns, rates, strict=False):
            place = f"row {label}, column {column}"
            key = tuple(int(_number(x, place, name)) for x in (label, column)[: len(axes)])
            if key in cells:
                raise InputError(f"{name} has two rates at {place}")
            if rate:
                cells[key] = _number(rate, place, name)
    return SubTable.of(facts.get("table description:", [""])[0], axes, cells)


def parse_life_table(text: str, source: str, year: int | None) -> Table:
    """One calendar year's qx, by default the latest."""
    header = _HMD_HEADER.search(text)
    assert header is not None
    years: dict[str, list[list[str]]] = {}
    for row in filter(None, map(str.split, text[header.end() :].splitlines())):
        if len(row) != len(header[0].split()):
            raise InputError(f"{source}: cannot read the row {' '.join(row)!r}")
        years.setdefault(row[0], []).append(row)
    chosen = [label for label in years if year is None or label.startswith(str(year))][-1:]
    if not chosen:
        span = f"{min(years, default='')} to {max(years, default='')}"
        raise InputError(f"{source} has no life table for {year}; its years are {span}")
    title = " ".join(text[: header.start()].split("\t")[0].split())
    was_chosen_here = year is None and len(years) > 1
    latest = f", its latest; {source}#YEAR picks another" if was_chosen_here else ""
    name, rates = f"{title} ({source}), year {chosen[0]}{latest}", {}
    for _, age, _, rate, *_ in years[chosen[0]]:
        if not re.fullmatch(r"[0-9]{1,3}\+?", age) or int(age.rstrip("+")) in rates:
            raise InputError(f"{name}: it needs one row for each single age, but has age {age}")
        rates[int(age.rstrip("+"))] = _number(rate, f"age {age}", name)
    return table_of(name, "mortality", rates, {})
