"""Find and read a mortality or lapse table."""

import importlib.util
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxins.errors import InputError, listing
from jaxins.io.cells import table_of
from jaxins.io.files import PathLike, decode, read_bytes
from jaxins.io.numbers import with_numbers
from jaxins.io.sheets import read_sheet
from jaxins.io.xtbml import parse_xtbml
from jaxins.model.checks import Rule
from jaxins.model.table import Table
from jaxins.portfolio.columns import recognise
from jaxins.portfolio.policies import Policies

_COLUMNS = {
    "age": ("attained_age", "x"),
    "policy_year": ("duration",),
    "rate": ("q", "qx", "q_x", "w", "wx", "mortality", "mortality_rate", "lapse", "lapse_rate"),
}
_WHOLE = Rule("a whole number", lambda x: np.isfinite(x) & (x == np.floor(x)))
_RATE = Rule("from 0 to 1 (not in percent or per thousand)", lambda x: (x >= 0) & (x <= 1))


def read_table(source: PathLike, *, decimal: str | None = None) -> Table:
    """A table from "soa:ID", from an XTbML file, or from a sheet with columns `age` and `rate`.

    Where XTbML holds several unrelated tables, "#N" after the source picks the Nth.
    """
    label, part = str(source), None
    if (chosen := re.fullmatch(r"(.+)#(\d+)", label)) and not Path(label).exists():
        label, part = chosen[1], int(chosen[2])
    path = _soa_file(label[4:].strip()) if label.lower().startswith("soa:") else Path(label)
    content = read_bytes(path)
    if content[:256].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
        return parse_xtbml(decode(content, path), str(source), part)
    if part is not None:
        raise InputError(f"{path} is not XTbML, so it has no sub-table #{part}")
    return _read_plain(path, decimal)


def _soa_file(identity: str) -> Path:
    package = importlib.util.find_spec("pymort")  # Found, not imported: it would load pandas.
    if package is None or package.origin is None:
        raise InputError("soa: tables come with the extra [soa]: pip install 'jaxins[soa]'")
    path = Path(package.origin).parent / "table_xml" / f"t{identity}.xml"
    if not (identity.isdecimal() and len(identity) < 10 and path.exists()):
        raise InputError(f"there is no SOA table {identity!r}; ids are numbers, as in soa:3265")
    return path


def _read_plain(path: Path, decimal: str | None) -> Table:
    axis, cells = read_keyed_rates(path, _COLUMNS, (_WHOLE, _RATE), decimal)
    if axis == "age":
        return table_of(str(path), None, cells, {})
    return table_of(str(path), None, {}, {(None, year): rate for year, rate in cells.items()})


def read_keyed_rates(
    path: Path, columns: dict[str, tuple[str, ...]], rules: tuple[Rule, Rule], decimal: str | None
) -> tuple[str, dict[int, float]]:
    """A sheet with a column `rate` and one other of `columns`: that one's name, and the rates."""

    def is_header(cells: Sequence[str]) -> bool:
        names = {name for cell in cells for name in recognise([cell], columns)}
        return "rate" in names and len(names) > 1

    sheet = read_sheet(path, is_header)
    headers = recognise(sheet.frame.columns, columns)
    if "rate" not in headers or len(headers) != 2:
        keys_wanted = " or ".join(name for name in columns if name != "rate")
        raise InputError(
            f"{path} needs a column rate, and a column {keys_wanted}; "
            f"its columns are {', '.join(sheet.frame.columns)}"
        )
    frame = with_numbers(sheet, list(headers.values()), decimal)
    rows = Policies({name: frame[header] for name, header in headers.items()})
    (axis,) = headers.keys() - {"rate"}
    keys, rates = rows.numbers(axis, rules[0]), rows.numbers("rate", rules[1])
    repeated = ~frame[headers[axis]].is_first_distinct().to_numpy()
    rows.reject(repeated & rows.sound, lambda row: f"{axis} {keys[row]:g} comes twice")
    if rows.problems:
        problems = [f"row {sheet.rows[row]}: {text}" for row, text in sorted(rows.problems.items())]
        raise InputError(listing(f"{path} is not a usable table:", problems))
    return axis, {int(key): float(rate) for key, rate in zip(keys, rates, strict=True)}
