"""Which of a frame's columns a job on a book reads, and which it leaves."""

import contextlib
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import polars as pl

from jaxins.fields.names import Field, plain_name, recognise
from jaxins.fields.numbers import field_of, in_standard_unit, is_text
from jaxins.fields.policies import Policies, column_of, columns_of, without_ignored
from jaxins.fields.policy import POLICY, STANDING, class_field, require
from jaxins.fields.spellings import derive, spelt
from jaxins.fields.units import AMOUNT, PER_THOUSAND, RATIO, split_header

_PLAIN_TYPES = (pl.String, pl.Categorical, pl.Enum, pl.Boolean, pl.Date, pl.Datetime)


class Columns(NamedTuple):
    policies: Policies
    unused: list[pl.Series]


def known_columns(
    headers: list[str], class_columns: tuple[str, ...], optional: tuple[str, ...] = ()
) -> dict[str, str]:
    """The header of each column that a job reads. Raises if a needed one is missing."""
    classes = {column: class_field(column) for column in (*class_columns, *optional)}
    found = standing_columns(headers) | recognise(headers, classes | POLICY, rarer=True)
    require(found, headers, class_columns)
    return found


def standing_columns(headers: Collection[str]) -> dict[str, str]:
    """In results that are fed back, `status` is the job's own, and the user's has moved aside."""
    if not {"status", "problem"} <= {*headers}:
        return recognise(headers, STANDING, rarer=True)
    fields = STANDING | {"status": STANDING["status"].also("input_status")}
    return recognise([header for header in headers if header != "status"], fields, rarer=True)


def read_columns(
    frame: Any,
    class_columns: tuple[str, ...],
    optional: tuple[str, ...],
    ignore: Iterable[str],
    with_ages: Callable[[Policies], None],
) -> Columns:
    """`with_ages` adds any missing issue ages, which a term that is given as an age needs."""
    headers = without_ignored(map(str, frame.columns), ignore)
    found = known_columns(headers, class_columns, optional)
    policies = columns_of(frame, found, POLICY | STANDING)
    for name in STANDING.keys() & found.keys():
        if (kind := policies.columns[name].dtype).is_nested() or kind in (pl.Object, pl.Duration):
            del policies.columns[name], found[name]  # It must mean something else.
    with_ages(policies)

    def read(header: str, field: Field, unit: str) -> pl.Series:
        return field_of(column_of(frame, header), field, f"{header} ({unit})" if unit else header)

    def is_numeric(header: str) -> bool:
        """Text may be in a file's own notation, and its reader has compared that already."""
        return column_of(frame, header).dtype.is_numeric()

    # A class, such as the premium mode, may also give a term of the contract.
    others = [h for h in headers if h not in {found[name] for name in POLICY if name in found}]
    derived = derive(policies.columns, others, read, policies.findings, is_numeric)
    policies.columns |= derived.columns
    spellings = {header: name for name, _, header in spelt(others) if name in policies.columns}
    policies.headers |= {name: header for header, name in spellings.items()}
    unused = [header for header in headers if header not in {*found.values(), *spellings}]
    return Columns(policies, [_to_judge(frame, header) for header in unused])


def as_free_numbers(policies: Policies, names: Iterable[str]) -> None:
    """Parse the columns that payments read, unless they are fields."""
    for name in {*names} & policies.columns.keys() - POLICY.keys():
        cells = policies.columns[name]
        if is_text(cells):
            text = cells.cast(pl.String).str.strip_chars()
            grouped = text.str.contains(r"^-?[1-9]\d{0,2}\.\d{3}$").fill_null(False)
            if grouped.sum() == text.str.contains(".", literal=True).sum():
                policies.findings.doubt(
                    grouped.to_numpy(),
                    f"in the column {name}, the point in {{codes}} is taken as a decimal mark",
                    f"to follow the file's notation, give read_policies numbers=[{name!r}]",
                    text,
                )
        policies.columns[name] = free_numbers(cells, name, policies.header(name))


def free_numbers(cells: pl.Series, name: str, header: str, mark: str | None = None) -> pl.Series:
    """A column that may be an amount or a ratio, as its unit shows.

    A name that has the unit in it, such as `share_pct`, reads the column as it is written.
    """
    if cells.dtype == pl.Boolean:
        return cells.cast(pl.Float64)
    units = {unit.name for unit in split_header(header)[1]}
    if not units or split_header(name)[1]:
        header, units = "that a payment reads", set()
    dimension = AMOUNT
    if "per 1,000" in units:
        dimension = PER_THOUSAND
    elif units - AMOUNT.factors.keys() or (not units and _has_shares(cells)):
        dimension = RATIO
    return in_standard_unit(cells, dimension, header, mark)


def _has_shares(cells: pl.Series) -> bool:
    return is_text(cells) and bool(cells.cast(pl.String).str.contains("(?i)%|‰|bp").any())


def _to_judge(frame: Any, header: str) -> pl.Series:
    """An unused column must never stop a run. One of a rare type is judged by its header alone."""
    with contextlib.suppress(ValueError, TypeError, pl.exceptions.PolarsError):
        if (cells := column_of(frame, header)).dtype.is_numeric() or cells.dtype in _PLAIN_TYPES:
            return cells
    return pl.Series(header, dtype=pl.String).clear(len(frame))


def ignored_in_vain(headers: Iterable[str], ignore: Iterable[str]) -> list[str]:
    """A warning for each column that is to be ignored, but is not there."""
    there = {plain_name(header).removeprefix("input_") for header in headers}
    return [
        f"--ignore {name} changes nothing, as there is no such column"
        for name in ([ignore] if isinstance(ignore, str) else ignore)
        # "a,b" may be one header, or it may stand beside its parts.
        if plain_name(name).removeprefix("input_") not in there and "," not in name
    ]
