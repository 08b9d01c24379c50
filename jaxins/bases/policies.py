"""Turn a user's frame into checked arrays. A bad entry marks its row and no other."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxins.bases.columns import ALIASES, CLASS_ALIASES, RARER, plain_name, recognise, require
from jaxins.bases.spellings import guessed_columns, warn_of_lookalikes
from jaxins.errors import InputError
from jaxins.model.checks import FINITE, Rule


@dataclasses.dataclass
class Policies:
    """A portfolio's columns by their standard names, and what is wrong with which row."""

    columns: dict[str, pl.Series]
    problems: dict[int, str] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def numbers(
        self, name: str, rule: Rule = FINITE, absent: float = np.nan, blank: float | None = None
    ) -> np.ndarray:
        """A column as floats. `absent` stands in for the column, and `blank` for an empty cell."""
        if name not in self.columns:
            return np.broadcast_to(absent, len(self))
        given = self.columns[name]
        if given.dtype.is_numeric() or given.dtype == pl.Null:
            parsed = given = given.cast(pl.Float64)
        elif given.dtype in (pl.String, pl.Categorical, pl.Enum):
            given = given.cast(pl.String).str.strip_chars().replace("", None)
            parsed = given.cast(pl.Float64, strict=False)
        else:
            raise InputError(f"{name} must hold numbers, but holds {given.dtype}")
        values = parsed.to_numpy()
        broken = ~rule.holds(values)
        if blank is not None:
            empty = given.is_null().to_numpy()
            values, broken = np.where(empty, blank, values), broken & ~empty
        self.reject(
            broken,
            lambda row: (
                f"{name} must be {rule.wording}, but is "
                + ("empty" if given[row] is None else repr(given[row]))
            ),
        )
        return values

    def reject(self, rows: np.ndarray, reason: str | Callable[[int], str]) -> None:
        """Record a problem with each row that a mask selects."""
        for row in np.flatnonzero(rows).tolist():
            earlier, text = self.problems.get(row), reason(row) if callable(reason) else reason
            if earlier is None or text not in earlier:
                self.problems[row] = text if earlier is None else f"{earlier}; {text}"

    @property
    def sound(self) -> np.ndarray:
        """A mask of the rows with no problem so far."""
        mask = np.ones(len(self), bool)
        mask[list(self.problems)] = False
        return mask


def is_pandas(frame: Any) -> bool:
    """Tell a pandas frame without importing pandas."""
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas")
        for kind in type(frame).__mro__
    )


def as_frame(policies: Any) -> Any:
    """A polars or pandas frame, from one of those or from a dict of columns."""
    if isinstance(policies, pl.LazyFrame):
        return policies.collect()
    if isinstance(policies, pl.DataFrame) or is_pandas(policies):
        return policies
    if not isinstance(policies, Mapping):
        raise InputError(
            "policies must be a polars or pandas frame or a dict of columns, "
            f"but is a {type(policies).__name__}"
        )
    columns = [_series(str(name), values) for name, values in policies.items()]
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{column.name} has {len(column)}" for column in columns)
        raise InputError(f"the policies' columns differ in length: {lengths}")
    return pl.DataFrame(columns)


def known_columns(
    headers: list[str], class_columns: tuple[str, ...], optional: tuple[str, ...] = ()
) -> dict[str, str]:
    """The header of each column that pricing reads. Raises if a needed one is missing."""
    classes = {column: CLASS_ALIASES.get(column, ()) for column in (*class_columns, *optional)}
    found = recognise(headers, classes | ALIASES, RARER)
    require(found, headers, class_columns)
    return found


def policies_of(
    frame: Any,
    class_columns: tuple[str, ...],
    optional: tuple[str, ...] = (),
    ignore: Iterable[str] = (),
    stated: Iterable[str] | None = None,
    with_ages: Callable[[Policies], None] = lambda policies: None,
) -> Policies:
    """Given the terms that are `stated` otherwise, it warns of columns that look like the rest."""
    headers = without_ignored(map(str, frame.columns), ignore)
    found = known_columns(headers, class_columns, optional)
    with_ages(policies := columns_of(frame, found))

    def cells(header: str) -> pl.Series:
        return columns_of(frame, {header: header}).columns[header]

    # A class, such as the premium mode, may also give a term of the contract.
    unused = [h for h in headers if h not in {found[name] for name in ALIASES if name in found}]
    guessed, sources = guessed_columns(policies.columns, unused, cells, cells)
    policies.columns |= guessed
    if stated is not None:
        used = {*found.values(), *itertools.chain(*sources.values())}
        given = {*policies.columns, *stated}
        given |= {"duration"} if "duration_months" in given else set()
        warn_of_lookalikes((header for header in headers if header not in used), given, cells)
    return policies


def without_ignored(headers: Iterable[str], ignore: Iterable[str]) -> list[str]:
    ignored = {*map(plain_name, [ignore] if isinstance(ignore, str) else ignore)}
    return [header for header in headers if plain_name(header) not in ignored]


def columns_of(frame: Any, found: Mapping[str, str]) -> Policies:
    """Some of a frame's columns, from the header of each."""
    headers = {str(header): header for header in frame.columns}
    return Policies({name: _series(name, frame[headers[header]]) for name, header in found.items()})


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if isinstance(values, list | tuple | range):
        return pl.Series(name, values, strict=False)
    if np.ndim(values) != 1:
        raise InputError(f"{name} must be a column, but has shape {np.shape(values)}")
    array = np.asarray(values)
    from_pandas = hasattr(values, "isna")  # There, NaN is how an empty cell is spelt.
    if array.dtype != object:
        return pl.Series(name, array, nan_to_null=from_pandas)
    entries = np.where(values.isna(), np.array(None), array) if from_pandas else array
    return pl.Series(name, entries.tolist(), strict=False)
