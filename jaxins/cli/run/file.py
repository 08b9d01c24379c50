"""A run file, with every key checked, whichever command it is for."""

import dataclasses
import inspect
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Self

from jaxins.cli.basis import HELD_BY_A_SAVED_BASIS
from jaxins.cli.contract import ContractOptions
from jaxins.cli.run.keys import (
    COMMANDS,
    Key,
    Keys,
    Value,
    by_key_name,
    keys_of,
    shown,
    table_at,
    unknown_key,
)
from jaxins.cli.run.paths import located, with_paths
from jaxins.cli.run.products import StatedProducts
from jaxins.errors import InputError

FORMAT = 1
CONTRACT_KEYS = keys_of(inspect.signature(ContractOptions).parameters.values())
_OWN_KEYS = ("format", "commands", "products", "payments", "columns")


@dataclasses.dataclass(frozen=True)
class RunFile:
    path: Path
    folder: Path  # From which its paths are written.
    options: Mapping[str, object]  # For every command that has them.
    by_command: Mapping[str, Mapping[str, object]]
    stated_products: StatedProducts
    is_record: bool = False

    @classmethod
    def of(cls, document: Mapping[str, object], path: Path) -> Self:
        prefix = f"{path}: "
        document = by_key_name(document, prefix)
        _check_format(document, path)
        options = {name: given for name, given in document.items() if name not in _OWN_KEYS}
        for name, given in options.items():
            _check_option(name, given, prefix)
        tables = table_at(document.get("commands", {}), f"{prefix}commands")
        by_command = {name: _own_options(name, table, prefix) for name, table in tables.items()}
        products = StatedProducts.read(document, str(path), CONTRACT_KEYS)
        return cls(path, path.parent, options, by_command, products)

    def values(self, keys: Keys, command: str | None = None) -> dict[str, Value]:
        """Those that it has for these keys, with their paths from the working folder."""
        own = self.by_command.get(command, {}) if command else {}
        values = {}
        for name, given in self.options.items():
            if name in keys and name not in displaced_by(own):
                values[name] = self._value(keys[name], given, name)
        for name, given in own.items():
            value = self._value(keys[name], given, f"commands.{command}.{name}")
            values[name] = laid_over(keys[name], value, values.get(name))
        return values

    def _value(self, key: Key, given: object, dotted_key: str) -> Value:
        value = key.read(given, f"{self.path}: {dotted_key}")
        return with_paths(key, value, lambda path: self._located(path, dotted_key))

    @property
    def products(self) -> StatedProducts:
        """With their paths from the working folder."""
        return self.stated_products.with_paths(self._located)

    def _located(self, path: str, dotted_key: str) -> str:
        found = located(path, self.folder, f"{self.path}: {dotted_key}")
        # A record's folder has no links in it, and may be gone though its inputs are not.
        return os.path.normpath(found) if self.is_record else found


def displaced_by(names: Collection[str]) -> Collection[str]:
    """A basis is saved, or it is made of tables. To give one kind replaces the other."""
    if "basis" in names:
        return HELD_BY_A_SAVED_BASIS
    return ("basis",) if "mortality" in names else ()


def laid_over(key: Key, value: Value, earlier: Value | None) -> Value:
    """A value replaces the earlier one. Entries by name replace only those of their names."""
    if not (key.is_by_name and isinstance(value, list) and isinstance(earlier, list)):
        return value
    if key.name == "class":
        value, earlier = ([x for entry in y for x in entry.split(",")] for y in (value, earlier))
    mark = ":" if key.name == "scenario" else "="

    def name_of(entry: str) -> str:
        return entry.partition(mark)[0].strip().casefold()

    replaced = {*map(name_of, value)}
    return [entry for entry in earlier if name_of(entry) not in replaced] + value


def _check_format(document: Mapping[str, object], path: Path) -> None:
    if "format_version" in document and "kind" in document:
        raise InputError(f"{path} is a saved basis, and not a run file; give it as --basis")
    version = document.get("format", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format must be a version such as 1, not {shown(version)}")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, but this jaxins reads up to {FORMAT}; upgrade jaxins"
        )


def _check_option(name: str, given: object, prefix: str) -> None:
    """It is sound if any command can take it."""
    if name == "run":
        raise InputError(f"{prefix}run cannot be a key, as one run file does not read another")
    owners = [keys[name] for keys in COMMANDS.values() if name in keys]
    if not owners and name in COMMANDS:
        raise InputError(f"{prefix}{name} is a command; its own keys go in [commands.{name}]")
    if not owners:
        known = {*_OWN_KEYS}.union(*COMMANDS.values())
        raise unknown_key(prefix, name, known, "the keys are the options that --help lists")
    problems = []
    for key in owners:
        try:
            key.read(given, prefix + name)
        except InputError as problem:
            problems.append(problem)
    if len(problems) == len(owners):
        raise problems[0]


def _own_options(command: str, given: object, prefix: str) -> dict[str, object]:
    if command not in COMMANDS:
        advice = f"the commands are {', '.join(COMMANDS)}"
        raise unknown_key(f"{prefix}commands.", command, COMMANDS, advice)
    place, keys = f"{prefix}commands.{command}", COMMANDS[command]
    options = by_key_name(table_at(given, place), f"{place}.")
    for name, entry in options.items():
        if name not in keys:
            raise unknown_key(f"{place}.", name, keys, f"see jaxins {command} --help")
        keys[name].read(entry, f"{place}.{name}")
    return options
