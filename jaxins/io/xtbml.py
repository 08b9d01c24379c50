"""The Society of Actuaries' XTbML format."""

import io
import math
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from jaxins.errors import InputError
from jaxins.io.cells import SubTable, table_of_parts
from jaxins.io.reading import DEEPEST_XML, LARGEST_XML, MEGABYTE
from jaxins.model.table import Decrement, Table

_DECREMENTS: dict[str, Decrement] = {
    **dict.fromkeys(("1", "2", "3", "4", "57", "78", "83", "84", "85"), "mortality"),
    "5": "lapse",
}


class ProjectionScale(NamedTuple):
    name: str
    comments: str  # Only they say what its numbers mean.
    cells: dict[tuple[int, ...], float]  # By age, or by age and calendar year.


def parse_xtbml(text: str, source: str, part: int | None) -> Table:
    """Read a mortality or lapse table. `part` picks one sub-table, counting from 1."""
    root, name = _root_and_name(text, source)
    decrement = _decrement(root, name)
    parts = [_part(table, name) for table in root.findall("Table")]
    description = root.findtext("ContentClassification/TableDescription", "")
    return table_of_parts(name, description, source, decrement, parts, part)


def parse_projection_scale(text: str, source: str) -> ProjectionScale:
    root, name = _root_and_name(text, source)
    first, *others = (_part(table, name) for table in root.findall("Table"))
    content = root.findtext("ContentClassification/ContentType", "Projection Scale").strip()
    if content != "Projection Scale" or others or first.axes not in (("age",), ("age", "year")):
        raise InputError(f"{name} is not one projection scale by age, or by age and year")
    comments = " ".join(root.findtext("ContentClassification/Comments", "").split())
    return ProjectionScale(name, comments, first.cells)


def _root_and_name(text: str, source: str) -> tuple[Element, str]:
    root = _parsed(text, source)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.find("Table") is None:
        raise InputError(f"{source} is XML, but holds no XTbML table")
    title = " ".join(root.findtext("ContentClassification/TableName", "").split())
    return root, f"{title} ({source})" if title else source


def _parsed(text: str, source: str) -> Element:
    """Entities are refused, never expanded."""
    if len(text) > LARGEST_XML:
        raise InputError(f"{source} is over {LARGEST_XML // MEGABYTE} MB, the limit for XML")
    depth = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end")):  # noqa: B007
            depth += 1 if event == "start" else -1
            if depth > DEEPEST_XML:
                raise InputError(
                    f"{source} nests its XML over {DEEPEST_XML} deep, which is the limit"
                )
    except (ParseError, DefusedXmlException) as error:
        raise InputError(f"{source} is not usable XML: {error}") from None
    return element


def _decrement(root: Element, name: str) -> Decrement | None:
    content = root.find("ContentClassification/ContentType")
    if content is None or content.get("tc") is None:
        return None
    code = content.attrib["tc"].strip()
    if code not in _DECREMENTS:
        raise InputError(f"{name} is neither mortality nor lapse, but {content.text!r}")
    return _DECREMENTS[code]


def _part(table: Element, name: str) -> SubTable:
    scaling = table.findtext("MetaData/ScalingFactor", "").strip()
    if scaling.strip("0.") != "":
        raise InputError(f"{name} has ScalingFactor {scaling}; only unscaled rates can be read")
    nested = table.find("Values/Axis/Axis") is not None
    # Some tables declare two axes and hold only the first.
    declared = [axis.get("id", "").strip().lower() for axis in table.findall("MetaData/AxisDef")]
    dimensions = 2 if nested else 1
    axes = declared[:dimensions]
    if len(axes) != dimensions or table.find("Values/Axis/Axis/Axis") is not None:
        raise InputError(f"{name} does not have the one or two axes that it should declare")

    cells = {}
    for outer in table.findall("Values/Axis"):
        for cell in outer.iter("Y"):
            if not (cell.text or "").strip():
                continue
            labels = [outer.get("t", ""), cell.get("t", "")] if nested else [cell.get("t", "")]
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
    return SubTable.of(table.findtext("MetaData/TableDescription", ""), axes, cells)
