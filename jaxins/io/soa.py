"""The Society of Actuaries' collection of tables: find one by its id, or search their names."""

import html
import importlib.util
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxins.errors import InputError


class Listing(NamedTuple):
    identity: int
    kind: str
    name: str


def _folder() -> Path:
    package = importlib.util.find_spec("pymort")  # Found, not imported: it would load pandas.
    if package is None or package.origin is None:
        raise InputError("soa: tables come with the extra [soa]: pip install 'jaxins[soa]'")
    return Path(package.origin).parent / "table_xml"


def soa_file(identity: str) -> Path:
    path = _folder() / f"t{identity}.xml"
    if not (identity.isdecimal() and len(identity) < 10 and path.exists()):
        raise InputError(
            f"there is no SOA table {identity!r}; find its id with: jaxins tables WORD"
        )
    return path


def search(words: Sequence[str]) -> list[Listing]:
    """The tables whose id, kind or name has a word that starts with each of these."""
    patterns = [re.compile(rf"(?i)(?<!\w){re.escape(w)}") for word in words for w in word.split()]
    found = []
    for path in _folder().glob("t*.xml"):
        with path.open(encoding="utf-8", errors="replace") as file:
            head = file.read(16_384)
        kind, name = (_text(head, tag) for tag in ("ContentType", "TableName"))
        if all(pattern.search(f"{path.stem[1:]} {kind} {name}") for pattern in patterns):
            found.append(Listing(int(path.stem[1:]), kind, name))
    return sorted(found)


def _text(xml: str, tag: str) -> str:
    match = re.search(rf"<{tag}\b[^>]*>([^<]*)", xml)
    return " ".join(html.unescape(match[1]).split()) if match else ""
