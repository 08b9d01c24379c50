"""The Society of Actuaries' XTbML format."""

import math
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from jaxins.errors import InputError
from jaxins.io.cells import table_of
from jaxins.model.table import Decrement, Table

_DECREMENTS: dict[str, Decrement] = {
    **dict.fromkeys(("1", "2", "3", "4", "57", "78", "83", "84", "85"), "mortality"),
    "5": "lapse",
}
# An axis is known by its id: some files label an axis of ages "Duration". "Duation" is theirs too.
_AXES = {"age": "age", "attained age": "age", "duration": "duration", "duation": "duration"}


class _Part(NamedTuple):
    """One sub-table."""

    description: str
    axes: tuple[str, ...]
    cells: dict[tuple[int, ...], float]


def parse_xtbml(text: str, source: str, part: int | None) -> Table:
    """Read a mortality or lapse table. `part` picks one sub-table, counting from 1."""
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ParseError, DefusedXmlException) as error:
        raise InputError(f"{source} is not usable XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.find("Table") is None:
        raise InputError(f"{source} is XML, but holds no XTbML table")
    title = " ".join(root.findtext("ContentClassification/TableName", "").split())
    name = f"{title} ({source})" if title else source
    decrement = _decrement(root, name)
    parts = [_part(table, name) for table in root.findall("Table")]

    if part is not None:
        if not 1 <= part <= len(parts):
            raise InputError(f"{name} has sub-tables 1 to {len(parts)}, so none is {part}")
        parts = [parts[part - 1]]
    elif decrement == "lapse" and len(parts) == 2 and _are_count_and_amount(*parts):
        name, parts = f"{name}, by number of policies", parts[:1]

    by_age: dict[int, float] = {}
    by_year: dict[tuple[int | None, int], float] = {}
    match [part.axes for part in parts]:
        case [("age",)]:
            by_age = {key[0]: rate for key, rate in parts[0].cells.items()}
        case [("duration",)]:
            by_year = {(None, key[0]): rate for key, rate in parts[0].cells.items()}
        case [("age", "duration")] | [("age", "duration"), ("age",)]:
            by_year = {(key[0], key[1]): rate for key, rate in parts[0].cells.items()}
            by_age = {key[0]: rate for part in parts[1:] for key, rate in part.cells.items()}
        case [axes]:
            raise InputError(f"{name} is by {' and '.join(axes)}, not by age or policy year")
        case _:
            choices = "".join(f"\n  {source}#{n}: {p.description}" for n, p in enumerate(parts, 1))
            raise InputError(f"{name} holds {len(parts)} tables; choose one:{choices}")
    return table_of(name, decrement, by_age, by_year)


def _decrement(root: Element, name: str) -> Decrement | None:
    content = root.find("ContentClassification/ContentType")
    if content is None or content.get("tc") is None:
        return None
    code = content.attrib["tc"].strip()
    if code not in _DECREMENTS:
        raise InputError(f"{name} is neither mortality nor lapse, but {content.text!r}")
    return _DECREMENTS[code]


def _are_count_and_amount(first: _Part, second: _Part) -> bool:
    """Some files give their first table the description of both."""
    counts, amounts = (part.description.lower() for part in (first, second))
    by_count = "amount" not in counts or ("number of" in counts and "number of" not in amounts)
    return first.axes == second.axes and by_count and "amount" in amounts


def _part(table: Element, name: str) -> _Part:
    scaling = table.findtext("MetaData/ScalingFactor", "").strip()
    if scaling.strip("0.") != "":
        raise InputError(f"{name} has ScalingFactor {scaling}; only unscaled rates can be read")
    nested = table.find("Values/Axis/Axis") is not None
    # Some tables declare two axes and hold only the first.
    declared = [axis.get("id", "").strip().lower() for axis in table.findall("MetaData/AxisDef")]
    axes = tuple(_AXES.get(axis, axis) for axis in declared[: 1 + nested])
    if len(axes) != 1 + nested or table.find("Values/Axis/Axis/Axis") is not None:
        raise InputError(f"{name} does not have the one or two axes that it should declare")

    cells = {}
    for outer in table.findall("Values/Axis"):
        for cell in outer.iter("Y"):
            if not (cell.text or "").strip():
                continue
            labels = [outer.get("t", "")] * nested + [cell.get("t", "")]
            place = ", ".join(f"{axis} {label}" for axis, label in zip(axes, labels, strict=True))
            try:
                key, rate = tuple(map(int, labels)), float(cell.text or "")
            except ValueError:
                key, rate = (), math.nan
            if math.isnan(rate):
                raise InputError(f"{name}: cannot read the rate {cell.text!r} at {place}")
            if key in cells:
                raise InputError(f"{name} has two rates at {place}")
            cells[key] = rate
    return _Part(" ".join(table.findtext("MetaData/TableDescription", "").split()), axes, cells)
