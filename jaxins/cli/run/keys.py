"""The keys of a run file. Each is a command's option, and takes what TOML has for its type."""

import dataclasses
import datetime
import difflib
import inspect
import math
import re
import typing
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

import typer

from jaxins.errors import InputError

Value = bool | int | float | str | list[str]
"""As a flag gives it, but with each path as text."""

_SEPARATORS = {"YEARS": ";", "LIST": ","}
_NAMES_THAT_MAY_BE_NUMBERS = ("frequency", "sheet", "words")
_OTHER_WORDS = {"book": "portfolio", "policies": "portfolio", "output": "out", "version": "format"}


@dataclasses.dataclass(frozen=True)
class Key:
    name: str  # The option's long name, with underscores.
    parameter: str
    kind: type
    is_repeated: bool
    is_positional: bool
    is_required: bool
    default: object
    metavar: str
    least: float | None

    @property
    def flag(self) -> str:
        return self.name.upper() if self.is_positional else flag_of(self.name)

    @property
    def is_by_name(self) -> bool:
        """Whether each entry is for one name, so that a table can hold them."""
        return self.is_repeated and "=" in self.metavar

    def read(self, given: object, place: str) -> Value:
        """`place` names the file and the key."""
        try:
            return self._entries(given) if self.is_repeated else self._one(given)
        except (ValueError, OverflowError):
            raise InputError(f"{place} must be {self._wanted()}, not {shown(given)}") from None

    def _entries(self, given: object) -> list[str]:
        if isinstance(given, dict) and self.is_by_name:
            return list(self._named_entries(given))
        if isinstance(given, dict) and self.name == "sheet":
            return list(_pairs(given))
        entries = [self._text(entry) for entry in _as_list(given)]
        if self.metavar.startswith("NAME=") and not all("=" in entry for entry in entries):
            raise ValueError
        return entries

    def _named_entries(self, table: Mapping[str, object]) -> Iterator[str]:
        if ":" not in self.metavar:
            yield from _pairs(table)
            return
        for name, inner in table.items():
            if not isinstance(inner, dict):
                raise ValueError
            if self.name == "scenario":
                yield f"{name}:{','.join(_pairs(inner))}"
            else:
                yield from (f"{name}:{pair}" for pair in _pairs(inner))

    def _one(self, given: object) -> bool | int | float | str:
        if self.kind is bool:
            if not isinstance(given, bool):
                raise ValueError
            return given
        if self.kind in (int, float):
            return self._number(given)
        if isinstance(given, list) and given and self.metavar in _SEPARATORS:
            return _SEPARATORS[self.metavar].join(map(self._text, given))
        return self._text(given)

    def _number(self, given: object) -> int | float:
        if not (is_number(given) or isinstance(given, str)):
            raise ValueError
        number = float(given)
        if math.isnan(number) or (self.least is not None and number < self.least):
            raise ValueError
        if self.kind is int and number != int(number):
            raise ValueError
        return self.kind(number)

    def _text(self, given: object) -> str:
        if isinstance(given, str) and given.strip():
            return given
        if is_number(given) and self._takes_numbers:
            return repr(given)
        if type(given) is datetime.date and self._takes_dates:
            return given.isoformat()
        raise ValueError

    @property
    def _takes_numbers(self) -> bool:
        is_numeric = re.search("RATE|TABLE|SHARE|YEARS|LIST", self.metavar) is not None
        return is_numeric or self.name in _NAMES_THAT_MAY_BE_NUMBERS

    @property
    def _takes_dates(self) -> bool:
        return self.metavar in ("DATE", "YYYY-MM-DD")

    def _wanted(self) -> str:
        if self.kind is bool:
            return "true or false"
        if self.kind in (int, float):
            number = "a whole number" if self.kind is int else "a number"
            return number if self.least is None else f"{number} from {self.least:g} up"
        if self.kind is Path:
            return "a path in quotes"
        if self.is_by_name:
            return f'a table by name, or a list of "{self.metavar}"'
        if self._takes_dates:
            return "a date such as 2025-12-31"
        one = "a number, or text in quotes" if self._takes_numbers else "text in quotes"
        takes_lists = self.is_repeated or self.metavar in _SEPARATORS
        return f"{one}, or a list of them" if takes_lists else one


Keys = Mapping[str, Key]
COMMANDS: dict[str, Keys] = {}
"""Each command enters its keys as it is declared."""


def keys_of(parameters: Iterable[inspect.Parameter]) -> dict[str, Key]:
    return {key.name: key for key in map(_key_of, parameters)}


def _key_of(parameter: inspect.Parameter) -> Key:
    kind, declared = typing.get_args(parameter.annotation)
    if type(None) in typing.get_args(kind):
        kind, _ = typing.get_args(kind)
    is_repeated = typing.get_origin(kind) is list
    # Within `Annotated`, typer keeps an option's own flag in the place of its default.
    own_flag = declared.default if isinstance(declared.default, str) else parameter.name
    return Key(
        name=key_name(own_flag.partition("/")[0]),
        parameter=parameter.name,
        kind=str if is_repeated else kind,
        is_repeated=is_repeated,
        is_positional=isinstance(declared, typer.models.ArgumentInfo),
        is_required=parameter.default is inspect.Parameter.empty,
        default=parameter.default,
        metavar=declared.metavar or "",
        least=declared.min,
    )


def key_name(spelling: str) -> str:
    return spelling.removeprefix("--").replace("-", "_")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def table_at(given: object, place: str) -> dict[str, object]:
    if not isinstance(given, dict):
        raise InputError(f"{place} must be a table, not {shown(given)}")
    return given


def by_key_name(table: Mapping[str, object], prefix: str) -> dict[str, object]:
    """With underscores for hyphens. `prefix` names the file and the table."""
    named: dict[str, object] = {}
    for spelling, given in table.items():
        if key_name(spelling) in named:
            raise InputError(f"{prefix}{key_name(spelling)} is given twice, in two spellings")
        named[key_name(spelling)] = given
    return named


def unknown_key(prefix: str, name: str, known: Collection[str], otherwise: str) -> InputError:
    """With the nearest known key if one is near, and `otherwise` with that advice."""
    plain = name.lower()
    near = difflib.get_close_matches(_OTHER_WORDS.get(plain, plain), known, n=1, cutoff=0.7)
    if near:
        return InputError(f"{prefix}{name} is not a known key; did you mean {near[0]}?")
    return InputError(f"{prefix}{name} is not a known key; {otherwise}")


def is_number(given: object) -> typing.TypeGuard[int | float]:
    return isinstance(given, int | float) and not isinstance(given, bool)


def shown(given: object) -> str:
    """A value as TOML writes it, in brief."""
    if isinstance(given, dict):
        return "a table"
    if isinstance(given, bool):
        return str(given).lower()
    if isinstance(given, list):
        text = f"[{', '.join(map(shown, given))}]"
    else:
        text = f'"{given}"' if isinstance(given, str) else str(given)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _as_list(given: object) -> list[object]:
    return given if isinstance(given, list) else [given]


def _pairs(table: Mapping[str, object]) -> Iterator[str]:
    """NAME=VALUE for each value, where the names of tables within tables are joined by dots."""
    for name, given in table.items():
        if isinstance(given, dict):
            yield from (f"{name}.{pair}" for pair in _pairs(given))
            continue
        for entry in _as_list(given):
            if not (isinstance(entry, str | datetime.date) or is_number(entry)):
                raise ValueError
            yield f"{name}={entry}"
