"""Find the tables of mortality or lapse in a plain sheet: one, or one for each class."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from jaxins.errors import InputError, warn
from jaxins.fields.names import bare_name, names_in, recognise
from jaxins.io.grids import SeveralSheets
from jaxins.io.rate_columns import year_columns
from jaxins.io.reading import Reading
from jaxins.io.sheets import REPEAT, Sheet, read_sheet
from jaxins.io.table_classes import Classes, label_of, renamed, side_by_side, split_classes, stacked
from jaxins.io.table_layouts import COLUMNS, KEYS, SURVIVORS, table_in
from jaxins.model.age_basis import stated_age_basis, with_age_basis, without_age_basis
from jaxins.model.table import Table


def read_sheet_tables(
    path: Path, per: float | None, rows: str | None, reading: Reading
) -> Table | dict[str, Table]:
    tables = {}
    for outer, sheet in _worksheets(path, reading).items():
        sheet = _from_select_notation(sheet)
        is_ragged = any(split_classes(header)[0] for header in sheet.frame.columns)
        beside = _columns_by_class(sheet)
        for across, columns in beside.items():
            keys = [h for h in columns.frame.columns if names_in([h], COLUMNS) & {*KEYS}]
            for down, part in stacked(columns, keys).items():
                label = label_of(outer | across | down)
                name = _with_stated_ages(f"{path}, {label}" if label else str(path), part)
                tables[label] = table_in(
                    part, name, per, rows, reading, is_ragged or len(beside) > 1
                )
    return tables.get("", tables)


def _from_select_notation(sheet: Sheet) -> Sheet:
    """A textbook heads a select table x, q[x], q[x]+1, qx+2 and, at times, x+2."""
    bare = {header: re.sub(r"[\s_{}()]", "", header.lower()) for header in sheet.frame.columns}
    later = [header for header, text in bare.items() if re.fullmatch(r"[ql]\[x.*[+-].*", text)]
    if not any(re.fullmatch(r"[ql]\[x\]", x) for x in bare.values()) or "rate" in sheet.renamed:
        return sheet
    names = {}
    for header, text in bare.items():
        if year := re.fullmatch(r"q\[x\](?:\+(\d+))?", text):
            names[header] = str(int(year[1] or 0) + 1)
        elif re.fullmatch(r"qx\+\d+", text):
            names[header] = "ultimate"
        elif re.fullmatch(r"x\+\d+", text):
            names[header] = "age"
        elif text in ("x", "[x]", "age", "agex"):
            names[header] = "issue_age"
    if "1" not in names.values() or set(later) - names.keys():
        raise InputError(
            f"{sheet.path} is a select table by survivors or by attained age, which is not read in "
            "this notation; give its rates under issue_age, 1, 2 and so on, and ultimate"
        )
    if not later and "ultimate" not in names.values():  # Its one column is all there is.
        return sheet
    if not later:  # A wide table needs two years, and the second is ultimate already.
        ultimate = next(header for header, name in names.items() if name == "ultimate")
        sheet = dataclasses.replace(sheet, frame=sheet.frame.with_columns(**{"2": ultimate}))
        names = {h: x for h, x in names.items() if x not in ("ultimate", "age")} | {"2": "2"}
    return sheet.select(names)


def _with_stated_ages(name: str, sheet: Sheet) -> str:
    """The headers that are in use beat the title, which may cover other columns too."""
    headers = "\n".join(map(sheet.label, recognise(sheet.frame.columns, COLUMNS).values()))
    return with_age_basis(name, headers if stated_age_basis(headers) else sheet.title)


def _has_rates(cells: Sequence[str]) -> bool:
    names = names_in(cells, COLUMNS)
    return bool(names & {*KEYS}) and ("rate" in names or len(year_columns(cells)) > 1)


def _is_one_table(cells: Sequence[str]) -> bool:
    return _has_rates(cells) or len(names_in(cells, {"age": COLUMNS["age"]} | SURVIVORS)) == 2


def _is_any_layout(cells: Sequence[str]) -> bool:
    return _is_one_table([split_classes(cell)[1] for cell in cells])


def _worksheets(path: Path, reading: Reading) -> dict[Classes, Sheet]:
    """The one that fits, or else several that are named for their classes."""

    def read(name: str | None) -> Sheet:
        choices = dataclasses.replace(reading, sheet=name)
        return read_sheet(path, _has_rates, COLUMNS, choices, [_is_any_layout], may_repeat=True)

    try:
        return {frozenset(): read(reading.sheet)}
    except SeveralSheets as several:
        names = {split_classes(name)[0]: name for name in several.names}
        if len(names) < len(several.names) or not all(names):
            raise
        return {classes: read(name) for classes, name in names.items()}


def _columns_by_class(sheet: Sheet) -> dict[Classes, Sheet]:
    headers = sheet.frame.columns
    names = {header: without_age_basis(REPEAT.sub("", header)) for header in headers}
    is_chosen = bool({"rate", "survivors"} & sheet.renamed.keys())
    if _is_one_table([*names.values()]) and not any(map(REPEAT.search, headers)):
        if not is_chosen:
            _warn_of_other_classes(sheet)
        # Beside a plain "age" or "qx", one on some age basis stays under its own header.
        plain = names_in(headers, COLUMNS)
        names |= {h: h for h, name in names.items() if names_in([name], COLUMNS) & plain}
        return {frozenset(): renamed(sheet, names)}

    parts = {c: x for c, x in side_by_side(sheet).items() if _is_one_table(x.frame.columns)}
    if is_chosen:
        for part in (x for x in parts.values() if {"rate", "survivors"} & x.renamed.keys()):
            return {frozenset(): part}
    if len(parts) > 1:
        return parts
    renamed(sheet, names)  # It refuses a header that comes twice.
    raise InputError(
        f"{sheet.path} needs a column rate with age or policy_year, or age and lx, or issue_age "
        f"and a column for each year; its columns are {', '.join(headers)}; name them with --column"
    )


def _warn_of_other_classes(sheet: Sheet) -> None:
    """One column serves every class, though another is headed for one of them, as qy is."""
    rates = {"rate": COLUMNS["rate"]} | SURVIVORS
    for header in sheet.frame.columns:
        classes, rest = split_classes(header)
        is_for_one_sex = "sex" in dict(classes) and len(header) > 1 and names_in([rest], rates)
        is_second = bare_name(header) in ("qy", "ly") and len(sheet.frame.columns) > 2
        if is_for_one_sex or is_second:
            warn(
                f"the column {header} of {sheet.path} is not used; choose one column, as in "
                "--column mortality.rate=HEADER, or name the rates of each sex with "
                "--column mortality.male=HEADER and --column mortality.female=HEADER"
            )
            return
