"""A run file's tables of products and payments, as plain data."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

from jaxins.cli.options import parse_rate, yearly_entries
from jaxins.cli.run.keys import (
    COMMANDS,
    Keys,
    Value,
    by_key_name,
    is_number,
    shown,
    table_at,
    unknown_key,
)
from jaxins.errors import InputError
from jaxins.fields.names import plain_name
from jaxins.fields.policy import POLICY

UNSTATED = "none"  # With this a product does without a default, such as a term.
_TABLES = ("rates", "payments", "columns")


class StatedPayment(NamedTuple):
    on: str
    amount: float | str
    kind: str = "benefit"


@dataclasses.dataclass(frozen=True)
class StatedProduct:
    """What one table states. The top of the file is such a table too, for every product."""

    options: Mapping[str, Value] = dataclasses.field(default_factory=dict)
    rates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    payments: Mapping[str, StatedPayment] = dataclasses.field(default_factory=dict)
    columns: Mapping[str, list[float]] = dataclasses.field(default_factory=dict)

    def as_table(self) -> dict[str, object]:
        tables: dict[str, Mapping[str, object]] = {
            "rates": self.rates,
            "payments": {name: payment._asdict() for name, payment in self.payments.items()},
            "columns": self.columns,
        }
        return {**self.options, **{name: table for name, table in tables.items() if table}}


@dataclasses.dataclass(frozen=True)
class StatedProducts:
    source: str = ""  # The file, for messages.
    shared: StatedProduct = StatedProduct()
    by_code: Mapping[str, StatedProduct] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, document: Mapping[str, object], source: str, contract_keys: Keys) -> Self:
        prefix = f"{source}: "
        shared = StatedProduct(
            payments=_payments(document, prefix), columns=_columns(document, prefix)
        )
        by_code = {
            code: _product(table, f"{prefix}products.{code}", contract_keys)
            for code, table in table_at(document.get("products", {}), f"{prefix}products").items()
        }
        return cls(source, shared, by_code)

    def as_tables(self) -> dict[str, object]:
        products = {code: product.as_table() for code, product in self.by_code.items()}
        return self.shared.as_table() | ({"products": products} if products else {})

    def files(self) -> list[str]:
        return [path for product in self.by_code.values() for path in product.rates.values()]

    def with_table(self, name: str) -> list[str]:
        """The codes of the products that have their own."""
        return [code for code, x in self.by_code.items() if name in map(plain_name, x.rates)]

    def without_table(self, name: str) -> Self:
        by_code = {}
        for code, product in self.by_code.items():
            rates = {n: path for n, path in product.rates.items() if plain_name(n) != name}
            by_code[code] = dataclasses.replace(product, rates=rates)
        return dataclasses.replace(self, by_code=by_code)

    def payments_named_in(self, message: str) -> list[str]:
        """Their keys. If the message names a product too, only that product's."""

        def is_named(noun: str, name: str) -> bool:
            return re.search(rf"{noun}s?[ .]'?{re.escape(name)}(?![\w-])", message) is not None

        codes = [code for code in self.by_code if is_named("product", code)] or [*self.by_code]
        products = [self.by_code[code] for code in codes]
        amounts = {
            f"products.{code}.payments.{name}": payment.amount
            for code in codes
            for name, payment in self.by_code[code].payments.items()
            if is_named("payment", name)
        }
        for name, payment in self.shared.payments.items():
            is_replaced = bool(products) and all(name in x.payments for x in products)
            if is_named("payment", name) and not is_replaced:
                amounts[f"payments.{name}"] = payment.amount
        # Several products may have a payment of one name, and just one the name that is at fault.
        at_fault = set(re.findall(r"reads (\w+)", message))
        readers = [key for key, x in amounts.items() if at_fault & {*re.findall(r"\w+", str(x))}]
        return readers or list(amounts)

    def with_paths(self, move: Callable[[str, str], str]) -> Self:
        """`move` takes a path, and the key that holds it."""
        by_code = {}
        for code, product in self.by_code.items():
            rates = {n: move(x, f"products.{code}.rates.{n}") for n, x in product.rates.items()}
            by_code[code] = dataclasses.replace(product, rates=rates)
        return dataclasses.replace(self, by_code=by_code)


def _product(given: object, place: str, contract_keys: Keys) -> StatedProduct:
    prefix = f"{place}."
    table = by_key_name(table_at(given, place), prefix)
    options: dict[str, Value] = {}
    for name, entry in table.items():
        if name in contract_keys:
            is_unstated = entry == UNSTATED
            options[name] = (
                UNSTATED if is_unstated else contract_keys[name].read(entry, prefix + name)
            )
        elif name not in _TABLES:
            raise _misplaced(prefix, name, [*contract_keys, *_TABLES])
    rates = {}
    for name, path in table_at(table.get("rates", {}), f"{prefix}rates").items():
        if not isinstance(path, str) or not path.strip():
            raise InputError(f"{prefix}rates.{name} must be a path in quotes, not {shown(path)}")
        rates[name] = path
    return StatedProduct(options, rates, _payments(table, prefix), _columns(table, prefix))


def _misplaced(prefix: str, name: str, known: list[str]) -> InputError:
    if name in POLICY and name not in COMMANDS["value"]:
        return InputError(f"{prefix}{name} is each policy's own; give the policies that column")
    if any(name in keys for keys in COMMANDS.values()):
        return InputError(
            f"{prefix}{name} is an option of the whole run; put it above the file's first [table]"
        )
    return unknown_key(prefix, name, known, f"this table takes {', '.join(known)}")


def _payments(table: Mapping[str, object], prefix: str) -> dict[str, StatedPayment]:
    stated = table_at(table.get("payments", {}), f"{prefix}payments")
    return {name: _payment(entry, f"{prefix}payments.{name}") for name, entry in stated.items()}


def _payment(given: object, place: str) -> StatedPayment:
    table = table_at(given, place)
    for name in table:
        if name not in StatedPayment._fields:
            raise _misplaced(f"{place}.", name, list(StatedPayment._fields))
    if missing := [name for name in ("on", "amount") if name not in table]:
        raise InputError(f"{place} lacks {' and '.join(missing)}")

    def text(name: str, entry: object) -> str:
        if not isinstance(entry, str):
            raise InputError(f"{place}.{name} must be text in quotes, not {shown(entry)}")
        return entry

    amount = table["amount"]
    if not (is_number(amount) or isinstance(amount, str)):
        raise InputError(
            f"{place}.amount must be a number, or a formula in quotes, not {shown(amount)}; "
            "numbers by policy year go in columns.NAME, which a formula can name"
        )
    if isinstance(amount, str):
        amount = " ".join(amount.split())  # It may run over lines, or have no-break spaces.
    return StatedPayment(
        text("on", table["on"]), amount, text("kind", table.get("kind", "benefit"))
    )


def _columns(table: Mapping[str, object], prefix: str) -> dict[str, list[float]]:
    stated = table_at(table.get("columns", {}), f"{prefix}columns")
    return {name: _by_year(entry, f"{prefix}columns.{name}") for name, entry in stated.items()}


def _by_year(given: object, place: str) -> list[float]:
    entries = given if isinstance(given, list) else [given]
    parsed = [parse_rate(text) for entry in entries for text in yearly_entries(str(entry))]
    numbers = [number for number in parsed if number is not None and math.isfinite(number)]
    if not parsed or len(numbers) < len(parsed):
        raise InputError(
            f"{place} must be a number, or a list with one for each policy year, not "
            f"{shown(given)}; to name a file's header, the key is column"
        )
    return numbers
