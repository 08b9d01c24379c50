"""The groups into which a user splits a book's totals, and each policy's keys to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxins.errors import InputError
from jaxins.fields.codes import CLASSES, class_names
from jaxins.fields.names import Field, bare_name, plain_name, recognise
from jaxins.fields.numbers import in_standard_unit, is_text
from jaxins.fields.policies import as_frame, column_of
from jaxins.fields.policy import CLASS_FIELDS, POLICY, STANDING, standard_name
from jaxins.fields.units import CODE

By = str | Sequence[str]
_FIELDS = POLICY | STANDING | CLASS_FIELDS


def by_names(by: By) -> tuple[str, ...]:
    """The names of the key columns: those given, in lower case with underscores, each once."""
    given = [by] if isinstance(by, str) else by
    if not isinstance(given, Sequence) or not all(isinstance(name, str) for name in given):
        raise InputError(f"by must be a column's name or a list of them, not {by!r}")
    for name in given:
        if not plain_name(name):
            raise InputError(f"by must name columns, but has {name!r}")
    return tuple(dict.fromkeys(map(plain_name, given)))


def header_for(name: str, headers: Sequence[str]) -> str | None:
    """The column with this very name, or else the one that holds the field of this name."""
    own = [header for header in headers if bare_name(header) == bare_name(name)]
    if name in own:
        return name
    if len(own) > 1:
        raise InputError(f"the groups are by {name}, which could be {' or '.join(map(repr, own))}")
    if own:
        return own[0]
    field = standard_name(name)
    return recognise(headers, {field: _FIELDS.get(field, Field(CODE))}, rarer=True).get(field)


def no_such_column(name: str, headers: Sequence[str]) -> InputError:
    return InputError(
        f"the groups are by {name}, but the policies have no such column; "
        f"their columns are {', '.join(headers)}"
    )


def group_keys(frame: Any, by: By, derived: Mapping[str, pl.Series] | None = None) -> pl.DataFrame:
    """A row for each policy, and a column for each of `by_names(by)`.

    Text is in lower case, a class has one spelling, issue ages are in whole years, and a blank is
    null. With no `by`, the frame is empty.

    Args:
        frame: The policies, as any job takes them.
        by: Columns, each under its own header or its standard name.
        derived: Fields to use where the frame has no column, such as issue ages from dates.
    """
    frame, keys = as_frame(frame), []
    headers = [str(header) for header in frame.columns]
    for name in by_names(by):
        if (header := header_for(name, headers)) is not None:
            cells = column_of(frame, header)
        elif derived is not None and name in derived:
            cells, header = derived[name], name
        else:
            raise no_such_column(name, headers)
        keys.append(_key(name, cells, header).alias(name))
    return pl.DataFrame(keys)


def _key(name: str, cells: pl.Series, header: str) -> pl.Series:
    """Its type must not depend on the cells, or a group would differ from batch to batch."""
    if standard_name(name) == "issue_age":
        name = "issue_age"
    field = POLICY.get(name)
    if cells.dtype in (pl.Struct, pl.Object, pl.Binary):
        raise InputError(f"the groups cannot be by {name}, as it holds {cells.dtype}")
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    if field is not None and field.dimension.is_number and not field.by_year:
        numbers = in_standard_unit(cells, field.dimension, header).cast(pl.Float64, strict=False)
        if name == "issue_age":
            return numbers.floor().cast(pl.Int64, strict=False)
        return numbers.fill_nan(None)
    if cells.dtype.is_nested():
        cells = cells.cast(pl.List(pl.String)).list.join(";")
    is_class = standard_name(name) in CLASSES or (field is not None and field.by_year)
    if is_class or is_text(cells) or cells.dtype == pl.Null:
        return class_names(standard_name(name), cells).replace("", None)
    return cells


def sorted_by_keys(table: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Sorted by its keys, with blanks last. Text that is a number counts as one: 2 is before 10."""
    order = []
    for name in by:
        if table.schema[name] == pl.String:
            order.append(pl.col(name).cast(pl.Float64, strict=False))
        order.append(pl.col(name))
    return table.sort(order, nulls_last=True, maintain_order=True) if order else table


def numbered(keys: pl.DataFrame) -> tuple[pl.DataFrame, Int[np.ndarray, " policies"]]:
    """The distinct rows of some `group_keys`, in order, and the number of each policy's."""
    groups = sorted_by_keys(keys.unique(), keys.columns)
    number = "_number"  # No key's name starts so.
    found = keys.join(
        groups.with_row_index(number), keys.columns, nulls_equal=True, maintain_order="left"
    )
    return groups, found[number].cast(pl.Int64).to_numpy()


def members_of(numbers: Int[np.ndarray, " policies"]) -> dict[int, Int[np.ndarray, " members"]]:
    """For each number that some policy has, the positions of those that have it."""
    order = np.argsort(numbers, kind="stable")
    starts = np.flatnonzero(np.diff(numbers[order])) + 1
    return {int(numbers[own[0]]): own for own in np.split(order, starts)}
