"""A run file's products, for Python. It is here because the commands' options define its keys."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxins.cli.book import read_rate_tables
from jaxins.cli.files import FileOptions
from jaxins.cli.products import ProductRange
from jaxins.cli.run.file import CONTRACT_KEYS, RunFile
from jaxins.cli.run.keys import COMMANDS
from jaxins.cli.run.repeat import read_repeat
from jaxins.errors import InputError, warn
from jaxins.io.files import PathLike
from jaxins.io.runs import holds_record, read_toml
from jaxins.pricing.contract import Contract


def read_products(path: PathLike) -> dict[str, Contract]:
    """Read the products of a run file. It runs no code.

    Args:
        path: A run file with tables `[products.CODE]`, or the results of a run that had one.

    Returns:
        A contract for each product code, for `contract=` of any job on a book. Where a product
        does not state its own, it has the contract options, payments, columns and rate tables at
        the top of the file. Its sum insured is the file's `sum_insured`, or else 1. The file's
        other options, such as `policy_fee`, `scale` and `valuation_date`, are a job's keywords.

    >>> import pathlib, tempfile, jaxins as ji
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "run.toml")
    >>> _ = path.write_text('''
    ... frequency = "monthly"
    ... [products.ROP20]
    ... term = 20
    ... payments.refund = { on = "expiry", amount = "premiums_paid" }
    ... ''')
    >>> contract = ji.read_products(path)["ROP20"]
    >>> contract.frequency, int(contract.term), list(contract.payments)
    (12, 20, ['refund'])
    """
    path = Path(path)
    file = read_repeat(path).file if holds_record(path) else RunFile.of(read_toml(path), path)
    products, given = file.products, file.values(COMMANDS["project"])
    if not products.by_code:
        raise InputError(f"{path} has no products; each is a table such as [products.TERM20]")
    if given.get("policy_fee"):
        warn(f"no contract holds the policy_fee of {path}; give it to each job, as policy_fee=")
    reading: dict[str, Any] = {
        field.name: given[field.name]
        for field in dataclasses.fields(FileOptions)
        if field.name in given
    }
    files, entries = FileOptions(**reading), given.get("rates")
    rates = read_rate_tables(entries, files) if isinstance(entries, list) else {}
    defaults = {name: value for name, value in given.items() if name in CONTRACT_KEYS}
    sum_insured = float(str(given.get("sum_insured", 1.0)))
    return ProductRange(defaults, stated=products, files=files).contracts(sum_insured, rates)
