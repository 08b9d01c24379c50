"""One new policy's contract, with all that its product, rate tables and classes give it."""

import dataclasses
from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from jaxins.book.options import Options
from jaxins.book.payments import with_payments
from jaxins.book.products import Contracts, Products
from jaxins.book.schedules import with_multiples
from jaxins.book.terms import read_rows
from jaxins.engine.rows import in_money
from jaxins.errors import InputError
from jaxins.fields.audit import Audit
from jaxins.fields.book import as_free_numbers
from jaxins.fields.codes import class_name
from jaxins.fields.policies import Policies
from jaxins.pricing.contract import CONTRACT_TERMS, Contract


def contract_of_policy(
    contracts: Contracts,
    issue_age: float,
    classes: Mapping[str, str],
    premium: float | None,
    options: Options,
    renews: bool,
    known: Collection[str] = (),
) -> tuple[Contract, float | None]:
    """And its premium, if it or a table has one.

    `classes` may also give the `product`, and the columns that payments read. One that has no use
    here must be among the `known`.
    """
    products = _chosen(Products.of(contracts, options), classes.get("product"))
    (product,), needed = products.all, {*products.class_columns, *options.class_columns}
    if product.code:
        classes = {**classes, "product": product.code}
    if missing := sorted(needed - classes.keys()):
        raise InputError(f"the rate tables need the policy's class: {', '.join(missing)}")
    if unknown := sorted(classes.keys() - {*known, *needed, *products.names_read}):
        raise InputError(f"this basis has no classes by {', '.join(unknown)}")
    if not (product.tables or product.payments or options.scale):
        return product.contract, premium

    amount = float(product.contract.sum_insured)
    given = {name: x for name, x in classes.items() if name in {*needed, *products.names_read}}
    cells = {**given, "issue_age": issue_age, "sum_insured": amount, "premium": premium}
    policy = Policies({name: pl.Series([x]) for name, x in cells.items()})
    as_free_numbers(policy, products.columns_read)
    products = products.assigned(policy)
    rows = read_rows(policy, products, options, np.zeros(1), renews)
    if options.scale is not None:
        rows = with_multiples(rows, options.scale.multiples(policy, rows))
    rows, payments = with_payments(rows, policy, products)
    if policy.problems:
        raise InputError(policy.problems[0])
    audit = Audit()
    audit.add(policy.findings, policy.sound)
    audit.warn()

    own = in_money({name: x[0] for name, x in rows.terms.items()}, amount)
    own |= {name: own[name] * x.table[x.row[0]] for name, x in rows.patterns.items()}
    contract = dataclasses.replace(
        product.contract,
        **{name: own[name] for name in rows.patterns if name in CONTRACT_TERMS},
        payments=payments,
        columns={name: own[name] for name in products.names_read},
        rates=None,
    )
    rate = float(rows.premium_rate[0])
    return contract, None if np.isnan(rate) else amount * rate


def _chosen(products: Products, code: str | None) -> Products:
    products.require_use()
    if not products.are_coded or (code is None and len(products.all) == 1):
        return products
    for product in products.all:
        if code is not None and class_name("product", code) == class_name("product", product.code):
            return Products((product,))
    codes = ", ".join(product.code for product in products.all)
    raise InputError(f"give the policy's product as --class product=CODE; there are {codes}")
